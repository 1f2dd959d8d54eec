//! Deciding whether a task is up to date, and if it is not, why.
//!
//! A task is up to date if its last run in this checkout was cached, its fingerprint is the same
//! as then, the inputs that it discovered are too, and its outputs are as that run left them. [`Check::new`] decides this, and writes
//! nothing.

use std::mem;

use serde::{Serialize, de::DeserializeOwned};

use super::task_run::{TaskResult, TaskRun};
use super::{discovery, last_run, stamp_inputs};
use crate::error::Result;
use crate::stamp::{ByteList, Scanner, Snapshot};
use crate::store::lock::Lock;
use crate::task::define::{self, CacheLevel, CheckedTask, TaskCache};
use crate::task::outputs::EarlierOutputs;
use crate::task::report::{Reason, Status};
use crate::task::storage::{
    Discovered, Ending, Fingerprint, Hash, LastRun, ReadLists, StateHeader, TaskFiles, TaskState,
};
use crate::task::{paths, snapshots};
use crate::value;

/// The verdict of an up-to-date check, with what it read, so that later steps need not read it
/// again.
pub struct Check {
    /// The verdict. The task is up to date if this is `Unchanged`.
    pub reason: Reason,
    pub files: TaskFiles,
    pub last: Option<LastRun>,
    pub fingerprint: Fingerprint,
    /// The key of the declared inputs.
    pub key: Hash,
    pub inputs: Snapshot,
    /// The last run's discovered queries, with the answers that they have now.
    pub discovered: Discovered,
    /// The lists of discovered inputs that a lookup found in the remote store.
    pub remote_lists: ReadLists,
    /// The newest stamps that are known of the recorded outputs.
    outputs: Snapshot,
    /// The paths in the task's areas that an interrupted run or restore listed in the journal.
    journaled: ByteList,
    /// Whether `inputs` or `outputs` has stamps that are worth saving in place of the last run's.
    has_new_stamps: bool,
    /// Whether only the inputs that a watch named were stamped, so that `key` may be wrong.
    is_partial: bool,
}

impl Check {
    pub fn new(run: &TaskRun) -> Result<Check> {
        let id = run.task.id();
        let files = run.project.cache.task_files(id);
        let last = last_run::read(id, &files, run.state_copies);
        let reason_if_no_state =
            if last.is_err() { Reason::EntryDamaged } else { Reason::NoEarlierRun };
        let last = last.ok().flatten();
        let state = last.as_ref().map(|last| &last.state);

        let stamped = stamp_inputs::stamp(run, state)?;
        let key = match state {
            Some(state) if state.header.fingerprint == stamped.fingerprint => {
                define::declared_key(state)
            }
            _ => define::task_key(id, &stamped.fingerprint),
        };
        let (discovered, has_new_discovered_stamps) = match state.map(|state| &state.discovered) {
            Some(last) if !last.is_empty() => {
                let observer = discovery::observer(run.project, last);
                (discovery::answer(&observer, last.queries()), observer.files.has_fresh())
            }
            _ => (Discovered::default(), false),
        };
        let mut check = Check {
            reason: Reason::Unchanged,
            outputs: state.map_or_else(snapshots::empty, |state| state.outputs.clone()),
            journaled: read_journal(run.task, &files),
            files,
            last,
            fingerprint: stamped.fingerprint,
            key,
            inputs: stamped.snapshot,
            discovered,
            remote_lists: ReadLists::default(),
            has_new_stamps: stamped.has_new_stamps || has_new_discovered_stamps,
            is_partial: stamped.is_partial,
        };
        // The outputs come last, since stamping them is wasted if there is another reason.
        match check.reason_apart_from_outputs(run, reason_if_no_state) {
            Some(reason) => check.reason = reason,
            None => check.compare_outputs(run)?,
        }
        Ok(check)
    }

    /// The order of these tests is the order that the documentation of [`Reason`] promises.
    fn reason_apart_from_outputs(&self, run: &TaskRun, if_no_state: Reason) -> Option<Reason> {
        if run.is_forced || run.task.declared.is_forced {
            return Some(Reason::Forced);
        }
        if run.task.level == CacheLevel::Off {
            return Some(Reason::CacheOff);
        }
        let Some(last) = self.last_state() else { return Some(if_no_state) };
        if last.header.is_cleaned {
            return Some(Reason::Cleaned);
        }
        let change = define::first_change(last, &self.fingerprint, &self.inputs);
        discovery::first_reason(change, &last.discovered, &self.discovered).or(
            match last.header.ending {
                Ending::Failed => Some(Reason::LastRunFailed),
                Ending::NotCached => Some(Reason::LastRunNotCached),
                // Saving a state discards the journal, so a later run or restore was interrupted.
                Ending::Cached => (!self.journaled.is_empty()).then_some(Reason::LastRunFailed),
            },
        )
    }

    fn compare_outputs(&mut self, run: &TaskRun) -> Result<()> {
        let opened_base = run.state_copies.map(|copies| &copies.root);
        let scanner = Scanner { opened_base, ..run.project.output_scanner() };
        let recorded = &self.outputs;
        let now = scanner.scan(&recorded.listed.paths, Some(recorded))?;
        if !now.changes.is_empty() {
            self.reason = Reason::OutputsAltered(snapshots::differences(recorded, &now.snapshot));
        }
        self.has_new_stamps |= now.is_new;
        self.outputs = now.snapshot;
        Ok(())
    }

    /// The last run's result, if the task is up to date. That uses the check up.
    ///
    /// If the stored value is no `T`, the task is not up to date after all, and the reason becomes
    /// `EntryDamaged`. `lock` is the task's lock, if the caller holds it.
    pub fn reuse_last_run<T: Serialize + DeserializeOwned>(
        &mut self,
        cache: &TaskCache,
        lock: Option<&Lock>,
    ) -> Option<TaskResult<T>> {
        let mut last = self.last.take_if(|_| self.reason == Reason::Unchanged)?;
        let Ok(value) = value::decode_exact(&last.state.value) else {
            self.last = Some(last);
            self.reason = Reason::EntryDamaged;
            return None;
        };
        mem::swap(&mut last.state.inputs, &mut self.inputs);
        mem::swap(&mut last.state.outputs, &mut self.outputs);
        mem::swap(&mut last.state.discovered, &mut self.discovered);
        last_run::refresh(cache, &self.files, &last, self.has_new_stamps, lock);
        let state = last.state;
        Some(TaskResult { value, state, status: Status::UpToDate, reason: Reason::Unchanged })
    }

    /// Makes this the check of a task whose outputs are those of `hit`, and whose work runs anyway.
    pub fn start_verifying(&mut self, hit: &TaskState) {
        self.reason = Reason::Verifying;
        self.inputs = hit.inputs.clone();
        self.outputs = hit.outputs.clone();
        self.discovered = hit.discovered.clone();
        self.journaled = ByteList::default();
        self.last =
            Some(LastRun { state: hit.clone(), checksum: Hash::default(), last_used: None });
    }

    /// Whether the task was run or restored since this check was made.
    pub fn is_outdated(&self, task: &CheckedTask) -> bool {
        self.files.checksum() != self.last.as_ref().map(|last| last.checksum)
            || read_journal(task, &self.files) != self.journaled
    }

    /// Whether a stored result under `key` may replace a run of the work.
    pub fn may_use_store(&self) -> bool {
        !self.is_partial && !self.reason.demands_a_run()
    }

    pub fn last_state(&self) -> Option<&TaskState> {
        self.last.as_ref().map(|last| &last.state)
    }

    /// The outputs as the last run or restore left them.
    pub fn recorded(&self) -> Snapshot {
        self.last_state().map_or_else(snapshots::empty, |last| last.outputs.clone())
    }

    pub fn earlier_outputs(&self) -> EarlierOutputs<'_> {
        let recorded = self.recorded();
        let paths = paths::sorted(recorded.listed.paths.iter().chain(self.journaled.iter()));
        EarlierOutputs { paths, recorded, newest_stamps: &self.outputs }
    }

    /// The start of the header for a result of these inputs.
    pub fn new_header(&self, id: &str, discovered: &Discovered) -> StateHeader {
        StateHeader {
            id: id.to_owned(),
            key: discovered.full_key(&self.key),
            fingerprint: self.fingerprint.clone(),
            ..StateHeader::default()
        }
    }
}

/// Only a task with an area writes a journal, so the others are spared the system call.
fn read_journal(task: &CheckedTask, files: &TaskFiles) -> ByteList {
    if task.areas.is_empty() { ByteList::default() } else { files.journal().read() }
}
