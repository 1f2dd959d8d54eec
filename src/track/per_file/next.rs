//! Building the record that a run would leave if it ended now.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::previous::{Key, PreviousResults};
use crate::changes::{Diff, FileList, PathNormalizer, StoredFiles};
use crate::stamp::{ByteList, ByteListBuilder, DirtyReason, Row, Snapshot};

/// What becomes of the files that earlier runs were given and this one is not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unlisted {
    Kept,
    Forgotten,
}

/// The outcome of a file's work that succeeded.
pub struct FinishedFile {
    pub row: Row,
    pub encoded: Vec<u8>,
}

/// A file with no result is always stored as dirty, so that the next run works on it.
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
        for (index, stored) in previous.indices_of(&diff.list.paths).enumerate() {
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
        let stored = previous.files.stored.as_ref().map(|stored| stored.load(normalizer));
        let list = self.list.union(in_flight).union(&stored.unwrap_or_default());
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
        let rows = list.paths.iter().zip(previous.indices_of(&list.paths)).map(|(path, stored)| {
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
