//! What was read from some files or directories, each good for as long as its source keeps its stat.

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
    /// Which of those have been given out.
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
        let (sources, contents) = (Table::read(&mut sections)?, ByteList::read(&mut sections)?);
        (sources.len() == contents.len()).then(|| StatCache::of(sources, contents))
    }

    /// The copy of `key`, whose stat is now `stat`.
    pub fn get(&self, key: &[u8], stat: &Stat) -> Option<Bytes> {
        let index =
            self.sources.paths.find(key).filter(|&at| self.sources.stamp(at).stat == *stat)?;
        self.used[index].store(true, Relaxed);
        Some(self.contents.share(index))
    }

    /// Keeps what was read after `stat` was taken, if a change is sure to move that stat.
    pub fn insert(&self, key: &[u8], stat: Stat, content: impl FnOnce() -> Bytes) {
        if stat.has_ctime() && !self.clock.is_young(&stat) {
            let copy = (key.to_vec(), stat, content());
            lock(&self.inserted).push(copy);
        }
    }

    pub fn inserted_count(&self) -> usize {
        lock(&self.inserted).len()
    }

    /// Holds the copies that were learnt or used, and the others that are still `wanted`.
    pub fn to_sections(&self, wanted: impl Fn(&[u8]) -> bool) -> Vec<Bytes> {
        let inserted = lock(&self.inserted);
        let mut all: Vec<_> =
            inserted.iter().map(|(key, stat, content)| (&key[..], *stat, &content[..])).collect();
        for (index, (key, stamp)) in self.sources.iter().enumerate() {
            if self.used[index].load(Relaxed) || wanted(key) {
                all.push((key, stamp.stat, self.contents.get(index)));
            }
        }
        // Stable, so that a copy that was learnt wins.
        all.sort_by_key(|(key, ..)| *key);
        all.dedup_by_key(|(key, ..)| *key);

        let stamps = all.iter().map(|&(_, stat, _)| Stamp { stat, ..Stamp::default() });
        let mut sections = Vec::new();
        Table::new(all.iter().map(|(key, ..)| key).collect(), stamps).write(&mut sections);
        all.iter().map(|(.., content)| content).collect::<ByteList>().write(&mut sections);
        sections
    }
}
