//! Telling what a plan would do, without changing anything.

use std::collections::HashSet;

use super::check::LateReads;
use super::plan::Plan;
use crate::error::Result;
use crate::platform;
use crate::task::run::{Session, forecast};
use crate::task::{Forecast, Outcome, Reason, Status};

impl<'a> Plan<'a> {
    /// Tells what [`run`](Plan::run) would do with each task, dependencies first. It changes
    /// nothing. If a task would run, its result is unknown, so the tasks that depend on it get
    /// [`Reason::DependencyPending`].
    ///
    /// # Errors
    /// Those that a task would give before its work starts.
    pub fn dry_run(&self) -> Result<Vec<Forecast>> {
        let switched = self.for_switched_root()?;
        switched.as_ref().unwrap_or(self).forecast(&self.order, self.is_forced)
    }

    /// Whether a run would leave the outputs of `tasks` as they are.
    pub(super) fn are_up_to_date(&self, tasks: &[usize], is_forced: bool) -> bool {
        let order = self.checked.edges.needed_by(tasks);
        self.forecast(&order, is_forced).is_ok_and(|forecasts| {
            let stale = order.iter().zip(forecasts).filter(|(_, it)| it.status != Status::UpToDate);
            let stale: HashSet<_> = stale.map(|(task, _)| task).collect();
            !tasks.iter().any(|task| stale.contains(task))
        })
    }

    /// `order` has each task after its dependencies.
    fn forecast(&self, order: &[usize], is_forced: bool) -> Result<Vec<Forecast>> {
        let mut hits: Vec<Option<Outcome>> = vec![None; self.checked.tasks.len()];
        let mut forecasts = Vec::with_capacity(order.len());
        let shared = (&Session::for_plan(&self.checked.project), &LateReads::default());
        for &task in order {
            let dependencies = &self.checked.edges.dependencies[task];
            let is_up_to_date = |other: usize| {
                hits[other].as_ref().is_some_and(|outcome| outcome.status() == Status::UpToDate)
            };
            // A task is also pending if it reads files that another task would have to restore.
            let pending = (dependencies.iter().copied().find(|&other| hits[other].is_none()))
                .or_else(|| {
                    self.checked.readers.producers_for(task).find(|&it| !is_up_to_date(it))
                });
            let known: Vec<_> =
                dependencies.iter().filter_map(|&other| hits[other].as_ref()).collect();
            let (mut forecast, outcome) =
                self.with_task_run(task, &known, is_forced, shared, |run| forecast(&run))?;
            let pending = pending.or_else(|| {
                let Reason::FilesChanged(changed) = &forecast.reason else { return None };
                let changed = changed.iter().map(|path| platform::as_bytes(path));
                let writers = changed.flat_map(|path| self.checked.writers.covering(path));
                writers
                    .map(|(_, it)| it.writer)
                    .find(|&it| hits[it].is_some() && !is_up_to_date(it))
            });
            match pending {
                Some(other) if !forecast.reason.demands_a_run() => {
                    forecast.status = Status::Ran;
                    forecast.reason = Reason::DependencyPending(self.id(other).to_owned());
                }
                _ => hits[task] = outcome,
            }
            forecasts.push(forecast);
        }
        Ok(forecasts)
    }
}
