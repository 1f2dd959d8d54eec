//! Telling what a plan would do, without changing anything.

use std::collections::HashSet;

use super::plan::Plan;
use super::plan_run::{PlanRun, WatchHints};
use crate::error::Result;
use crate::platform;
use crate::task::run::forecast;
use crate::task::{Forecast, Reason, Status};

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
        let hints = WatchHints::default();
        let run = PlanRun::new(&self.checked, is_forced, None, &hints);
        let mut forecasts = Vec::with_capacity(order.len());
        let mut has_restores = false;
        for &task in order {
            // A task is also pending if it reads files that another task would have to restore.
            let restored = || self.checked.find_producer(task, |it| run.has_written(it));
            let pending = run.unfinished_dependencies(task).next();
            let pending = pending.or_else(|| has_restores.then(restored)?);
            let (mut forecast, outcome) = forecast(&run.view_from(task).task_run())?;
            let pending = pending.or_else(|| {
                let Reason::FilesChanged(changed) = &forecast.reason else { return None };
                let changed = changed.iter().map(|path| platform::as_bytes(path));
                let writers = changed.flat_map(|path| self.checked.writers.covering(path));
                writers.map(|(_, it)| it.writer).find(|&it| run.has_written(it))
            });
            match pending {
                Some(other) if !forecast.reason.demands_a_run() => {
                    forecast.status = Status::Ran;
                    forecast.reason = Reason::DependencyPending(self.id(other).to_owned());
                }
                _ => _ = outcome.map(|outcome| run.results[task].set((outcome, Box::new(())))),
            }
            has_restores |= run.has_written(task);
            forecasts.push(forecast);
        }
        Ok(forecasts)
    }
}
