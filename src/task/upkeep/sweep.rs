//! Listing the entries of the store on disk, and removing chosen ones with their blobs.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;

use walkdir::WalkDir;

use super::statistics::Statistics;
use crate::error::Result;
use crate::platform::{self, Stat};
use crate::store::disk::{self, files_below};
use crate::store::lock::{Lock, Sharing};
use crate::store::record::Record;
use crate::task::define::TaskCache;
use crate::task::storage::{DiskStore, Entry, Folder, Hash};

/// What upkeep needs to know of one entry's file.
pub struct EntryFile {
    path: PathBuf,
    /// Its modification time is when the entry was last used.
    pub stat: Stat,
    /// The task's id, or `None` if the entry is damaged.
    pub id: Option<String>,
    pub key: Hash,
    pub blobs: Vec<Hash>,
}

pub fn list_entries(store: &DiskStore) -> Result<Vec<EntryFile>> {
    let read = |(path, stat): (PathBuf, Stat)| {
        let record = Record::read(&path).ok().flatten();
        let entry = record.and_then(|record| Entry::from_record(&record).ok());
        let blobs = entry.iter().flat_map(Entry::files).map(|(_, blob)| blob.hash).collect();
        let (id, key) = entry.map(|entry| (entry.label.id, entry.label.key)).unzip();
        EntryFile { path, stat, id, key: key.unwrap_or_default(), blobs }
    };
    Ok(files_below(&store.folder(Folder::Entries))?.into_iter().map(read).collect())
}

/// Removes the entries for which `choose` gives true, and then every blob that no other entry
/// names. It holds the store's lock exclusively, so no build is storing or restoring meanwhile.
pub fn remove_entries(
    cache: &TaskCache,
    choose: impl FnOnce(&[EntryFile]) -> Vec<bool>,
) -> Result<Statistics> {
    let store = cache.store();
    let mut removed = Statistics::default();
    if !store.exists() {
        return Ok(removed);
    }
    let _lock = cache.lock(&store.lock_path(), Sharing::Exclusive)?;
    let entries = list_entries(store)?;
    let mut needed = HashSet::new();
    // The entries go first, so that a kill leaves no entry without its blobs.
    for (entry, is_chosen) in entries.iter().zip(choose(&entries)) {
        if is_chosen {
            disk::remove(&entry.path)?;
            removed.entries += 1;
            removed.bytes += entry.stat.size;
        } else {
            needed.extend(entry.blobs.iter().map(|hash| store.blob_path(hash)));
        }
    }
    for (path, stat) in files_below(&store.folder(Folder::Blobs))? {
        if !needed.contains(&path) {
            disk::remove(&path)?;
            removed.blobs += 1;
            removed.bytes += stat.size;
        }
    }
    remove_leftovers(store)?;
    Ok(removed)
}

/// Removes the temporary files and key locks of killed processes, and empty shard directories.
fn remove_leftovers(store: &DiskStore) -> Result<()> {
    disk::remove_all(&store.folder(Folder::Temporary))?;
    for (path, _) in files_below(&store.folder(Folder::KeyLocks))? {
        if platform::CAN_REMOVE_LOCKS
            && let Ok(Some(_unused)) = Lock::acquire_if_free(&path, Sharing::Exclusive)
        {
            disk::remove(&path)?;
        }
    }
    for folder in [Folder::Entries, Folder::Blobs] {
        let shards = WalkDir::new(store.folder(folder)).min_depth(1).max_depth(1);
        for shard in shards.into_iter().flatten() {
            // This fails for a shard that still holds a file, as it should.
            let _ = fs::remove_dir(shard.path());
        }
    }
    Ok(())
}
