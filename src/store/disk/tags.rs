//! The files that keep a cache directory out of backups and out of git.

use std::path::Path;

use crate::error::{IoContext, Result};
use crate::platform;
use crate::store::address::Folder;
use crate::store::disk::{self, OpenFile};
use crate::store::settings::Settings;
use crate::store::{group, names};

/// Each file's name and content. The content is how we know that one is ours, so it is fixed.
pub(in crate::store) const TAGS: [(&str, &str); 2] = [
    (
        "CACHEDIR.TAG",
        "Signature: 8a477f597d28d172789f06886806bc55\n\
         # restamp keeps a cache here. See https://bford.info/cachedir/\n",
    ),
    (".gitignore", "# restamp keeps a cache here.\n*\n"),
];

/// Whether the entry `name` of `dir` is a tag file as we wrote it.
pub fn is_ours(dir: &Path, name: &[u8]) -> bool {
    TAGS.iter().filter(|(tag, _)| tag.as_bytes() == name).any(|(tag, content)| {
        let Ok(Some(source)) = OpenFile::open(&dir.join(tag)) else { return false };
        source.length == content.len() as u64
            && source.read(0, source.length).is_ok_and(|found| found == content)
    })
}

/// Tags a new cache directory, unless it is the project's root or holds a user's files: the tags
/// would hide those too.
pub(in crate::store) fn write_if_ours(folder: &Folder, settings: &Settings) {
    if let Err(error) = try_write(folder, settings) {
        tracing::debug!(%error, "the cache directory is not tagged");
    }
}

fn try_write(folder: &Folder, settings: &Settings) -> Result<()> {
    let dir = folder.path();
    let _lock = group::lock(folder, settings)?;
    let resolved = platform::canonical(&dir).cannot("resolve", &dir)?;
    let mut ours = settings.root.as_ref().is_none_or(|root| root.resolved != resolved);
    let look = |name: &[u8], _| ours &= names::suffix_of(name).is_some() || is_ours(&dir, name);
    platform::list(&dir, look).cannot("list", &dir)?;
    for (name, content) in TAGS {
        if ours && !disk::exists(&dir.join(name)) {
            disk::replace(&dir.join(name), &group::temp(folder), [content.as_bytes()].into_iter())?;
        }
    }
    Ok(())
}
