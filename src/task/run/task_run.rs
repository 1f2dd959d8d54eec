//! What the steps of a run are given, and what they return.

use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use super::sharing;
use crate::error::Result;
use crate::parallel::Cancel;
use crate::stamp::{Snapshot, Stamp};
use crate::task::define::{self, CheckedTask, Project};
use crate::task::outputs::{Owner, PathTest};
use crate::task::report::{Details, Outcome, Reason, Status};
use crate::task::storage::{Fingerprint, Hash, StateCopies, TaskState};
use crate::tracked_fs::reads::{Observation, WorkStart};

/// The arguments of one run of a task. All but the first two are set only by a graph.
pub struct TaskRun<'a> {
    pub project: &'a Project,
    pub task: &'a CheckedTask<'a>,
    /// The outcomes of the task's dependencies in the graph. Those of `Task::uses` are in `task`.
    pub graph_dependencies: &'a [&'a Outcome],
    pub is_forced: bool,
    /// See [`Owner::is_needed_by_others`].
    pub is_needed_by_others: Option<PathTest<'a>>,
    /// Ends a wait for another run.
    pub cancel: Option<&'a Cancel>,
    /// The files that a watch saw saved, if it believes that nothing else happened to the inputs.
    pub saved_files: &'a [Vec<u8>],
    /// Is given the outputs of every result, hit or not. Its error fails the run.
    pub check_outputs: &'a (dyn Fn(&Snapshot) -> Result<()> + Sync),
    /// Is given the input files and the discovered reads, hit or not. Its error fails the run.
    pub check_reads: &'a CheckReads<'a>,
    /// The stamp that another task of this run left at a path, if that is one of its outputs.
    pub dependency_stamp: &'a (dyn Fn(&[u8]) -> Option<Stamp> + Sync),
    /// When the first work of the plan began. The file system's clock is read once for all its tasks.
    pub plan_start: Option<&'a OnceLock<WorkStart>>,
    pub state_copies: Option<&'a StateCopies>,
}

type CheckReads<'a> = dyn Fn(&Snapshot, &[Observation]) -> Result<()> + Sync + 'a;

impl<'a> TaskRun<'a> {
    /// The run of a task that is in no graph.
    pub fn alone(project: &'a Project, task: &'a CheckedTask) -> TaskRun<'a> {
        TaskRun {
            project,
            task,
            graph_dependencies: &[],
            is_forced: false,
            is_needed_by_others: None,
            cancel: None,
            saved_files: &[],
            check_outputs: &|_| Ok(()),
            check_reads: &|_, _| Ok(()),
            dependency_stamp: &|_| None,
            plan_start: None,
            state_copies: None,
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
    pub state: TaskState,
    pub status: Status,
    pub reason: Reason,
}

impl<T> TaskResult<T> {
    pub fn into_outcome(self, run: &TaskRun, duration: Duration) -> Outcome<T> {
        let TaskResult { value, state, status, reason } = self;
        let kept_local = sharing::result_kept_local(&run.project.cache, run.task, &state)
            .filter(|_| status != Status::Downloaded);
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
