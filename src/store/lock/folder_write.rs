//! Writing the files that all the stores of a folder share: its group and its tags.

use std::path::PathBuf;

use super::Lock;
use crate::error::{IoContext, Result};
use crate::platform;
use crate::store::disk::address::Folder;
use crate::store::disk::{self, names, tags};
use crate::store::settings::Settings;

/// The temporary file through which shared files are replaced. Only the holder of [`lock`] uses it.
pub fn temp(folder: &Folder) -> PathBuf {
    folder.file("folder", names::TEMP)
}

/// Locks the folder's shared files. The holder must acquire no other lock before it releases this
/// one, which is why waiting for it is always brief and cannot deadlock.
pub fn lock(folder: &Folder, settings: &Settings) -> Result<Lock> {
    settings.locker.acquire_brief(&folder.file("folder", names::LOCK))
}

/// Tags a new cache directory. The project's root, or a directory that holds a user's files, is not
/// tagged, because the tags would hide those files from git and from backups too.
pub fn tag_if_ours(folder: &Folder, settings: &Settings) {
    if let Err(error) = try_tag(folder, settings) {
        tracing::debug!(%error, "the cache directory is not tagged");
    }
}

fn try_tag(folder: &Folder, settings: &Settings) -> Result<()> {
    let dir = folder.path();
    let _lock = lock(folder, settings)?;
    let resolved = platform::canonical(&dir).cannot("resolve", &dir)?;
    let mut ours = settings.root.as_ref().is_none_or(|root| root.resolved != resolved);
    let inspect =
        |name: &[u8], _| ours &= names::suffix_of(name).is_some() || tags::is_ours(&dir, name);
    platform::list(&dir, inspect).cannot("list", &dir)?;
    for (name, content) in tags::TAGS {
        if ours && !disk::exists(&dir.join(name)) {
            disk::replace(&dir.join(name), &temp(folder), [content.as_bytes()].into_iter())?;
        }
    }
    Ok(())
}
