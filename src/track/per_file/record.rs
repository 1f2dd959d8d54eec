//! The per-file tracker's record: its files, its key, and a result for each file.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use crate::changes::{Diff, FileList, PathNormalizer, Previous, StoredFiles, indices_in};
use crate::stamp::{ByteList, ByteListBuilder, DirtyReason, Row, Snapshot, Style};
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
        let read = || {
            let (digest, mut rest) = rest.split_first()?;
            let results = ByteList::read(&mut rest)?;
            // A record of release b3f46e0 does not say whether its work rewrote the files, so it
            // is used with either setting.
            let has_other_key = digest[..] != key.digest
                || rest.first().is_some_and(|rewrites| rewrites[..] != [u8::from(key.rewrites)]);
            (results.len() == files.paths().len()).then_some((results, has_other_key))
        };
        let (results, has_other_key) = files.miss.is_none().then(read).flatten().unzip();
        if files.stored.is_some() && results.is_none() {
            locked.reject(Miss::Damaged, "its results do not decode");
        }
        PreviousResults { files, has_other_key: has_other_key == Some(true), results }
    }

    /// Drops the results if `locked` is a miss. Call it once all of the record has been read.
    pub fn follow_miss(&mut self, locked: &LockedRecord) {
        self.files.miss = locked.miss();
        self.results.take_if(|_| locked.miss().is_some());
    }

    /// The stored stamps and results, unless the record is a miss.
    fn usable(&self) -> Option<(&Snapshot, &ByteList)> {
        Some((&self.files.stored.as_ref()?.snapshot, self.results.as_ref()?))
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
            let decoded = value::decode_exact(encoded).map(Ok);
            decoded.map_err(|error| first_error.get_or_insert(error)).ok()
        };
        let decoded = indices_in(&list.paths, &self.files.paths()).map(decode).collect();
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
        let in_flight = self.files.in_flight.filter(|path| list.paths.find(path).is_some());
        Previous { stored: narrowed, miss: self.files.miss, in_flight }
    }
}

/// The outcome of a file's work that succeeded.
pub struct FinishedFile {
    pub row: Row,
    pub encoded: Vec<u8>,
}

/// The record that a run would leave if it ended now. A file with no result is always stored as
/// dirty, so that the next run works on it.
pub struct NextRecord {
    pub list: FileList,
    snapshot: Snapshot,
    results: ByteList,
}

impl NextRecord {
    /// The record of the given files. `due` and `finished` are by index in `diff`'s list.
    pub fn of_given(
        diff: &Diff,
        previous: &PreviousResults,
        due: &[usize],
        finished: &BTreeMap<usize, FinishedFile>,
    ) -> NextRecord {
        let row_of = |index| match finished.get(&index) {
            Some(finished) => finished.row.clone(),
            None => diff.snapshot.row(index).marked_dirty(DirtyReason::Unfinished),
        };
        let snapshot =
            diff.snapshot.with_rows(due.iter().map(|&index| (index, row_of(index))).collect());

        let remembered = previous.usable().map(|(_, results)| results);
        let mut due = due.iter().peekable();
        let mut results = ByteListBuilder::with_capacity(diff.list.len(), 0);
        for (index, stored) in indices_in(&diff.list.paths, &previous.files.paths()).enumerate() {
            let result = match due.next_if_eq(&&index) {
                Some(_) => finished.get(&index).map(|finished| &finished.encoded[..]),
                None => remembered.zip(stored).map(|(results, stored)| results.get(stored)),
            };
            results.push(result.unwrap_or_default());
        }
        NextRecord { list: diff.list.clone(), snapshot, results: results.finish() }
    }

    /// Adds the files that only earlier runs were given. Without `keeps_results`, each of them is
    /// due if it is given again.
    pub fn with_unlisted(
        self,
        previous: &PreviousResults,
        normalizer: &PathNormalizer,
        keeps_results: bool,
    ) -> NextRecord {
        let in_flight = &previous.files.in_flight;
        let stored = previous.files.list(normalizer);
        let list = self.list.union(in_flight).union(&stored);
        let unlisted = |path: &[u8], stored: Option<usize>| match previous.usable().zip(stored) {
            Some(((snapshot, _), index)) if previous.has_other_key => {
                (snapshot.row(index).marked_dirty(DirtyReason::Key), &[][..])
            }
            Some(((snapshot, results), index))
                if keeps_results && in_flight.paths.find(path).is_none() =>
            {
                (snapshot.row(index), results.get(index))
            }
            stored => {
                let row = stored.map(|((snapshot, _), index)| snapshot.row(index));
                (row.unwrap_or_default().marked_dirty(DirtyReason::Unfinished), &[][..])
            }
        };
        let mut given = self.list.paths.iter().enumerate().peekable();
        let mut results = ByteListBuilder::default();
        let paths = list.paths.iter().zip(indices_in(&list.paths, &stored.paths));
        let rows = paths.map(|(path, stored)| {
            let (row, result) = match given.next_if(|(_, given)| *given == path) {
                Some((index, _)) => (self.snapshot.row(index), self.results.get(index)),
                None => unlisted(path, stored),
            };
            results.push(result);
            row
        });
        let snapshot = Snapshot::from_rows(self.snapshot.style, list.paths.clone(), rows);
        NextRecord { list, snapshot, results: results.finish() }
    }

    pub fn to_sections(&self, key: Key) -> Vec<Bytes> {
        let mut sections = Vec::new();
        StoredFiles::write(&self.list, &self.snapshot, &mut sections);
        sections.push(Bytes::copy_from_slice(&key.digest));
        self.results.write(&mut sections);
        sections.push(Bytes::copy_from_slice(&[u8::from(key.rewrites)]));
        sections
    }
}
