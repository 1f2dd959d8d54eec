//! A cache of what was read from files or directories. An entry is valid for as long as its source
//! keeps its stat.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use super::{ByteList, Clock, Stamp, Table};
use crate::parallel::threads::lock;
use crate::platform::Stat;

pub struct StatCache {
    clock: Clock,
    /// The stat that each source had before it was read.
    sources: Table,
    contents: ByteList,
    /// Which of `contents` [`StatCache::get`] has returned.
    used: Vec<AtomicBool>,
    inserted: Mutex<Vec<(Vec<u8>, Stat, Bytes)>>,
}

impl Default for StatCache {
    fn default() -> StatCache {
        StatCache::of(Table::default(), ByteList::default())
    }
}

impl StatCache {
    fn of(sources: Table, contents: ByteList) -> StatCache {
        let used = (0..sources.len()).map(|_| AtomicBool::new(false)).collect();
        StatCache { clock: Clock::now(), sources, contents, used, inserted: Mutex::default() }
    }

    pub fn read(mut sections: &[Bytes]) -> Option<StatCache> {
        let sources = Table::read(&mut sections)?;
        let contents = ByteList::read(&mut sections)?;
        (sources.len() == contents.len()).then(|| StatCache::of(sources, contents))
    }

    /// The cached content of `name`, if its source had the same `stat` when it was read.
    pub fn get(&self, name: &[u8], stat: &Stat) -> Option<Bytes> {
        let index =
            self.sources.paths.find(name).filter(|&at| self.sources.stamp(at).stat == *stat)?;
        self.used[index].store(true, Relaxed);
        Some(self.contents.share(index))
    }

    /// Caches `content`, unless the source is too young for its stat to be trusted. `stat` must be
    /// from before the read, or an edit in between would be cached as current.
    pub fn insert(&self, name: &[u8], stat: Stat, content: impl FnOnce() -> Bytes) {
        if stat.has_ctime() && !self.clock.is_young(&stat) {
            let copy = (name.to_vec(), stat, content());
            lock(&self.inserted).push(copy);
        }
    }

    pub fn inserted_count(&self) -> usize {
        lock(&self.inserted).len()
    }

    /// Encodes the entries that were inserted or used, and those of the others that are `wanted`.
    pub fn to_sections(&self, wanted: impl Fn(&[u8]) -> bool) -> Vec<Bytes> {
        let inserted = lock(&self.inserted);
        let mut all: Vec<_> =
            inserted.iter().map(|(name, stat, content)| (&name[..], *stat, &content[..])).collect();
        for (index, (name, stamp)) in self.sources.iter().enumerate() {
            if self.used[index].load(Relaxed) || wanted(name) {
                all.push((name, stamp.stat, self.contents.get(index)));
            }
        }
        // The sort is stable, so an inserted entry wins over the old one of the same name.
        all.sort_by_key(|(name, ..)| *name);
        all.dedup_by_key(|(name, ..)| *name);

        let stamps = all.iter().map(|&(_, stat, _)| Stamp { stat, ..Stamp::default() });
        let mut sections = Vec::new();
        Table::new(all.iter().map(|(name, ..)| name).collect(), stamps).write(&mut sections);
        all.iter().map(|(.., content)| content).collect::<ByteList>().write(&mut sections);
        sections
    }
}
