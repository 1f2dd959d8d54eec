//! Evicting results until the store is within a size or an age.

use std::collections::{HashMap, HashSet};

use super::last_runs::LastRuns;
use super::statistics::Statistics;
use super::sweep::{self, Builds, EntryFile};
use crate::error::Result;
use crate::platform::{self, Time, hooks};
use crate::task::define::{Retention, TaskCache};
use crate::task::outputs;
use crate::task::storage::{DiskStore, Hash};

impl TaskCache {
    /// Removes results, least recently used first, until the store is within `retention`. It also
    /// removes what is damaged or left over, and what has been in the trash for longer than the
    /// [trash's age](Retention::trash_age). It gives what it removed.
    ///
    /// It also forgets each task that seems to exist no longer, with its private cache. That is a
    /// task with no stored result left, whose outputs are all gone. One that has no outputs must
    /// also have gone unused for the retention's [age](Retention::max_age).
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
    /// If the store cannot be locked, or a file cannot be removed. The other files are removed all
    /// the same.
    #[doc(alias = "gc", alias = "evict")]
    pub fn collect(&self, retention: Retention) -> Result<Statistics> {
        collect(self, retention, Builds::KeptOut)
    }
}

pub fn collect(cache: &TaskCache, retention: Retention, builds: Builds) -> Result<Statistics> {
    let last_runs = LastRuns::read(cache)?;
    let mut kept = HashSet::new();
    let removed = sweep::remove_entries(cache, builds, |entries| {
        let is_evicted = choose_evicted(cache.store(), entries, retention, &last_runs);
        let keys = entries.iter().zip(&is_evicted).filter(|(_, is_evicted)| !**is_evicted);
        kept.extend(keys.map(|(entry, _)| entry.key));
        is_evicted
    });
    let trash_bytes = outputs::trash(cache).collect(retention.trash_age.max(builds.grace()))?;
    let removed = removed?;
    let (tasks, state_bytes) = last_runs.forget_unused(cache, retention, &kept)?;
    Ok(Statistics { trash_bytes, tasks, state_bytes, ..removed })
}

/// Says for each entry whether it is evicted.
///
/// Entries are kept in order of last use until the room runs out.
fn choose_evicted(
    store: &DiskStore,
    entries: &[EntryFile],
    retention: Retention,
    last_runs: &LastRuns,
) -> Vec<bool> {
    let oldest = retention.max_age.and_then(|age| hooks::now().checked_sub(age)).map(Time::from);
    let limit = retention.max_size.unwrap_or(u64::MAX);
    let size_of = |hash: &Hash| platform::lstat(&store.blob_path(hash)).map_or(0, |stat| stat.size);
    let mut order: Vec<_> = (0..entries.len()).collect();
    order.sort_by_key(|&index| last_runs.rank(&entries[index]));

    let mut is_evicted = vec![true; entries.len()];
    let mut kept_blobs = HashSet::new();
    let mut room = limit;
    for index in order.into_iter().rev() {
        let entry = &entries[index];
        if entry.id.is_none() || oldest.is_some_and(|oldest| last_runs.last_use(entry) < oldest) {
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
