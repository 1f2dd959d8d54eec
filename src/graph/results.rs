//! What running a plan gives back.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::{fmt, io};

use super::builder::AnyError;
use super::declarations::{Handle, TaskName, TaskRef};
use super::plan::Plan;
use super::plan_run::AnyValue;
use crate::error::Error;
use crate::task::Outcome;

/// The results of one run of a [`Plan`].
pub struct Run {
    graph: u64,
    /// For every task of the graph, its result if it has one.
    results: Vec<Option<(Outcome, AnyValue)>>,
    /// The tasks that have a result, each after its dependencies.
    finished: Vec<usize>,
    indices: OnceLock<HashMap<String, usize>>,
    pub(super) failed: Vec<(usize, String)>,
}

impl Run {
    /// Gathers the results. It is an error unless every planned task has one.
    pub(super) fn conclude(
        plan: &Plan,
        results: Vec<Option<(Outcome, AnyValue)>>,
        failures: Vec<(usize, AnyError)>,
        reserve_error: Option<Error>,
    ) -> Result<Run, RunError> {
        let id = |task: usize| plan.id(task).to_owned();
        let (failed, errors): (Vec<_>, _) =
            failures.into_iter().map(|(task, error)| ((task, id(task)), error)).unzip();
        let mut has_failed = vec![false; results.len()];
        failed.iter().for_each(|(task, _)| has_failed[*task] = true);
        let (finished, others): (Vec<usize>, Vec<usize>) =
            plan.order.iter().partition(|&&task| results[task].is_some());
        let (graph, indices) = (plan.graph.declared.serial, OnceLock::new());
        let run = Run { graph, results, finished, indices, failed };
        if others.is_empty() {
            return Ok(run);
        }
        let skipped = others.into_iter().filter(|&task| !has_failed[task]).map(id).collect();
        let is_cancelled = plan.is_cancelled();
        Err(RunError(Box::new(Unfinished { run, errors, skipped, reserve_error, is_cancelled })))
    }

    /// The value of a task, unless it was not planned or did not finish.
    pub fn value<T: 'static>(&self, task: Handle<T>) -> Option<&T> {
        self.result(task.into())?.1.downcast_ref()
    }

    /// The outcome of a task, unless it was not planned or did not finish.
    pub fn outcome(&self, task: impl Into<TaskRef>) -> Option<&Outcome> {
        self.result(task.into()).map(|(outcome, _)| outcome)
    }

    /// The outcome of every task that finished, each after those of its dependencies.
    pub fn outcomes(&self) -> impl Iterator<Item = &Outcome> {
        self.finished.iter().filter_map(|&task| Some(&self.results[task].as_ref()?.0))
    }

    fn result(&self, task: TaskRef) -> Option<&(Outcome, AnyValue)> {
        let index = match task.0 {
            TaskName::Handle { graph, index } => (graph == self.graph).then_some(index)?,
            TaskName::Id(id) => *self.indices.get_or_init(|| self.index_ids()).get(&id)?,
        };
        self.results.get(index)?.as_ref()
    }

    fn index_ids(&self) -> HashMap<String, usize> {
        let ids = self.outcomes().map(|outcome| outcome.id().to_owned());
        ids.zip(self.finished.iter().copied()).collect()
    }

    #[cfg(feature = "watch")]
    pub(super) fn outcome_at(&self, task: usize) -> Option<&Outcome> {
        self.results[task].as_ref().map(|(outcome, _)| outcome)
    }

    /// For every task of the graph, whether this run reached it, be that with success or not.
    #[cfg(feature = "watch")]
    pub(super) fn checked(&self) -> Vec<bool> {
        let mut checked: Vec<_> = self.results.iter().map(Option::is_some).collect();
        self.failed.iter().for_each(|(task, _)| checked[*task] = true);
        checked
    }
}

impl fmt::Debug for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.outcomes()).finish()
    }
}

/// Why a run did not finish, and what it did achieve. It displays one line for each failed task.
pub struct RunError(Box<Unfinished>);

struct Unfinished {
    run: Run,
    /// The error of each task in `run.failed`.
    errors: Vec<AnyError>,
    skipped: Vec<String>,
    /// Why the run could not start.
    reserve_error: Option<Error>,
    is_cancelled: bool,
}

impl RunError {
    /// The id of each task that failed or panicked, earliest first, with its error. A closure's own
    /// error is untouched, and can be downcast.
    pub fn failures(
        &self,
    ) -> impl Iterator<Item = (&str, &(dyn std::error::Error + Send + Sync + 'static))> {
        self.0.run.failed.iter().zip(&self.0.errors).map(|((_, id), error)| (&id[..], &**error))
    }

    /// The ids of the planned tasks that never started.
    pub fn skipped(&self) -> impl Iterator<Item = &str> {
        self.0.skipped.iter().map(String::as_str)
    }

    /// Whether the run was [cancelled](Plan::cancel_on).
    pub fn is_cancelled(&self) -> bool {
        self.0.is_cancelled
    }

    /// The results of the tasks that did finish.
    pub fn finished(&self) -> &Run {
        &self.0.run
    }
}

impl fmt::Display for RunError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let failures = self.failures().map(|(id, error)| {
            let causes = std::iter::successors(error.source(), |cause| cause.source());
            let causes = String::from_iter(causes.map(|cause| format!(": {cause}")));
            format!("the task `{id}` failed: {error}{causes}")
        });
        let mut lines = Vec::from_iter(failures);
        lines.extend(self.0.reserve_error.as_ref().map(Error::to_string));
        lines.extend(self.is_cancelled().then(|| "the run was cancelled".into()));
        f.write_str(&lines.join("\n"))
    }
}

/// The message, since that is what `fn main() -> Result` and `unwrap` show.
impl fmt::Debug for RunError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for RunError {}

/// A cancel becomes `Interrupted`, and a time-out on the lock `TimedOut`.
impl From<RunError> for io::Error {
    fn from(error: RunError) -> io::Error {
        let kind = match &error.0.reserve_error {
            Some(reserve_error) => io::Error::from(reserve_error.duplicate()).kind(),
            None if error.is_cancelled() => io::ErrorKind::Interrupted,
            None => io::ErrorKind::Other,
        };
        io::Error::new(kind, error)
    }
}
