//! What the steps of a run are given, and what they return.

use std::sync::Mutex;
use std::time::Duration;

use super::session::Session;
use super::sharing;
use crate::error::Result;
use crate::parallel::Cancel;
use crate::stamp::Stamp;
use crate::task::define::{self, CheckedTask, Project};
use crate::task::outputs::{Owner, PathTest};
use crate::task::report::{Details, Outcome, Reason, Status};
use crate::task::stamps::discovery::MayBeWritten;
use crate::task::stamps::partial_scan::Saves;
use crate::task::storage::{Fingerprint, Hash, LazyState};
use crate::tracked_fs::reads::Observation;

/// The arguments of one run of a task. All but the first three are set only by a graph.
pub struct TaskRun<'a> {
    pub project: &'a Project,
    pub task: &'a CheckedTask<'a>,
    pub session: &'a Session<'a>,
    /// The outcomes of the task's dependencies in the graph. Those of `Task::uses` are in `task`.
    pub graph_dependencies: &'a [&'a Outcome],
    pub is_forced: bool,
    /// See [`Owner::is_needed_by_others`].
    pub is_needed_by_others: Option<PathTest<'a>>,
    /// Ends a wait for another run.
    pub cancel: Option<&'a Cancel>,
    /// The files that a watch saw saved, if it believes that nothing else happened to the inputs.
    pub saves: Option<Saves<'a>>,
    /// Is given the state of every result, hit or not. Its error fails the run.
    pub check_outputs: &'a (dyn Fn(&LazyState) -> Result<()> + Sync),
    /// Is given the symlinks among the inputs and the discovered reads, hit or not. Its error fails
    /// the run.
    pub check_reads: &'a CheckReads<'a>,
    /// Picks the reads of an up-to-date task that `check_reads` must see.
    pub may_be_written: MayBeWritten<'a>,
    /// The stamp that another task of this run left at a path, if that is one of its outputs.
    pub dependency_stamp: &'a (dyn Fn(&[u8]) -> Option<Stamp> + Sync),
}

type CheckReads<'a> = dyn Fn(&[&[u8]], &[Observation]) -> Result<()> + Sync + 'a;

impl<'a> TaskRun<'a> {
    /// The run of a task that is in no graph.
    pub fn alone(project: &'a Project, task: &'a CheckedTask, session: &'a Session) -> TaskRun<'a> {
        TaskRun {
            project,
            task,
            session,
            graph_dependencies: &[],
            is_forced: false,
            is_needed_by_others: None,
            cancel: None,
            saves: None,
            check_outputs: &|_| Ok(()),
            check_reads: &|_, _| Ok(()),
            dependency_stamp: &|_| None,
            may_be_written: &|_, _| false,
        }
    }

    /// Whether a hit must be compared with a run of the work.
    pub(super) fn verifies(&self) -> bool {
        self.project.cache.verifies() && self.task.declared.is_reproducible
    }

    pub(super) fn owner(&self) -> Owner<'a> {
        let TaskRun { project, task, is_needed_by_others, .. } = *self;
        Owner { project, task, is_needed_by_others }
    }

    /// The outcomes whose output hashes are in the task's key.
    pub(super) fn dependencies(&self) -> impl Iterator<Item = &Outcome> {
        self.task.declared.dependencies.iter().chain(self.graph_dependencies.iter().copied())
    }

    /// The task's fingerprint, given the digest of its input files.
    pub(super) fn fingerprint(&self, files: Hash) -> Fingerprint {
        define::fingerprint(self.project, self.task, self.dependencies(), files)
    }
}

/// A task's value and new state, with where they came from and why.
pub struct TaskResult<T> {
    pub value: T,
    pub state: LazyState,
    pub status: Status,
    pub reason: Reason,
}

impl<T> TaskResult<T> {
    pub fn into_outcome(self, run: &TaskRun, duration: Duration) -> Outcome<T> {
        let TaskResult { value, state, status, reason } = self;
        let cache = &run.project.cache;
        let has_remote = status != Status::Downloaded && cache.remote_for(run.task.level).is_some();
        let kept_local =
            has_remote.then(|| sharing::result_kept_local(cache, run.task, &state)).flatten();
        let details = Details {
            state,
            root: run.project.root.clone(),
            status,
            reason,
            duration,
            kept_local,
            rechecked: Mutex::default(),
        };
        Outcome::new(value, details)
    }
}
