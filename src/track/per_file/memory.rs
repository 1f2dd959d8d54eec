//! Reading the per-file tracker's record: its files, its key, and a result for each file.

use bytes::Bytes;
use serde::de::DeserializeOwned;

use crate::files::{FileList, Namer, Past};
use crate::stamp::{Keys, Snapshot, Style};
use crate::store::{Miss, Slot};
use crate::track::in_flight;
use crate::value::{self, ValueError};

pub struct Memory {
    pub past: Past,
    /// This run's key.
    pub key: [u8; 32],
    /// The record's key, and its encoded results. A file with none has an empty one, and a doubt.
    stored: Option<(Bytes, Keys)>,
}

impl Memory {
    pub fn recall(slot: &mut Slot, namer: &Namer, style: Style, key: [u8; 32]) -> Memory {
        let ([past], rest) = in_flight::recall(slot, namer, [style]);
        let read = |rest: &Vec<Bytes>| {
            let (key, mut rest) = rest.split_first()?;
            let results = Keys::read(&mut rest)?;
            (results.len() == past.stored.as_ref()?.snapshot.listed.len())
                .then(|| (key.clone(), results))
        };
        let mut memory = Memory { stored: rest.as_ref().and_then(read), past, key };
        if rest.is_some() && memory.stored.is_none() {
            memory.reject(slot, Miss::Damaged, "its results do not decode");
        }
        memory
    }

    fn reject(&mut self, slot: &mut Slot, miss: Miss, detail: impl std::fmt::Display) {
        slot.reject(miss, detail);
        (self.past.miss, self.stored) = (slot.miss(), None);
    }

    pub fn has_other_key(&self) -> bool {
        self.stored.as_ref().is_some_and(|(key, _)| key[..] != self.key)
    }

    /// The stored stamps and results, unless the record is a miss.
    pub fn usable(&self) -> Option<(&Snapshot, &Keys)> {
        Some((&self.past.stored.as_ref()?.snapshot, &self.stored.as_ref()?.1))
    }

    /// Each of `files`' index in the usable record.
    pub fn indices_of(&self, files: &Keys) -> Vec<Option<usize>> {
        match self.usable().map(|(snapshot, _)| &snapshot.listed.keys) {
            None => vec![None; files.len()],
            Some(stored) if stored == files => (0..files.len()).map(Some).collect(),
            Some(stored) => files
                .pair_with(stored)
                .filter_map(|(ours, theirs)| ours.and(Some(theirs)))
                .collect(),
        }
    }

    /// The remembered result of each of `list`. One that does not decode makes the record a miss.
    pub fn decode<O: DeserializeOwned, E>(
        &mut self,
        slot: &mut Slot,
        list: &FileList,
    ) -> Vec<Option<Result<O, E>>> {
        let mut decoded = Vec::with_capacity(list.len());
        if let Some((snapshot, results)) = self.usable().filter(|_| !self.has_other_key()) {
            let decode_one = |index: Option<usize>| -> Result<(), ValueError> {
                let has_result = |&index: &usize| {
                    !results.get(index).is_empty() || snapshot.listed.stamp(index).doubt.is_none()
                };
                let result = index.filter(has_result).map(|at| value::decode(results.get(at)));
                decoded.push(result.transpose()?.map(Ok));
                Ok(())
            };
            if let Err(error) = self.indices_of(&list.keys).into_iter().try_for_each(decode_one) {
                self.reject(slot, Miss::OtherType, error);
            }
        }
        decoded.resize_with(list.len(), || None);
        decoded
    }

    /// The past as if there had never been other files than `list`.
    pub fn past_of(&self, list: &FileList) -> Past {
        let narrowed = self.past.stored.clone().map(|mut stored| {
            let known = list.keys.iter().filter_map(|key| stored.snapshot.listed.keys.find(key));
            stored.snapshot = stored.snapshot.select(&known.collect::<Vec<_>>());
            stored
        });
        let in_flight = &self.past.in_flight;
        Past {
            stored: narrowed,
            miss: self.past.miss,
            in_flight: in_flight.without(&in_flight.without(list)),
        }
    }
}
