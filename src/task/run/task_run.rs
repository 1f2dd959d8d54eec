//! What the steps of a run are given, and what they return.

use std::sync::Mutex;
use std::time::Duration;

use super::session::Session;
use super::stores::Remote;
use crate::error::Result;
use crate::stamp::Stamp;
use crate::task::define::{self, CheckedTask, Project};
use crate::task::outputs::{OtherTasks, Owner};
use crate::task::report::{Outcome, OutcomeDetails, Reason, Status, messages};
use crate::task::stamps::Saves;
use crate::task::storage::{Fingerprint, Hash, LazyState};
use crate::tracked_fs::reads::{Observation, Query};

/// One run of one task.
#[derive(Clone, Copy)]
pub struct TaskRun<'a> {
    pub project: &'a Project,
    pub task: &'a CheckedTask<'a>,
    pub session: &'a Session<'a>,
    pub graph: &'a dyn GraphAround,
}

/// The graph around a task. Each default is the answer for a task that is in no graph.
pub trait GraphAround: Sync {
    /// The outcomes of the task's dependencies in the graph. Those of `Task::uses` are in the task.
    fn dependencies(&self) -> &[&Outcome] {
        &[]
    }

    fn other_tasks(&self) -> Option<&dyn OtherTasks> {
        None
    }

    fn is_forced(&self) -> bool {
        false
    }

    /// Whether the work may have learned of a cancel, so that its result is only a part.
    fn may_have_stopped_early(&self) -> bool {
        false
    }

    /// The files that a watch saw saved, if it believes that nothing else happened to the inputs.
    fn saves(&self) -> Option<Saves<'_>> {
        None
    }

    /// The stamp that another task of this run left at `path`, if that is one of its outputs.
    fn stamp_left_at(&self, _path: &[u8]) -> Option<Stamp> {
        None
    }

    /// Whether another task could write the path of `query`. Only such reads need `check_reads`.
    /// The path `is_plain` if it is known not to be a symlink.
    fn may_be_written(&self, _query: &Query, _is_plain: bool) -> bool {
        false
    }

    /// Fails if the task reads another task's output without depending on that task, either through
    /// one of the `symlinks` among its inputs or in its `trace`.
    fn check_reads(&self, _symlinks: &[&[u8]], _trace: &[Observation]) -> Result<()> {
        Ok(())
    }

    /// Fails if an output in `state` is an input of a task that does not depend on this one.
    fn check_outputs(&self, _state: &LazyState) -> Result<()> {
        Ok(())
    }
}

struct NoGraph;

impl GraphAround for NoGraph {}

impl<'a> TaskRun<'a> {
    /// The run of a task that is in no graph.
    pub fn alone(project: &'a Project, task: &'a CheckedTask, session: &'a Session) -> TaskRun<'a> {
        TaskRun { project, task, session, graph: &NoGraph }
    }

    pub(super) fn is_forced(&self) -> bool {
        self.task.declared.is_forced || self.graph.is_forced()
    }

    /// Whether a hit must be compared with a run of the work.
    pub(super) fn verifies(&self) -> bool {
        self.project.cache.0.verifies && self.task.declared.is_reproducible
    }

    pub(super) fn remote(&self) -> Option<Remote<'a>> {
        Remote::of(&self.project.cache, self.task)
    }

    pub(super) fn owner(&self) -> Owner<'a> {
        Owner { project: self.project, task: self.task, others: self.graph.other_tasks() }
    }

    /// The outcomes whose output hashes are in the task's key.
    pub(super) fn dependencies(&self) -> impl Iterator<Item = &Outcome> {
        self.task.declared.dependencies.iter().chain(self.graph.dependencies().iter().copied())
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
        let remote = run.remote().filter(|_| status != Status::Downloaded);
        let kept_local =
            remote.and_then(|it| it.kept_local(&state.discovered, Some(state.header.cost)));
        let stored = if state.has_messages { &state.header.messages[..] } else { &[] };
        let details = OutcomeDetails {
            messages: stored
                .iter()
                .map(|it| messages::from_stored(it, cache.dir().root()))
                .collect(),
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
