//! What the tasks of one run of a plan share, and that run as each of them sees it. A dry run has
//! the same.

use std::any::Any;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::check::{CheckedGraph, LateReads};
use crate::error::Result;
use crate::parallel::Cancel;
use crate::stamp::Stamp;
use crate::task::outputs::OtherTasks;
use crate::task::run::{GraphAround, Session, TaskRun};
use crate::task::stamps::InputSets;
use crate::task::stamps::Saves;
use crate::task::storage::LazyState;
use crate::task::{Outcome, Status, snapshots};
use crate::tracked_fs::reads::{Observation, Query};

pub type AnyValue = Box<dyn Any + Send + Sync>;

/// What a watch knows of the time since its last run.
#[derive(Default)]
pub struct WatchHints {
    /// The files that were saved.
    pub saved_files: Vec<Vec<u8>>,
    /// The tasks that read those files, sorted.
    pub affected: Vec<usize>,
    /// For each task, whether the last run checked its inputs. It is empty before the first run.
    pub was_checked: Vec<bool>,
    /// What the last run scanned. Each run replaces it.
    pub sets: InputSets,
}

pub struct PlanRun<'a> {
    pub graph: &'a CheckedGraph<'a>,
    pub is_forced: bool,
    pub cancel: Option<&'a Cancel>,
    pub hints: &'a WatchHints,
    pub session: Session<'a>,
    /// For every task of the graph, its result once it has finished.
    pub results: Vec<OnceLock<(Outcome, AnyValue)>>,
    late_reads: LateReads,
}

impl<'a> PlanRun<'a> {
    pub fn new(
        graph: &'a CheckedGraph<'a>,
        is_forced: bool,
        cancel: Option<&'a Cancel>,
        hints: &'a WatchHints,
    ) -> PlanRun<'a> {
        PlanRun {
            graph,
            is_forced,
            cancel,
            hints,
            session: Session::for_plan(&graph.project),
            results: graph.tasks.iter().map(|_| OnceLock::new()).collect(),
            late_reads: LateReads::default(),
        }
    }

    pub fn outcome(&self, task: usize) -> Option<&Outcome> {
        self.results[task].get().map(|(outcome, _)| outcome)
    }

    /// Whether `task` has finished by a run or a restore.
    pub fn has_written(&self, task: usize) -> bool {
        self.outcome(task).is_some_and(|outcome| outcome.status() != Status::UpToDate)
    }

    pub fn unfinished_dependencies(&self, task: usize) -> impl Iterator<Item = usize> {
        let dependencies = self.graph.edges.dependencies[task].iter().copied();
        dependencies.filter(|&other| self.outcome(other).is_none())
    }

    pub fn view_from(&self, task: usize) -> TaskView<'_> {
        let dependencies = self.graph.edges.dependencies[task].iter();
        let dependencies = dependencies.filter_map(|&other| self.outcome(other)).collect();
        TaskView { run: self, task, dependencies, saw_cancel: AtomicBool::new(false) }
    }
}

/// A run of a plan, as one of its tasks sees it.
pub struct TaskView<'a> {
    pub run: &'a PlanRun<'a>,
    pub task: usize,
    dependencies: Vec<&'a Outcome>,
    saw_cancel: AtomicBool,
}

impl TaskView<'_> {
    pub fn task_run(&self) -> TaskRun<'_> {
        let PlanRun { graph, session, .. } = self.run;
        TaskRun { project: &graph.project, task: &graph.tasks[self.task], session, graph: self }
    }

    /// Whether the run is cancelled, for the task's work to know.
    pub fn tell_of_cancel(&self) -> bool {
        let is_on = self.run.cancel.is_some_and(Cancel::is_on);
        self.saw_cancel.fetch_or(is_on, SeqCst);
        is_on
    }
}

impl OtherTasks for TaskView<'_> {
    fn need(&self, path: &[u8]) -> bool {
        self.run.graph.is_needed_by_others(self.task, path)
    }
}

impl GraphAround for TaskView<'_> {
    fn dependencies(&self) -> &[&Outcome] {
        &self.dependencies
    }

    fn other_tasks(&self) -> Option<&dyn OtherTasks> {
        Some(self)
    }

    fn is_forced(&self) -> bool {
        self.run.is_forced
    }

    fn may_have_stopped_early(&self) -> bool {
        self.saw_cancel.load(SeqCst) || self.run.cancel.is_some_and(Cancel::was_seen)
    }

    /// The saved files are all that changed only if no producer ran or was restored, since the
    /// watch does not report what a task writes.
    fn saves(&self) -> Option<Saves<'_>> {
        let TaskView { run, task, .. } = *self;
        let WatchHints { saved_files, affected, was_checked, sets } = run.hints;
        let is_complete = affected.binary_search(&task).is_ok()
            && was_checked.get(task) == Some(&true)
            && run.graph.find_producer(task, |it| run.has_written(it)).is_none();
        is_complete.then_some(Saves { files: saved_files, sets })
    }

    fn stamp_left_at(&self, path: &[u8]) -> Option<Stamp> {
        let writers = self.run.graph.writers.covering(path);
        let mut finished = writers.filter_map(|(_, output)| self.run.outcome(output.writer));
        finished.find_map(|outcome| snapshots::stamp_of(&outcome.details.state.outputs, path))
    }

    fn may_be_written(&self, query: &Query, is_plain: bool) -> bool {
        self.run.late_reads.may_be_written(self.run.graph, query, is_plain)
    }

    fn check_reads(&self, symlinks: &[&[u8]], trace: &[Observation]) -> Result<()> {
        self.run.late_reads.check(self.run.graph, self.task, symlinks, trace)
    }

    fn check_outputs(&self, state: &LazyState) -> Result<()> {
        self.run.graph.check_outputs(self.task, state)
    }
}
