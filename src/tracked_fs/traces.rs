//! The traces of a tracker's sources, with each observation and each equal trace kept once.

use std::collections::HashMap;

use bytes::Bytes;

use super::reads::{Observation, Trace};
use crate::stamp::{ByteList, ByteListBuilder};
use crate::store::record;

/// A trace's place in [`Traces`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TraceId(u32);

impl TraceId {
    /// The trace of a source whose work has not ended, or used no file but the source.
    pub const EMPTY: TraceId = TraceId(0);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A trace is a list of indices into one table of observations, as little-endian `u32`s.
#[derive(Default)]
pub struct Traces {
    /// The stored observations, sorted, and then those of this run.
    observations: Vec<Observation>,
    stored: ByteList,
    added: ByteListBuilder,
    /// These two maps hold only what this run added, so that a run with one edit need not fill them
    /// from the record.
    observation_indices: HashMap<Observation, u32>,
    trace_ids: HashMap<Vec<u8>, TraceId>,
}

impl Traces {
    /// Has only the trace [`TraceId::EMPTY`].
    pub fn new() -> Traces {
        Traces { stored: ByteList::of(&[b""]), ..Traces::default() }
    }

    fn len(&self) -> usize {
        self.stored.len() + self.added.len()
    }

    pub fn observations(&self) -> &[Observation] {
        &self.observations
    }

    /// The indices of a trace's observations, in the order of the observations.
    pub fn indices(&self, id: TraceId) -> impl Iterator<Item = usize> + Clone {
        let list = match id.index().checked_sub(self.stored.len()) {
            None => self.stored.get(id.index()),
            Some(index) => self.added.get(index),
        };
        numbers_in(list).map(|index| index as usize)
    }

    pub fn get(&self, id: TraceId) -> impl Iterator<Item = &Observation> + Clone {
        self.indices(id).map(|index| &self.observations[index])
    }

    pub fn add(&mut self, trace: &Trace) -> TraceId {
        let mut list = Vec::with_capacity(4 * trace.len());
        for observation in trace.iter().cloned() {
            let index = self.observation_indices.entry(observation).or_insert_with_key(|new| {
                self.observations.push(new.clone());
                self.observations.len() as u32 - 1
            });
            list.extend(index.to_le_bytes());
        }
        let next = TraceId(self.len() as u32);
        *self.trace_ids.entry(list).or_insert_with_key(|list| {
            self.added.push(list);
            next
        })
    }

    /// The indices of the observations that some of `ids` hold, in the order of the observations.
    pub fn used_by(&self, ids: impl Iterator<Item = TraceId>) -> Vec<usize> {
        let mut is_seen = vec![false; self.len()];
        let mut is_used = vec![false; self.observations.len()];
        for id in ids.filter(|id| !std::mem::replace(&mut is_seen[id.index()], true)) {
            self.indices(id).for_each(|index| is_used[index] = true);
        }
        let mut used: Vec<_> = (0..is_used.len()).filter(|&index| is_used[index]).collect();
        // A stable sort is quick on the stored observations, which are in order already.
        used.sort_by_key(|&index| &self.observations[index]);
        used
    }

    /// The observations that some of `ids` hold, sorted.
    pub fn held_by(&self, ids: impl Iterator<Item = TraceId>) -> Vec<&Observation> {
        self.used_by(ids).into_iter().map(|index| &self.observations[index]).collect()
    }

    /// Stores the traces `ids`, one for each source. Gives the observations that they hold, sorted.
    pub fn write(&self, ids: &[TraceId], sections: &mut Vec<Bytes>) -> Vec<&Observation> {
        let mut kept: Vec<&Observation> = Vec::new();
        let mut new_indices = vec![0; self.observations.len()];
        for index in self.used_by(ids.iter().copied()) {
            let observation = &self.observations[index];
            if kept.last() != Some(&observation) {
                kept.push(observation);
            }
            new_indices[index] = kept.len() as u32 - 1;
        }

        let mut lists = ByteListBuilder::default();
        let mut list_ids = HashMap::new();
        let mut store_list = |id: TraceId| {
            let list = self.indices(id).flat_map(|index| new_indices[index].to_le_bytes());
            *list_ids.entry(Vec::from_iter(list)).or_insert_with_key(|list| {
                lists.push(list);
                lists.len() as u32 - 1
            })
        };
        store_list(TraceId::EMPTY);
        let mut new_ids = vec![None; self.len()];
        let mut by_source = Vec::with_capacity(4 * ids.len());
        for &id in ids {
            by_source
                .extend(new_ids[id.index()].get_or_insert_with(|| store_list(id)).to_le_bytes());
        }
        sections.extend([record::pack(&kept), by_source.into()]);
        lists.finish().write(sections);
        kept
    }

    /// Reads what [`Traces::write`] added from the front of `sections`, and advances past it.
    pub fn read(sections: &mut &[Bytes]) -> Option<(Traces, Vec<TraceId>)> {
        let observations: Vec<Observation> = record::unpack(sections.split_off_first()?)?;
        let ids: Vec<_> = numbers_in(sections.split_off_first()?).map(TraceId).collect();
        let lists = ByteList::read(sections)?;
        let is_sound = lists.iter().next() == Some(b"")
            && lists.iter().flat_map(numbers_in).all(|index| (index as usize) < observations.len())
            && ids.iter().all(|id| id.index() < lists.len());
        is_sound.then(|| (Traces { observations, stored: lists, ..Traces::default() }, ids))
    }
}

fn numbers_in(bytes: &[u8]) -> impl Iterator<Item = u32> + Clone {
    bytes.as_chunks().0.iter().map(|number| u32::from_le_bytes(*number))
}
