//! What was read from some files or directories, each good for as long as its source keeps its stat.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use super::{Clock, Keys, Stamp, Table};
use crate::platform::Stat;
use crate::threads::lock;

pub struct Copies {
    clock: Clock,
    /// The stat that each source had before it was read.
    sources: Table,
    contents: Keys,
    /// Which of those have been given out.
    used: Vec<AtomicBool>,
    learnt: Mutex<Vec<(Vec<u8>, Stat, Bytes)>>,
}

impl Default for Copies {
    fn default() -> Copies {
        Copies::of(Table::default(), Keys::default())
    }
}

impl Copies {
    fn of(sources: Table, contents: Keys) -> Copies {
        let used = (0..sources.len()).map(|_| AtomicBool::new(false)).collect();
        Copies { clock: Clock::now(), sources, contents, used, learnt: Mutex::default() }
    }

    pub fn read(mut sections: &[Bytes]) -> Option<Copies> {
        let (sources, contents) = (Table::read(&mut sections)?, Keys::read(&mut sections)?);
        (sources.len() == contents.len()).then(|| Copies::of(sources, contents))
    }

    /// The copy of `key`, whose stat is now `stat`.
    pub fn get(&self, key: &[u8], stat: &Stat) -> Option<Bytes> {
        let index =
            self.sources.keys.find(key).filter(|&at| self.sources.stamp(at).stat == *stat)?;
        self.used[index].store(true, Relaxed);
        Some(self.contents.share(index))
    }

    /// Keeps what was read after `stat` was taken, if a change is sure to move that stat.
    pub fn learn(&self, key: &[u8], stat: Stat, content: impl FnOnce() -> Bytes) {
        if stat.has_ctime() && !self.clock.is_young(&stat) {
            let copy = (key.to_vec(), stat, content());
            lock(&self.learnt).push(copy);
        }
    }

    pub fn count_learnt(&self) -> usize {
        lock(&self.learnt).len()
    }

    /// Holds the copies that were learnt or used, and the others that are still `wanted`.
    pub fn to_sections(&self, wanted: impl Fn(&[u8]) -> bool) -> Vec<Bytes> {
        let learnt = lock(&self.learnt);
        let mut all: Vec<_> =
            learnt.iter().map(|(key, stat, content)| (&key[..], *stat, &content[..])).collect();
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
        all.iter().map(|(.., content)| content).collect::<Keys>().write(&mut sections);
        sections
    }
}
