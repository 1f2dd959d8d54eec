//! Reading the per-file tracker's record: its files, its key, and a result for each file.

use bytes::Bytes;
use serde::de::DeserializeOwned;

use crate::changes::{FileList, PathNormalizer, Previous};
use crate::stamp::{ByteList, Snapshot, Style};
use crate::store::{LockedRecord, Miss};
use crate::track::in_flight;
use crate::value::{self, ValueError};

pub struct Memory {
    pub previous: Previous,
    /// This run's key.
    pub key: [u8; 32],
    /// The record's key, and its encoded results. A file with none has an empty one, and a doubt.
    stored: Option<(Bytes, ByteList)>,
}

impl Memory {
    pub fn load(
        locked: &mut LockedRecord,
        normalizer: &PathNormalizer,
        style: Style,
        key: [u8; 32],
    ) -> Memory {
        let ([previous], rest) = in_flight::load(locked, normalizer, [style]);
        let read = |rest: &Vec<Bytes>| {
            let (key, mut rest) = rest.split_first()?;
            let results = ByteList::read(&mut rest)?;
            (results.len() == previous.stored.as_ref()?.snapshot.listed.len())
                .then(|| (key.clone(), results))
        };
        let mut memory = Memory { stored: rest.as_ref().and_then(read), previous, key };
        if rest.is_some() && memory.stored.is_none() {
            memory.reject(locked, Miss::Damaged, "its results do not decode");
        }
        memory
    }

    fn reject(&mut self, locked: &mut LockedRecord, miss: Miss, detail: impl std::fmt::Display) {
        locked.reject(miss, detail);
        (self.previous.miss, self.stored) = (locked.miss(), None);
    }

    pub fn has_other_key(&self) -> bool {
        self.stored.as_ref().is_some_and(|(key, _)| key[..] != self.key)
    }

    /// The stored stamps and results, unless the record is a miss.
    pub fn usable(&self) -> Option<(&Snapshot, &ByteList)> {
        Some((&self.previous.stored.as_ref()?.snapshot, &self.stored.as_ref()?.1))
    }

    /// Each of `files`' index in the usable record.
    pub fn indices_of(&self, files: &ByteList) -> Vec<Option<usize>> {
        match self.usable().map(|(snapshot, _)| &snapshot.listed.paths) {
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
        locked: &mut LockedRecord,
        list: &FileList,
    ) -> Vec<Option<Result<O, E>>> {
        let mut decoded = Vec::with_capacity(list.len());
        if let Some((snapshot, results)) = self.usable().filter(|_| !self.has_other_key()) {
            let decode_one = |index: Option<usize>| -> Result<(), ValueError> {
                let has_result = |&index: &usize| {
                    !results.get(index).is_empty() || snapshot.listed.stamp(index).dirty.is_none()
                };
                let result = index.filter(has_result).map(|at| value::decode(results.get(at)));
                decoded.push(result.transpose()?.map(Ok));
                Ok(())
            };
            if let Err(error) = self.indices_of(&list.paths).into_iter().try_for_each(decode_one) {
                self.reject(locked, Miss::OtherType, error);
            }
        }
        decoded.resize_with(list.len(), || None);
        decoded
    }

    /// The past as if there had never been other files than `list`.
    pub fn previous_of(&self, list: &FileList) -> Previous {
        let narrowed = self.previous.stored.clone().map(|mut stored| {
            let known = list.paths.iter().filter_map(|key| stored.snapshot.listed.paths.find(key));
            stored.snapshot = stored.snapshot.select(&known.collect::<Vec<_>>());
            stored
        });
        let in_flight = &self.previous.in_flight;
        Previous {
            stored: narrowed,
            miss: self.previous.miss,
            in_flight: in_flight.without(&in_flight.without(list)),
        }
    }
}
