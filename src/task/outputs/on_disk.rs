//! Scanning what is now at a task's outputs, and at the outputs that it had before.

use std::cell::LazyCell;

use super::compare::is_as_recorded;
use super::owner::Owner;
use super::rules::{self, OutputRules};
use crate::error::Result;
use crate::stamp::{ByteList, OnUnreadable, Scanner, Snapshot};
use crate::task::define::CheckedTask;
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
    /// The outputs that are about to be made.
    pub(super) wanted: ByteList,
    /// Those, and the earlier outputs in the task's areas. The rest of `snapshot` is former
    /// outputs.
    pub(super) owned: ByteList,
    /// The outputs as the last run left them.
    pub(super) recorded: Snapshot,
    on_unreadable: OnUnreadable,
}

impl OutputsOnDisk {
    /// Scans `wanted`, the outputs that are about to be made, and those of `earlier` that the rules
    /// still allow. The caller has checked `wanted` against the rules.
    pub fn scan(
        Owner { project, task, .. }: Owner,
        wanted: &ByteList,
        earlier: &EarlierOutputs,
    ) -> Result<OutputsOnDisk> {
        let mut rules = OutputRules::new(project);
        let mut owned = Vec::from_iter(wanted.iter());
        let mut former = Vec::new();
        for path in earlier.paths.iter().filter(|path| !paths::covers(wanted, path)) {
            if rules.check_in_area(task, path, &ByteList::default()).is_ok() {
                owned.push(path);
            } else if rules.allows(path) {
                former.push(path);
            }
        }
        // An owned file that cannot be read goes to the trash. A former output would be left and
        // forgotten, although the failure may pass.
        let on_unreadable =
            if former.is_empty() { OnUnreadable::CountAsChanged } else { OnUnreadable::Fail };
        let owned = paths::outermost(owned);
        let top_paths = paths::outermost(owned.iter().chain(former));
        let scanner = Scanner { on_unreadable, ..project.output_scanner() };
        let snapshot = scanner.scan(&top_paths, Some(earlier.newest_stamps))?.snapshot;
        let recorded = earlier.recorded.clone();
        let on_disk =
            OutputsOnDisk { snapshot, wanted: wanted.clone(), owned, recorded, on_unreadable };
        on_disk.check_files(task).map(|()| on_disk)
    }

    pub(super) fn rescan(&mut self, Owner { project, task, .. }: Owner) -> Result<()> {
        let old = &self.snapshot;
        let scanner = Scanner { on_unreadable: self.on_unreadable, ..project.output_scanner() };
        self.snapshot = scanner.scan(&old.listed.paths, Some(old))?.snapshot;
        self.check_files(task)
    }

    /// Fails unless every name is known. What lies in a directory that could not be listed would
    /// otherwise stay, and become part of the next result.
    pub(super) fn require_all_names(&mut self, owner: Owner) -> Result<()> {
        if FlatSnapshot::of(&self.snapshot).unexamined().next().is_none() {
            return Ok(());
        }
        self.on_unreadable = OnUnreadable::Fail;
        self.rescan(owner)
    }

    fn check_files(&self, task: &CheckedTask) -> Result<()> {
        let recorded = LazyCell::new(|| FlatSnapshot::of(&self.recorded));
        let present = FlatSnapshot::of(&self.snapshot);
        for (path, stamp) in present.existing().filter(|(path, _)| self.owns(path)) {
            // A `.git` may hold the user's history, unless it is just what a refused run left.
            if let Some(why) = paths::why_never_an_output(path, &[])
                && !is_as_recorded(&recorded, path, stamp)
            {
                return Err(task.bad_output(path, why));
            }
            rules::check_not_input(task, path, stamp)?;
        }
        Ok(())
    }

    pub(super) fn is_wanted(&self, path: &[u8]) -> bool {
        paths::covers(&self.wanted, path)
    }

    pub(super) fn owned_but_unwanted(&self) -> impl Iterator<Item = &[u8]> {
        self.owned.iter().filter(|path| !self.is_wanted(path))
    }

    pub(super) fn owns(&self, path: &[u8]) -> bool {
        paths::covers(&self.owned, path)
    }
}
