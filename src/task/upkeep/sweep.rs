//! Listing the entries of the store on disk, and removing chosen ones with their blobs.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::time::Duration;

use super::statistics::Statistics;
use crate::error::{Error, Result};
use crate::platform::{self, Time, hooks};
use crate::store::disk::{self, Miss, files_below};
use crate::store::lock::Sharing;
use crate::task::define::TaskCache;
use crate::task::storage::{DiskStore, Entry, Hash, StoreFolder, StoredItem};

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

/// What upkeep needs to know of one entry.
pub struct ListedEntry {
    pub item: StoredItem,
    /// The task's id, or `None` if the entry is damaged or cannot be read.
    pub id: Option<String>,
    pub key: Hash,
    pub blobs: Vec<Hash>,
    is_unreadable: bool,
}

pub fn list_entries(store: &DiskStore) -> Result<Vec<ListedEntry>> {
    store.packs.mend()?;
    let read = |item: StoredItem| {
        let record = store.read_listed(&item);
        let is_unreadable = matches!(record, Err(Miss::Unreadable));
        let entry = record.ok().flatten().and_then(|record| Entry::from_record(&record).ok());
        let blobs = entry.iter().flat_map(Entry::files).map(|(_, blob)| blob.hash).collect();
        let (id, key) = entry.map(|entry| (entry.label.id, entry.label.key)).unzip();
        ListedEntry { item, id, key: key.unwrap_or_default(), blobs, is_unreadable }
    };
    Ok(store.list(StoreFolder::Entries)?.into_iter().map(read).collect())
}

/// Removes the entries for which `choose` gives true, and then every blob that no other entry
/// names. A file that cannot be removed does not stop the rest, and gives the error at the end.
///
/// So does an entry that cannot be read. It may be sound and may name any blob, so it stays with
/// all the blobs.
pub fn remove_entries(
    cache: &TaskCache,
    builds: Builds,
    choose: impl FnOnce(&[ListedEntry], &[StoredItem]) -> Vec<bool>,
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
    let is_settled = |time: Time| builds == Builds::KeptOut || Some(time) < recent;
    // A small result is stored without the lock. The blobs are listed first, so that if its blobs
    // are seen, its entry is too.
    store.packs.mend()?;
    let blobs = store.list(StoreFolder::Blobs)?;
    let (unreadable, entries): (Vec<_>, Vec<_>) =
        list_entries(store)?.into_iter().partition(|entry| entry.is_unreadable);
    let mut failure = unreadable.first().map(|entry| {
        let cause = platform::open_to_read(&entry.item.path).err();
        let cause = cause.unwrap_or_else(|| std::io::Error::other(Miss::Unreadable.to_string()));
        Error::io("remove any output's content: cannot read", &entry.item.path, cause)
    });
    let mut remove =
        |path: &Path| disk::remove(path).map_err(|error| _ = failure.get_or_insert(error)).is_ok();

    let mut needed = HashSet::<Hash>::new();
    let mut released = HashSet::<Hash>::new();
    let mut packed = HashSet::new();
    // The entries go first, so that a kill leaves no entry without its blobs.
    for (entry, is_chosen) in entries.iter().zip(choose(&entries, &blobs)) {
        let item = &entry.item;
        if is_chosen && (item.packed_at.is_some() || remove(&item.path)) {
            packed.extend(item.packed_at);
            removed.entries += 1;
            removed.bytes += item.size;
            released.extend(&entry.blobs);
        } else {
            needed.extend(&entry.blobs);
        }
    }
    // A new blob that no entry names may belong to one that is about to be written.
    let is_unused = |blob: &&StoredItem| {
        let is_in = |hashes: &HashSet<Hash>| blob.hash.is_some_and(|it| hashes.contains(&it));
        unreadable.is_empty() && !is_in(&needed) && (is_settled(blob.used) || is_in(&released))
    };
    let unused = Vec::from_iter(blobs.iter().filter(is_unused));
    packed.extend(unused.iter().filter_map(|blob| blob.packed_at));
    let unpacked = store.packs.remove(&packed);
    for blob in unused.iter().filter(|blob| blob.packed_at.is_some() || remove(&blob.path)) {
        removed.blobs += 1;
        removed.bytes += blob.size;
    }
    let temporary = files_below(&store.folder(StoreFolder::Temporary))?;
    for (path, _) in temporary.iter().filter(|(_, stat)| is_settled(stat.mtime)) {
        remove(path);
    }
    // On a full disk, there may be room to rewrite the packs only now.
    let failure = failure.or(unpacked.or_else(|_| store.packs.remove(&packed)).err());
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
