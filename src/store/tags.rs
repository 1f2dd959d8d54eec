//! The files that keep a cache directory out of backups and out of git.

use std::path::Path;

use super::disk::address::Folder;
use super::disk::{self, OpenFile, names};
use super::settings::Settings;
use crate::error::{IoContext, Result};
use crate::platform;

/// Each tag's name and content. The content must never change, since it is what tells restamp's
/// tags from a user's files of the same name.
pub const TAGS: [(&str, &str); 2] = [
    (
        "CACHEDIR.TAG",
        "Signature: 8a477f597d28d172789f06886806bc55\n\
         # restamp keeps a cache here. See https://bford.info/cachedir/\n",
    ),
    (".gitignore", "# restamp keeps a cache here.\n*\n"),
];

/// Whether the entry `name` of `dir` is a tag that restamp wrote.
pub fn is_ours(dir: &Path, name: &[u8]) -> bool {
    TAGS.iter().filter(|(tag, _)| tag.as_bytes() == name).any(|(tag, content)| {
        let Ok(Some(file)) = OpenFile::open(&dir.join(tag)) else { return false };
        file.length == content.len() as u64
            && file.read(0, file.length).is_ok_and(|found| found == content)
    })
}

/// Tags a new cache directory. The project's root, or a directory that holds a user's files, is not
/// tagged, because the tags would hide those files from git and from backups too.
pub(super) fn add_if_ours(folder: &Folder, settings: &Settings) -> Result<()> {
    let dir = folder.path();
    let _lock = settings.locker.acquire_brief(&folder.write_lock())?;
    let resolved = platform::canonical(&dir).cannot("resolve", &dir)?;
    let mut ours = settings.root.as_ref().is_none_or(|root| root.resolved != resolved);
    let inspect = |name: &[u8], _| ours &= names::suffix_of(name).is_some() || is_ours(&dir, name);
    platform::list(&dir, inspect).cannot("list", &dir)?;
    for (name, content) in TAGS {
        if ours && !disk::exists(&dir.join(name)) {
            disk::replace(&dir.join(name), &folder.temp(), [content.as_bytes()].into_iter())?;
        }
    }
    Ok(())
}
