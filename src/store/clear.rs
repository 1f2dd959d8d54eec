//! Removing everything of restamp's from a folder, and nothing that a user keeps there.

use std::collections::BTreeSet;
use std::path::PathBuf;

use walkdir::WalkDir;

use super::disk::address::{self, Folder};
use super::disk::{self, names};
use super::settings::Settings;
use super::tags;
use super::transaction::group::{GroupFile, GroupIndex};
use super::transaction::location;
use crate::error::Result;
use crate::platform;

/// One of restamp's files or directories.
struct Own {
    path: PathBuf,
    /// The path below the top of the cache, less the suffix. For a store's file it is its id.
    id: String,
    suffix: &'static str,
}

impl Own {
    fn of(path: PathBuf, folder: &Folder) -> Option<Own> {
        let below_top = platform::slash_bytes(path.strip_prefix(&folder.top).ok()?);
        let suffix = names::suffix_of(&below_top)?;
        let id = str::from_utf8(&below_top).ok()?.strip_suffix(suffix)?.to_owned();
        Some(Own { path, id, suffix })
    }
}

/// Restamp's files in `folder` and in its `sub`s. A directory comes after its content.
fn own_files(folder: &Folder) -> Result<Vec<Own>> {
    let dir = folder.path();
    let mut files = Vec::new();
    let mut entries = WalkDir::new(&dir).min_depth(1).into_iter();
    while let Some(entry) = entries.next() {
        let Some(entry) = disk::walked(entry, &dir)? else { continue };
        let is_dir = entry.file_type().is_dir();
        let own = Own::of(entry.into_path(), folder);
        let is_sub = own.as_ref().is_some_and(|own| own.suffix == names::SUB);
        if is_dir && !is_sub {
            entries.skip_current_dir();
        }
        files.extend(own.filter(|_| is_dir || !is_sub));
    }
    files.reverse();
    Ok(files)
}

/// The ids of the stores in `folder` and below it that have anything on disk.
pub fn stored_ids(folder: &Folder) -> Result<BTreeSet<String>> {
    let mut ids = BTreeSet::new();
    let mut groups = Vec::from_iter(folder.chain().map(|it| GroupFile::of_folder(it).path));
    for own in own_files(folder)? {
        match own.suffix {
            names::RECORD | names::MARKS => _ = ids.insert(own.id),
            names::DATA if address::is_id(&own.id) => _ = ids.insert(own.id),
            names::GROUP => groups.push(own.path),
            _ => {}
        }
    }
    for index in groups.iter().filter_map(|path| GroupIndex::read(path).ok().flatten()) {
        ids.extend(index.ids().filter(|id| id.starts_with(&folder.prefix)).map(String::from));
    }
    Ok(ids)
}

/// Whether there may be something to clear.
pub fn has_anything(folder: &Folder) -> bool {
    disk::exists(&folder.path()) || outer_groups(folder).next().is_some()
}

/// The groups of the folders above this one that may hold records of its stores.
fn outer_groups(folder: &Folder) -> impl Iterator<Item = GroupFile> {
    let outer = folder.chain().take(folder.level()).map(GroupFile::of_folder);
    outer.filter(|outer| outer.may_hold(|id| id.starts_with(&folder.prefix)))
}

/// Removes restamp's files from `folder`. The caller must hold the folder's lock exclusively.
pub fn remove_everything(folder: &Folder, settings: &Settings) -> Result<()> {
    let below = |id: &str| id.starts_with(&folder.prefix);
    let files = own_files(folder)?;
    let records = files.iter().filter(|own| own.suffix == names::RECORD && folder.level() > 0);
    let pointed = records.filter_map(|own| location::pointed_group(&folder.store_by_id(&own.id)));
    let pointed = pointed.filter(|file| !file.founder.as_deref().is_some_and(below));
    for outer in outer_groups(folder).chain(pointed) {
        outer.drop_commit_sets(settings, below)?;
    }
    let own_lock = folder.lock(0);
    // Records are removed before marks. After a kill in between, a record without its marks would
    // pass for finished work.
    let with =
        |suffixes: &'static [&str]| files.iter().filter(|own| suffixes.contains(&own.suffix));
    let records = with(&[names::RECORD, names::GROUP]);
    let others = with(&[names::MARKS, names::JOURNAL, names::TEMP, names::DATA]);
    let locks =
        with(&[names::LOCK]).filter(|own| platform::CAN_REMOVE_LOCKS && own.path != own_lock);
    records.chain(others).chain(locks).try_for_each(|own| disk::remove_all(&own.path))?;
    // A `sub`'s directory stays if it still holds a user's files.
    with(&[names::SUB]).for_each(|own| drop(std::fs::remove_dir(&own.path)));
    if !platform::CAN_REMOVE_LOCKS {
        return Ok(());
    }
    let dir = folder.path();
    let keeps_trash = with(&[names::TRASH]).next().is_some();
    for (name, _) in tags::TAGS {
        if !keeps_trash && tags::is_ours(&dir, name.as_bytes()) {
            disk::remove(&dir.join(name))?;
        }
    }
    // The folder's own lock goes last, since others can get in as soon as its file is gone.
    disk::remove(&own_lock)
}
