//! The record that a run would leave if it ended now.

use bytes::Bytes;

use super::memory::Memory;
use crate::changes::{Diff, FileList, PathNormalizer, StoredFiles};
use crate::stamp::{ByteListBuilder, DirtyReason, Row, Snapshot};
use crate::store::LockedRecord;

/// What becomes of the files that earlier runs were given and this one is not.
#[derive(Clone, Copy)]
pub enum Unlisted {
    Kept,
    Forgotten,
}

/// A file whose work succeeded.
pub struct Finished {
    pub index: usize,
    pub row: Row,
    pub encoded: Vec<u8>,
}

pub struct Ledger<'a> {
    memory: &'a Memory,
    diff: &'a Diff,
    normalizer: &'a PathNormalizer,
    pub finished: Vec<Finished>,
}

impl<'a> Ledger<'a> {
    pub fn new(memory: &'a Memory, diff: &'a Diff, normalizer: &'a PathNormalizer) -> Ledger<'a> {
        Ledger { memory, diff, normalizer, finished: Vec::new() }
    }

    /// The indices of the files to work on.
    pub fn due(&self) -> Vec<usize> {
        let files = self.diff.report.checked_are_modified().enumerate();
        files.filter_map(|(index, is_modified)| is_modified.then_some(index)).collect()
    }

    /// Stores the progress so far. Removed files stay, since nobody has been told of them yet.
    pub fn checkpoint(&mut self, locked: &mut LockedRecord) {
        if let Err(error) = locked.commit(self.sections(Unlisted::Kept)) {
            tracing::warn!(%error, "cannot store the progress of this run");
        }
    }

    pub fn sections(&mut self, unlisted: Unlisted) -> Vec<Bytes> {
        self.finished.sort_by_key(|finished| finished.index);
        let (given, previous) = (&self.diff.list, &self.memory.previous);
        let all = match unlisted {
            Unlisted::Forgotten => given.clone(),
            Unlisted::Kept => {
                let stored = previous.stored.as_ref().map(|stored| stored.load(self.normalizer));
                given.union(&previous.in_flight).union(&stored.unwrap_or_else(FileList::default))
            }
        };
        let usable = self.memory.usable();
        let mut finished = self.finished.iter().peekable();
        let mut given_files = self.diff.report.checked_are_modified().enumerate().peekable();
        let mut results = ByteListBuilder::default();
        let rows = all.paths.iter().zip(self.memory.indices_of(&all.paths)).map(|(key, stored)| {
            let stored = stored.zip(usable);
            let remembered = stored.map_or(&[][..], |(index, (_, results))| results.get(index));
            let (row, result) = match given_files.next_if(|(at, _)| given.paths.get(*at) == key) {
                Some((index, false)) => (self.diff.snapshot.row(index), remembered),
                Some((index, true)) => match finished.next_if(|done| done.index == index) {
                    Some(done) => (done.row.clone(), &done.encoded[..]),
                    None => (
                        self.diff.snapshot.row(index).marked_dirty(DirtyReason::Unfinished),
                        &[][..],
                    ),
                },
                None => {
                    let row = stored.map(|(index, (snapshot, _))| snapshot.row(index));
                    match row {
                        Some(row) if self.memory.has_other_key() => {
                            (row.marked_dirty(DirtyReason::Key), &[][..])
                        }
                        Some(row) if previous.in_flight.paths.find(key).is_none() => {
                            (row, remembered)
                        }
                        row => {
                            (row.unwrap_or_default().marked_dirty(DirtyReason::Unfinished), &[][..])
                        }
                    }
                }
            };
            results.push(result);
            row
        });
        let snapshot = Snapshot::from_rows(self.diff.snapshot.style, all.paths.clone(), rows);

        let mut sections = Vec::new();
        StoredFiles::write(&all, &snapshot, &mut sections);
        sections.push(Bytes::copy_from_slice(&self.memory.key));
        results.finish().write(&mut sections);
        sections
    }
}
