//! What the state log holds: four maps from byte strings to byte strings.
//!
//! Most of a map is one sorted frame, which is searched as it was read and never decoded. Only the
//! entries of the small frames that were appended after it go into a hash map.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::ops::{Index, IndexMut};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, RwLock};

use bytes::Bytes;

use crate::parallel::threads::{read_lock, write_lock};
use crate::platform;
use crate::stamp::ByteList;
use crate::store::Kind;
use crate::store::record::Record;

/// Frames are written in this order, so a torn tail never leaves a state without its lists.
#[derive(Clone, Copy)]
pub enum Topic {
    /// What states refer to, by its digest.
    Lists,
    /// Each task's last run, by its id.
    States,
    /// The last stamp of each input, by its path. These only spare hashing.
    Stamps,
    /// When each task was last run or found up to date, by its id.
    Uses,
}

impl Topic {
    pub const ALL: [Topic; 4] = [Topic::Lists, Topic::States, Topic::Stamps, Topic::Uses];

    fn kind(self) -> Kind {
        [Kind::TaskLists, Kind::TaskRuns, Kind::TaskStamps, Kind::TaskUses][self as usize]
    }

    /// A frame of sorted `entries`. One that `is_whole` replaces all earlier frames of its topic.
    pub fn frame(self, entries: &[(&[u8], &[u8])], is_whole: bool) -> Record {
        let mut sections = Vec::new();
        entries.iter().map(|(key, _)| key).collect::<ByteList>().write(&mut sections);
        entries.iter().map(|(_, value)| value).collect::<ByteList>().write(&mut sections);
        let id = if is_whole { platform::unique_number().max(1) } else { 0 };
        Record::new(self.kind(), [0; 32], id, sections)
    }
}

/// New entries for one map. An empty value removes its key.
pub type Entries = BTreeMap<Bytes, Bytes>;

#[derive(Default)]
pub struct Changes([Entries; 4]);

/// A clone shares the maps, and so sees the small frames that are added later.
#[derive(Clone, Default)]
pub struct Maps {
    maps: [Arc<Map>; 4],
    /// Whether the log is there and could not be read at all.
    pub is_damaged: bool,
}

thread_local! {
    /// For each topic, where this thread last found a key. Tasks and their files tend to come in
    /// order, so the next key is often there or just after. A wrong position costs only a search.
    static LAST_FOUND: [Cell<usize>; 4] = const { [const { Cell::new(0) }; 4] };
}

#[derive(Default)]
pub struct Map {
    /// The index of its topic in `LAST_FOUND`.
    topic: usize,
    keys: ByteList,
    values: ByteList,
    later: RwLock<HashMap<Bytes, Bytes>>,
    has_later: AtomicBool,
}

impl Map {
    pub fn get(&self, key: &[u8]) -> Option<Bytes> {
        let value = self.later(key).or_else(|| Some(self.values.share(self.sorted(key)?.0)));
        value.filter(|value| !value.is_empty())
    }

    /// The value that `key` was given after the sorted frame. It is empty if the key was removed.
    pub fn later(&self, key: &[u8]) -> Option<Bytes> {
        self.has_later.load(SeqCst).then(|| read_lock(&self.later).get(key).cloned())?
    }

    /// The position and value of `key` in the sorted frame.
    #[inline]
    pub fn sorted(&self, key: &[u8]) -> Option<(usize, &[u8])> {
        let index = LAST_FOUND.with(|last_found| {
            let last = &last_found[self.topic];
            let is_at = |index: &usize| *index < self.keys.len() && self.keys.get(*index) == key;
            let near = [last.get() + 1, last.get()].into_iter().find(is_at);
            near.or_else(|| self.keys.find(key)).inspect(|index| last.set(*index))
        })?;
        Some((index, self.values.get(index)))
    }

    pub fn sorted_count(&self) -> usize {
        self.keys.len()
    }

    pub fn later_count(&self) -> usize {
        read_lock(&self.later).len()
    }

    /// The entries that came after the sorted frame, with `changes` on top.
    pub fn later_with(&self, changes: Entries) -> Entries {
        let later = read_lock(&self.later);
        later.iter().map(|(key, value)| (key.clone(), value.clone())).chain(changes).collect()
    }

    /// Every entry, in order. `later` is what [`Map::later_with`] gave.
    pub fn merged<'a>(&'a self, later: &'a Entries) -> Vec<(&'a [u8], &'a [u8])> {
        let mut all = Vec::with_capacity(self.keys.len() + later.len());
        let mut later = later.iter().map(|(key, value)| (&key[..], &value[..])).peekable();
        for (key, value) in self.keys.iter().zip(self.values.iter()) {
            all.extend(std::iter::from_fn(|| later.next_if(|(next, _)| *next < key)));
            all.push(later.next_if(|(next, _)| *next == key).unwrap_or((key, value)));
        }
        all.extend(later);
        all.retain(|(_, value)| !value.is_empty());
        all
    }
}

impl Maps {
    /// Adds a frame of the log. `None` means that it is no such frame.
    pub fn add(maps: &mut Arc<Maps>, frame: &Record) -> Option<()> {
        let topic = Topic::ALL.into_iter().find(|topic| frame.is(topic.kind()))?;
        let mut sections = &frame.sections[..];
        let keys = ByteList::read(&mut sections)?;
        let values = ByteList::read(&mut sections).filter(|values| values.len() == keys.len())?;
        if frame.supersedes != 0 {
            let map = Map { topic: topic as usize, keys, values, ..Map::default() };
            Arc::make_mut(maps).maps[topic as usize] = Arc::new(map);
        } else {
            let map = &maps[topic];
            let entries = (0..keys.len()).map(|index| (keys.share(index), values.share(index)));
            write_lock(&map.later).extend(entries);
            map.has_later.store(true, SeqCst);
        }
        Some(())
    }

    pub fn damaged() -> Maps {
        Maps { is_damaged: true, ..Maps::default() }
    }
}

impl Index<Topic> for Maps {
    type Output = Map;

    fn index(&self, topic: Topic) -> &Map {
        &self.maps[topic as usize]
    }
}

impl Index<Topic> for Changes {
    type Output = Entries;

    fn index(&self, topic: Topic) -> &Entries {
        &self.0[topic as usize]
    }
}

impl IndexMut<Topic> for Changes {
    fn index_mut(&mut self, topic: Topic) -> &mut Entries {
        &mut self.0[topic as usize]
    }
}
