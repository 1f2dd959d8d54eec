//! Collecting the store down to a size or an age.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::disk_store::{BLOBS, ENTRIES, RUNNING, TEMPORARY};
use super::fingerprint::Hash;
use super::state::Home;
use super::{DiskStore, Entry, Statistics, TaskCache, trash};
use crate::error::Result;
use crate::platform::{self, Stat, Time, hooks};
use crate::store::disk::{self, files_below};
use crate::store::lock::{Lock, Sharing};
use crate::store::record::Record;

/// How much a [collection](TaskCache::collect) keeps. With no limit set, every sound result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Retention {
    max_size: Option<u64>,
    max_age: Option<Duration>,
}

impl Retention {
    /// With no limit.
    pub fn new() -> Retention {
        Retention::default()
    }

    /// Keeps at most this many bytes of entries and blobs.
    pub fn max_size(self, bytes: u64) -> Retention {
        Retention { max_size: Some(bytes), ..self }
    }

    /// Keeps only what was used within this time. A hit in place is noted once an hour.
    pub fn max_age(self, age: Duration) -> Retention {
        Retention { max_age: Some(age), ..self }
    }
}

/// An entry's file.
pub(super) struct Listed {
    path: PathBuf,
    stat: Stat,
    /// `None` if it cannot be read.
    pub id: Option<String>,
    key: Hash,
    blobs: Vec<Hash>,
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
    #[doc(alias = "gc")]
    pub fn collect(&self, retention: Retention) -> Result<Statistics> {
        let states = Home::all(self)?.into_iter().filter_map(|home| home.read().ok().flatten());
        let in_place: HashSet<_> = states.map(|stored| stored.state.head.key).collect();
        let removed =
            self.remove_entries(|entries| self.store().choose(entries, retention, &in_place))?;
        Ok(Statistics { trash_bytes: self.empty_trash()?, ..removed })
    }

    fn empty_trash(&self) -> Result<u64> {
        let folders = trash::folders(self);
        if !folders.iter().any(|folder| disk::exists(folder)) {
            return Ok(0);
        }
        let _lock = self.lock_alone(&trash::lock_path(self))?;
        let bytes = self.trash_bytes()?;
        folders.iter().try_for_each(|folder| disk::remove_all(folder)).map(|()| bytes)
    }

    fn lock_alone(&self, path: &Path) -> Result<Lock> {
        Lock::acquire(path, Sharing::Exclusive, self.dir().settings().lock_timeout)
    }

    /// Removes the entries for which `choose` gives true, and then every blob that none needs.
    pub(super) fn remove_entries(
        &self,
        choose: impl FnOnce(&[Listed]) -> Vec<bool>,
    ) -> Result<Statistics> {
        let (store, mut removed) = (self.store(), Statistics::default());
        if !disk::exists(&store.dir) {
            return Ok(removed);
        }
        let _lock = self.lock_alone(&store.lock_path())?;
        let (entries, mut needed) = (store.entries()?, HashSet::new());
        // Entries first, so that a kill leaves none without its blobs.
        for (entry, is_chosen) in entries.iter().zip(choose(&entries)) {
            if is_chosen {
                disk::remove(&entry.path)?;
                (removed.entries, removed.bytes) =
                    (removed.entries + 1, removed.bytes + entry.stat.size);
            } else {
                needed.extend(entry.blobs.iter().map(|hash| store.path(BLOBS, hash)));
            }
        }
        for (path, stat) in files_below(&store.dir.join(BLOBS))? {
            if !needed.contains(&path) {
                disk::remove(&path)?;
                (removed.blobs, removed.bytes) = (removed.blobs + 1, removed.bytes + stat.size);
            }
        }
        store.remove_leftovers()?;
        Ok(removed)
    }
}

impl DiskStore {
    /// What killed processes left, and empty shards. The caller holds the store's lock alone.
    fn remove_leftovers(&self) -> Result<()> {
        disk::remove_all(&self.dir.join(TEMPORARY))?;
        for (path, _) in files_below(&self.dir.join(RUNNING))? {
            if platform::CAN_REMOVE_LOCKS
                && let Ok(Some(_unused)) = Lock::acquire_if_free(&path, Sharing::Exclusive)
            {
                disk::remove(&path)?;
            }
        }
        let folders = [ENTRIES, BLOBS].map(|folder| self.dir.join(folder).read_dir());
        for shard in folders.into_iter().flatten().flatten().flatten() {
            // One that still holds anything stays.
            let _ = std::fs::remove_dir(shard.path());
        }
        Ok(())
    }

    pub(super) fn entries(&self) -> Result<Vec<Listed>> {
        let list = |(path, stat): (PathBuf, Stat)| {
            let entry =
                Record::read(&path).ok().flatten().and_then(|record| Entry::of(&record).ok());
            let blobs = entry.iter().flat_map(Entry::files).map(|(_, blob)| blob.hash).collect();
            let (id, key) = entry.map(|entry| (entry.label.id, entry.label.key)).unzip();
            Listed { path, stat, id, key: key.unwrap_or_default(), blobs }
        };
        Ok(files_below(&self.dir.join(ENTRIES))?.into_iter().map(list).collect())
    }

    /// Which entries must go. Those in place in this checkout are in use, whatever their note says.
    fn choose(
        &self,
        entries: &[Listed],
        retention: Retention,
        in_place: &HashSet<Hash>,
    ) -> Vec<bool> {
        let oldest =
            retention.max_age.and_then(|age| hooks::now().checked_sub(age)).map(Time::from);
        let mut order: Vec<_> = (0..entries.len()).collect();
        order.sort_by_key(|&index| {
            (in_place.contains(&entries[index].key), entries[index].stat.mtime)
        });
        let limit = retention.max_size.unwrap_or(u64::MAX);
        let (mut chosen, mut kept, mut room) = (vec![true; entries.len()], HashSet::new(), limit);
        for index in order.into_iter().rev() {
            let entry = &entries[index];
            if entry.id.is_none() || oldest.is_some_and(|oldest| entry.stat.mtime < oldest) {
                continue;
            }
            let size_of =
                |hash: &Hash| platform::lstat(&self.path(BLOBS, hash)).map_or(0, |stat| stat.size);
            let added: HashMap<_, _> = entry
                .blobs
                .iter()
                .filter(|hash| !kept.contains(*hash))
                .map(|hash| (*hash, size_of(hash)))
                .collect();
            let size = added.values().fold(entry.stat.size, |sum, size| sum.saturating_add(*size));
            if size <= room {
                (chosen[index], room) = (false, room - size);
                kept.extend(added.into_keys());
            } else if size <= limit {
                // One that could never fit takes no older ones with it.
                break;
            }
        }
        chosen
    }
}
