//! What a keyed log holds: maps from byte strings to byte strings.
//!
//! Most of a map is one sorted frame, which is searched as it was read and never decoded. Only the
//! entries of the small frames that were appended after it go into a hash map.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::ops::{Index, IndexMut};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, RwLock};

use bytes::Bytes;

use super::whole_frame::{self, WholeFrame};
use crate::error::Error;
use crate::parallel::threads::{read_lock, write_lock};
use crate::store::record::Record;

const MAX_MAPS: usize = 4;

/// A map's entries, sorted by key.
pub type MapRows<'a> = Vec<(&'a [u8], &'a [u8])>;

/// New entries for one map. An empty value removes its key.
pub type MapChanges = BTreeMap<Bytes, Bytes>;

/// New entries for each map. Like [`Maps`], it is indexed by a map's place in the log's layout.
#[derive(Clone, Default)]
pub struct Changes([MapChanges; MAX_MAPS]);

/// A clone shares the maps, and so sees the small frames that are added later.
#[derive(Clone, Default)]
pub struct Maps {
    maps: [Arc<Map>; MAX_MAPS],
    /// Whether the log is there, and its start could not be read.
    pub is_damaged: bool,
}

thread_local! {
    /// For each map, where this thread last found a key. Keys tend to come in order, so the next
    /// one is often there or just after. A wrong position costs only a search.
    static LAST_FOUND: [Cell<usize>; MAX_MAPS] = const { [const { Cell::new(0) }; MAX_MAPS] };
}

#[derive(Default)]
pub struct Map {
    /// Its index in `LAST_FOUND`.
    index: usize,
    whole: Arc<WholeFrame>,
    later: RwLock<HashMap<Bytes, Bytes>>,
    has_later: AtomicBool,
}

impl Map {
    pub fn get(&self, key: &[u8]) -> Option<Bytes> {
        let value =
            self.later(key).or_else(|| Some(self.whole.columns()[1].share(self.sorted(key)?.0)));
        value.filter(|value| !value.is_empty())
    }

    /// As `get`, for a caller that only looks at the value. It spares counting a reference.
    #[inline]
    pub fn view<T>(&self, key: &[u8], look: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let later = self.later(key);
        let value = later.as_deref().or_else(|| Some(self.sorted(key)?.1));
        value.filter(|value| !value.is_empty()).map(look)
    }

    /// The value of `key`, unless [`Map::sorted`] has the answer. It is empty if there is none.
    #[inline]
    pub fn later(&self, key: &[u8]) -> Option<Bytes> {
        let later = self.has_later.load(SeqCst).then(|| read_lock(&self.later).get(key).cloned());
        later.flatten().or_else(|| self.whole.search_unread(key))
    }

    /// The position and value of `key` in the sorted frame.
    #[inline]
    pub fn sorted(&self, key: &[u8]) -> Option<(usize, &[u8])> {
        let [keys, values] = self.whole.columns();
        let index = LAST_FOUND.with(|last_found| {
            let last = &last_found[self.index];
            let is_at = |index: &usize| *index < keys.len() && keys.get(*index) == key;
            let near = [last.get() + 1, last.get()].into_iter().find(is_at);
            near.or_else(|| keys.find(key)).inspect(|index| last.set(*index))
        })?;
        Some((index, values.get(index)))
    }

    pub fn sorted_count(&self) -> usize {
        self.whole.count()
    }

    pub fn later_count(&self) -> usize {
        read_lock(&self.later).len()
    }

    /// The entries that came after the sorted frame, with `changes` on top.
    pub fn later_with(&self, changes: MapChanges) -> MapChanges {
        let later = read_lock(&self.later);
        later.iter().map(|(key, value)| (key.clone(), value.clone())).chain(changes).collect()
    }

    /// Every entry, in order. `later` is what [`Map::later_with`] gave.
    pub fn merged<'a>(&'a self, later: &'a MapChanges) -> MapRows<'a> {
        let [keys, values] = self.whole.columns();
        let mut all = Vec::with_capacity(keys.len() + later.len());
        let mut later = later.iter().map(|(key, value)| (&key[..], &value[..])).peekable();
        for (key, value) in keys.iter().zip(values.iter()) {
            all.extend(std::iter::from_fn(|| later.next_if(|(next, _)| *next < key)));
            all.push(later.next_if(|(next, _)| *next == key).unwrap_or((key, value)));
        }
        all.extend(later);
        all.retain(|(_, value)| !value.is_empty());
        all
    }
}

impl Maps {
    /// Adds a frame to the map at `index`. `None` means that the frame holds no map.
    pub(super) fn add(maps: &mut Arc<Maps>, index: usize, frame: &Record) -> Option<()> {
        let [keys, values] = whole_frame::columns(frame)?;
        if frame.supersedes != 0 {
            Maps::replace(maps, index, WholeFrame::of([keys, values]));
        } else {
            let map = &maps[index];
            let entries = (0..keys.len()).map(|row| (keys.share(row), values.share(row)));
            write_lock(&map.later).extend(entries);
            map.has_later.store(true, SeqCst);
        }
        Some(())
    }

    pub(super) fn replace(maps: &mut Arc<Maps>, index: usize, whole: WholeFrame) {
        let map = Map { index, whole: Arc::new(whole), ..Map::default() };
        Arc::make_mut(maps).maps[index] = Arc::new(map);
    }

    pub(super) fn whole_frames(&self) -> impl Iterator<Item = &WholeFrame> {
        self.maps.iter().map(|map| &*map.whole)
    }

    pub(super) fn damaged(_cause: Error) -> Arc<Maps> {
        Arc::new(Maps { is_damaged: true, ..Maps::default() })
    }

    /// A copy with `changes` made, which neither the log nor other readers see.
    pub fn with(&self, mut changes: Changes) -> Maps {
        let maps = std::array::from_fn(|index| {
            let map = &self[index];
            let later = map.later_with(std::mem::take(&mut changes[index]));
            let later = RwLock::new(later.into_iter().collect());
            Arc::new(Map { index, whole: map.whole.clone(), later, has_later: true.into() })
        });
        Maps { maps, ..*self }
    }
}

impl<I: Into<usize>> Index<I> for Maps {
    type Output = Map;

    fn index(&self, index: I) -> &Map {
        &self.maps[index.into()]
    }
}

impl<I: Into<usize>> Index<I> for Changes {
    type Output = MapChanges;

    fn index(&self, index: I) -> &MapChanges {
        &self.0[index.into()]
    }
}

impl<I: Into<usize>> IndexMut<I> for Changes {
    fn index_mut(&mut self, index: I) -> &mut MapChanges {
        &mut self.0[index.into()]
    }
}
