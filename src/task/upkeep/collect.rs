//! Evicting results until the store is within a size or an age.

use std::collections::{HashMap, HashSet};

use std::time::Duration;

use super::statistics::{self, Statistics};
use super::sweep::{self, EntryFile};
use crate::error::Result;
use crate::platform::{self, Time, hooks};
use crate::store::disk;
use crate::store::lock::Sharing;
use crate::task::define::{self, TaskCache};
use crate::task::outputs::trash;
use crate::task::storage::{DiskStore, Hash, LastRun, ReadLists};

/// How much a [collection](TaskCache::collect) keeps. With no limit set, it keeps every
/// undamaged result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Retention {
    max_size: Option<u64>,
    max_age: Option<Duration>,
}

impl Retention {
    /// A retention with no limit.
    pub fn new() -> Retention {
        Retention::default()
    }

    /// Keeps at most this many bytes of entries and blobs.
    pub fn max_size(self, bytes: u64) -> Retention {
        Retention { max_size: Some(bytes), ..self }
    }

    /// Keeps only what was used within this time. An up-to-date task notes its use at most once an
    /// hour.
    pub fn max_age(self, age: Duration) -> Retention {
        Retention { max_age: Some(age), ..self }
    }
}

impl TaskCache {
    /// Removes results, least recently used first, until the store is within `retention`. It also
    /// empties the trash, and removes what is damaged or left over. It gives what it removed.
    ///
    /// It is safe beside running builds, which wait only while they store or restore. A task whose
    /// outputs are in place stays a hit. It reads every entry.
    ///
    /// ```
    /// # use restamp::task::{Retention, Task, TaskCache};
    /// # let temp = tempfile::tempdir()?;
    /// # let cache = TaskCache::new(&restamp::CacheDir::new(temp.path(), ".cache")?);
    /// for n in 0..100 {
    ///     Task::new("math/square").input("n", n).run(&cache, |_| std::io::Result::Ok(n * n))?;
    /// }
    /// let removed = cache.collect(Retention::new().max_size(4096))?;
    /// assert!(removed.entries() > 0 && cache.statistics()?.bytes() <= 4096);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the store cannot be locked, or a file cannot be removed.
    #[doc(alias = "gc", alias = "evict")]
    pub fn collect(&self, retention: Retention) -> Result<Statistics> {
        let keys = |last: LastRun| {
            [last.state.header.key, ReadLists::label_key(&define::declared_key(&last.state))]
        };
        let in_place: HashSet<_> = self.last_runs()?.flat_map(keys).collect();
        let choose =
            |entries: &[EntryFile]| choose_evicted(self.store(), entries, retention, &in_place);
        let removed = sweep::remove_entries(self, choose)?;
        Ok(Statistics { trash_bytes: empty_trash(self)?, ..removed })
    }
}

/// Says for each entry whether it is evicted.
///
/// Entries are kept in order of last use until the room runs out. Those whose keys are `in_place`
/// in this checkout come first, since an up-to-date task seldom notes its use.
fn choose_evicted(
    store: &DiskStore,
    entries: &[EntryFile],
    retention: Retention,
    in_place: &HashSet<Hash>,
) -> Vec<bool> {
    let oldest = retention.max_age.and_then(|age| hooks::now().checked_sub(age)).map(Time::from);
    let limit = retention.max_size.unwrap_or(u64::MAX);
    let size_of = |hash: &Hash| platform::lstat(&store.blob_path(hash)).map_or(0, |stat| stat.size);
    let mut order: Vec<_> = (0..entries.len()).collect();
    order.sort_by_key(|&index| (in_place.contains(&entries[index].key), entries[index].stat.mtime));

    let mut is_evicted = vec![true; entries.len()];
    let mut kept_blobs = HashSet::new();
    let mut room = limit;
    for index in order.into_iter().rev() {
        let entry = &entries[index];
        if entry.id.is_none() || oldest.is_some_and(|oldest| entry.stat.mtime < oldest) {
            continue;
        }
        let new_blobs = entry.blobs.iter().filter(|hash| !kept_blobs.contains(*hash));
        let new_blobs: HashMap<_, _> = new_blobs.map(|hash| (*hash, size_of(hash))).collect();
        let size = new_blobs.values().fold(entry.stat.size, |sum, size| sum.saturating_add(*size));
        // An entry that is larger than the whole limit is passed over, and older ones may stay.
        if size <= room {
            is_evicted[index] = false;
            room -= size;
            kept_blobs.extend(new_blobs.into_keys());
        } else if size <= limit {
            break;
        }
    }
    is_evicted
}

/// Deletes the trash, and gives the number of bytes that it held.
fn empty_trash(cache: &TaskCache) -> Result<u64> {
    let folders = trash::folders(cache);
    if !folders.iter().any(|folder| disk::exists(folder)) {
        return Ok(0);
    }
    let _lock = cache.lock(&trash::lock_path(cache), Sharing::Exclusive)?;
    let bytes = statistics::trash_bytes(cache)?;
    folders.iter().try_for_each(|folder| disk::remove_all(folder)).map(|()| bytes)
}
