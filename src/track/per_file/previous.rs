//! Reading the per-file tracker's record: its files, its key, and a result for each file.

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use crate::changes::{FileList, PathNormalizer, Previous};
use crate::stamp::{ByteList, Snapshot, Style};
use crate::store::{LockedRecord, Miss};
use crate::track::in_flight;
use crate::value;

/// All that the results depend on besides the files.
#[derive(Clone, Copy)]
pub struct Key {
    pub digest: [u8; 32],
    /// A result of checking a file must not pass for one of rewriting it.
    pub rewrites: bool,
}

pub struct PreviousResults {
    pub files: Previous,
    /// Whether the record was written under another key than this run's.
    pub has_other_key: bool,
    /// The encoded results, unless the record is a miss. A file with none is dirty.
    results: Option<ByteList>,
}

impl PreviousResults {
    pub fn load(
        locked: &mut LockedRecord,
        normalizer: &PathNormalizer,
        style: Style,
        key: Key,
    ) -> PreviousResults {
        let ([files], rest) = in_flight::load(locked, normalizer, [style]);
        let read = |rest: &Vec<Bytes>| {
            let (digest, mut rest) = rest.split_first()?;
            let results = ByteList::read(&mut rest)?;
            // A record of release b3f46e0 does not say whether its work rewrote the files, so it
            // is used with either setting.
            let has_other_key = digest[..] != key.digest
                || rest.first().is_some_and(|rewrites| rewrites[..] != [u8::from(key.rewrites)]);
            let file_count = files.stored.as_ref()?.snapshot.listed.len();
            (results.len() == file_count).then_some((results, has_other_key))
        };
        let (results, has_other_key) = rest.as_ref().and_then(read).unzip();
        if rest.is_some() && results.is_none() {
            locked.reject(Miss::Damaged, "its results do not decode");
        }
        let mut previous =
            PreviousResults { files, has_other_key: has_other_key == Some(true), results };
        previous.follow_miss(locked);
        previous
    }

    /// Drops the results if `locked` has become a miss since they were read.
    pub fn follow_miss(&mut self, locked: &LockedRecord) {
        self.files.miss = locked.miss();
        if self.files.miss.is_some() {
            self.results = None;
        }
    }

    /// The record's files, even if it is a miss.
    pub fn stored_paths(&self) -> ByteList {
        let stored = self.files.stored.as_ref();
        stored.map(|stored| stored.snapshot.listed.paths.clone()).unwrap_or_default()
    }

    /// The stored stamps and results, unless the record is a miss.
    pub fn usable(&self) -> Option<(&Snapshot, &ByteList)> {
        Some((&self.files.stored.as_ref()?.snapshot, self.results.as_ref()?))
    }

    /// The index of each of `paths` in the usable record.
    pub fn indices_of<'a>(
        &'a self,
        paths: &'a ByteList,
    ) -> Box<dyn Iterator<Item = Option<usize>> + 'a> {
        match self.usable().map(|(snapshot, _)| &snapshot.listed.paths) {
            None => Box::new(std::iter::repeat_n(None, paths.len())),
            Some(stored) if stored == paths => Box::new((0..paths.len()).map(Some)),
            Some(stored) => Box::new(
                paths.pair_with(stored).filter_map(|(ours, theirs)| ours.and(Some(theirs))),
            ),
        }
    }

    /// The remembered result of each of `list`, where there is one that decodes.
    pub fn decode<O: Serialize + DeserializeOwned, E>(
        &self,
        locked: &LockedRecord,
        list: &FileList,
    ) -> Vec<Option<Result<O, E>>> {
        let results = self.results.as_ref().filter(|_| !self.has_other_key);
        let mut first_error = None;
        let decode = |index: Option<usize>| {
            let encoded = Some(results?.get(index?)).filter(|encoded| !encoded.is_empty())?;
            value::decode_exact(encoded)
                .map(Ok)
                .map_err(|error| first_error.get_or_insert(error))
                .ok()
        };
        let decoded = self.indices_of(&list.paths).map(decode).collect();
        if let Some(error) = first_error {
            locked.warn(format_args!("{}: {error}", Miss::OtherType));
        }
        decoded
    }

    /// The previous files that are in `list`, so that a run on a subset reports no other as
    /// removed.
    pub fn narrowed_to(&self, list: &FileList) -> Previous {
        let narrowed = self.files.stored.clone().map(|mut stored| {
            let known =
                list.paths.iter().filter_map(|path| stored.snapshot.listed.paths.find(path));
            stored.snapshot = stored.snapshot.select(&known.collect::<Vec<_>>());
            stored
        });
        let in_flight = &self.files.in_flight;
        Previous {
            stored: narrowed,
            miss: self.files.miss,
            in_flight: in_flight.without(&in_flight.without(list)),
        }
    }
}
