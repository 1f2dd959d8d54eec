//! Scanning what is now at a task's outputs, and at the outputs that it had before.

use super::owner::Owner;
use super::rules::{self, OutputRules};
use crate::error::Result;
use crate::stamp::{ByteList, Snapshot};
use crate::task::paths;
use crate::task::snapshots::FlatSnapshot;

/// What is known of the outputs of a task's earlier runs.
pub struct EarlierOutputs<'a> {
    /// Where outputs may have been left: the recorded paths, and those in the journal.
    pub paths: ByteList,
    /// The outputs as the last run left them. Only this proves that a file is the task's own.
    pub recorded: Snapshot,
    /// The latest stamps of the recorded paths, edits included. They only save hashing.
    pub newest_stamps: &'a Snapshot,
}

/// The files at a task's present and former outputs.
pub struct OutputsOnDisk {
    pub snapshot: Snapshot,
    /// The paths that the task owns today. The rest of `snapshot` is former outputs.
    pub(super) owned: ByteList,
}

impl OutputsOnDisk {
    /// Scans `wanted`, the outputs that are about to be made, and those of `earlier` that the rules
    /// still allow. The caller has checked `wanted` against the rules. `stamps` only saves hashing.
    pub fn scan(
        Owner { project, task, .. }: Owner,
        wanted: &ByteList,
        earlier: &ByteList,
        stamps: &Snapshot,
    ) -> Result<OutputsOnDisk> {
        let mut rules = OutputRules::new(project);
        let mut owned = Vec::from_iter(wanted.iter());
        let mut former = Vec::new();
        for path in earlier.iter().filter(|path| !paths::covers(wanted, path)) {
            if rules.check_in_area(task, path, &ByteList::default()).is_ok() {
                owned.push(path);
            } else if rules.allows(path) {
                former.push(path);
            }
        }
        let owned = paths::outermost(owned);
        let top_paths = paths::outermost(owned.iter().chain(former));
        let snapshot = project.output_scanner().scan(&top_paths, Some(stamps))?.snapshot;
        for (path, stamp) in FlatSnapshot::of(&snapshot).existing() {
            if paths::covers(&owned, path) {
                rules::check_file(task, path, stamp)?;
            }
        }
        Ok(OutputsOnDisk { snapshot, owned })
    }

    pub(super) fn owns(&self, path: &[u8]) -> bool {
        paths::covers(&self.owned, path)
    }
}
