//! A set of input files that tasks share as a whole.

use std::sync::OnceLock;

use crate::stamp::{ByteList, Snapshot};
use crate::task::storage::{Hash, InputList};

/// The files that a glob matches, or a directory with all that is below it. What follows from their
/// stamps is worked out once, however many tasks read them.
pub struct InputSet {
    pub snapshot: Snapshot,
    digest: OnceLock<Hash>,
    list: OnceLock<InputList>,
    symlinks: OnceLock<ByteList>,
}

impl InputSet {
    /// `digest` is that of the set's list, if it is known.
    pub fn new(snapshot: Snapshot, digest: Option<Hash>) -> InputSet {
        let digest = digest.map_or_else(OnceLock::new, OnceLock::from);
        InputSet { snapshot, digest, list: OnceLock::new(), symlinks: OnceLock::new() }
    }

    pub fn list(&self) -> &InputList {
        self.list.get_or_init(|| InputList::of_snapshot(&self.snapshot))
    }

    pub fn digest(&self) -> Hash {
        *self.digest.get_or_init(|| self.list().digest)
    }

    pub fn symlinks(&self) -> &ByteList {
        self.symlinks.get_or_init(|| {
            let all = self.snapshot.tables().flat_map(|table| table.iter());
            all.filter(|(_, stamp)| stamp.symlink_digest != 0).map(|(path, _)| path).collect()
        })
    }
}
