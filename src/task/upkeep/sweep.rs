//! Listing the entries of the store on disk, and removing chosen ones with their blobs.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::statistics::Statistics;
use crate::error::{Error, Result};
use crate::platform::{self, Stat, Time, hooks};
use crate::store::disk::{self, Miss, files_below};
use crate::store::lock::Sharing;
use crate::store::record::Record;
use crate::task::define::TaskCache;
use crate::task::storage::entry::Blob;
use crate::task::storage::{DiskStore, Entry, Hash, StoreFolder};

/// No build takes this long from writing a file to referring to it.
const GRACE: Duration = Duration::from_secs(3600);

/// What builds do during a sweep.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Builds {
    /// The sweep waits until none is storing or restoring, and then they wait for it.
    KeptOut,
    /// They go on, so the sweep leaves alone whatever one may be writing. If it removes a blob that
    /// a build has just counted on, that result is a miss later, like any damaged one.
    Running,
}

impl Builds {
    /// How old a file must be before it is certain that no build is still at it.
    pub fn grace(self) -> Duration {
        if self == Builds::KeptOut { Duration::ZERO } else { GRACE }
    }
}

/// What upkeep needs to know of one entry's file.
pub struct EntryFile {
    path: PathBuf,
    /// Its modification time is when the entry was last used.
    pub stat: Stat,
    /// The task's id, or `None` if the entry is damaged or cannot be read.
    pub id: Option<String>,
    pub key: Hash,
    pub blobs: Vec<Blob>,
    is_unreadable: bool,
}

pub fn list_entries(store: &DiskStore) -> Result<Vec<EntryFile>> {
    let read = |(path, stat): (PathBuf, Stat)| {
        let record = Record::read(&path);
        let is_unreadable = matches!(record, Err(Miss::Unreadable));
        let entry = record.ok().flatten().and_then(|record| Entry::from_record(&record).ok());
        let blobs = entry.iter().flat_map(Entry::files).map(|(_, blob)| blob).collect();
        let (id, key) = entry.map(|entry| (entry.label.id, entry.label.key)).unzip();
        EntryFile { path, stat, id, key: key.unwrap_or_default(), blobs, is_unreadable }
    };
    Ok(files_below(&store.folder(StoreFolder::Entries))?.into_iter().map(read).collect())
}

/// Removes the entries for which `choose` gives true, and then every blob that no other entry
/// names. A file that cannot be removed does not stop the rest, and gives the error at the end.
///
/// So does an entry that cannot be read. It may be sound and may name any blob, so it stays with
/// all the blobs.
pub fn remove_entries(
    cache: &TaskCache,
    builds: Builds,
    choose: impl FnOnce(&[EntryFile]) -> Vec<bool>,
) -> Result<Statistics> {
    let store = cache.store();
    let mut removed = Statistics::default();
    if !store.exists() {
        return Ok(removed);
    }
    let _lock = (builds == Builds::KeptOut)
        .then(|| cache.locker().acquire(&store.lock_path(), Sharing::Exclusive))
        .transpose()?;
    let recent = hooks::now().checked_sub(builds.grace()).map(Time::from);
    let is_settled = |stat: &Stat| builds == Builds::KeptOut || Some(stat.mtime) < recent;
    let (unreadable, entries): (Vec<_>, Vec<_>) =
        list_entries(store)?.into_iter().partition(|entry| entry.is_unreadable);
    let mut failure = unreadable.first().map(|entry| {
        let cause = platform::open_to_read(&entry.path).err();
        let cause = cause.unwrap_or_else(|| std::io::Error::other(Miss::Unreadable.to_string()));
        Error::io("remove any output's content: cannot read", &entry.path, cause)
    });
    let mut remove =
        |path: &Path| disk::remove(path).map_err(|error| _ = failure.get_or_insert(error)).is_ok();

    let mut needed = HashSet::new();
    let mut released = HashSet::new();
    // The entries go first, so that a kill leaves no entry without its blobs.
    for (entry, is_chosen) in entries.iter().zip(choose(&entries)) {
        let blobs = entry.blobs.iter().map(|blob| store.blob_path(&blob.hash));
        if is_chosen && remove(&entry.path) {
            removed.entries += 1;
            removed.bytes += entry.stat.size;
            released.extend(blobs);
        } else {
            needed.extend(blobs);
        }
    }
    for (path, stat) in files_below(&store.folder(StoreFolder::Blobs))? {
        // A new blob that no entry names may belong to one that is about to be written.
        let is_unused = !needed.contains(&path) && (is_settled(&stat) || released.contains(&path));
        if is_unused && unreadable.is_empty() && remove(&path) {
            removed.blobs += 1;
            removed.bytes += stat.size;
        }
    }
    let temporary = files_below(&store.folder(StoreFolder::Temporary))?;
    temporary.iter().filter(|(_, stat)| is_settled(stat)).for_each(|(path, _)| _ = remove(path));
    if builds == Builds::KeptOut {
        remove_leftovers(cache)?;
    }
    failure.map_or(Ok(removed), Err)
}

/// Removes the key locks of killed processes, and empty shard directories.
fn remove_leftovers(cache: &TaskCache) -> Result<()> {
    let store = cache.store();
    for (path, _) in files_below(&store.folder(StoreFolder::KeyLocks))? {
        cache.locker().remove_if_free(&path);
    }
    for folder in [StoreFolder::Entries, StoreFolder::Blobs] {
        for shard in disk::stems_in(&store.folder(folder), "").unwrap_or_default() {
            // This fails for a shard that still holds a file, as it should.
            let _ = fs::remove_dir(store.folder(folder).join(shard));
        }
    }
    Ok(())
}
