//! Telling what a run would do, without changing anything.

use std::time::Duration;

use super::lookup;
use super::session::Session;
use super::task_run::{TaskResult, TaskRun};
use super::up_to_date::{self, Check};
use crate::error::Result;
use crate::task::define::{CheckedTask, Project, Task, TaskCache};
use crate::task::outputs::{self, OutputsOnDisk};
use crate::task::report::{Forecast, Outcome, Reason, Status};
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::entry::{Content, OutputNode};
use crate::task::storage::{BlobCheck, TaskState};

impl Task {
    /// Tells what [`run`](Task::run) would do, and why. It changes nothing, sends no event and
    /// asks no remote store.
    ///
    /// ```
    /// # use restamp::task::{Reason, Status, Task, TaskCache};
    /// # let temp = tempfile::tempdir()?;
    /// # let cache = TaskCache::new(&restamp::CacheDir::new(temp.path(), ".cache")?);
    /// let forecast = Task::new("app/test").input("filter", "unit").dry_run(&cache)?;
    /// assert_eq!((forecast.status(), forecast.reason()), (Status::Ran, &Reason::NoEarlierRun));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those that `run` would give before the work starts.
    pub fn dry_run(&self, cache: &TaskCache) -> Result<Forecast> {
        let project = Project::new(cache)?;
        let task = CheckedTask::new(self, &project)?;
        let session = Session::for_task(&project);
        forecast(&TaskRun::alone(&project, &task, &session)).map(|(forecast, _)| forecast)
    }
}

/// What `run` would do. For a hit it also gives the outcome, which dependent tasks need for their
/// keys.
pub fn forecast(run: &TaskRun) -> Result<(Forecast, Option<Outcome>)> {
    let maps = run.session.maps_for(run.task.id());
    let (hit, reason) = match up_to_date::reuse_last_run(run, &maps, |_| Some(())) {
        Ok(hit) => (Some(hit?), Reason::Unchanged),
        Err(stale) => {
            let mut check = Check::new(run, &maps, stale)?;
            outputs::check_task(run.project, run.task, &check.recorded(), &check.inputs.snapshot)?;
            let state = forecast_restore(run, &mut check)?;
            let trace = state.as_ref().map_or(&[][..], |state| &state.discovered);
            run.graph.check_reads(&check.inputs.stamped.symlinks(), trace)?;
            let (status, reason) = (Status::Restored, check.reason.clone());
            (
                state.map(|it| TaskResult { value: (), state: it.into(), status, reason }),
                check.reason,
            )
        }
    };
    let (status, reason) = match &hit {
        Some(_) if run.verifies() => (Status::Ran, Reason::Verifying),
        Some(hit) => (hit.status, reason),
        None => (Status::Ran, reason),
    };
    let outcome = hit.map(|hit| hit.into_outcome(run, Duration::ZERO));
    Ok((Forecast { id: run.task.id().to_owned(), status, reason }, outcome))
}

/// The state that a restore from disk would leave, as far as can be told without reading blobs.
fn forecast_restore(run: &TaskRun, check: &mut Check) -> Result<Option<TaskState>> {
    let owner = run.owner();
    let store = owner.project.cache.store();
    let found = if check.may_use_store() { lookup::find(run, check, None) } else { Ok(None) };
    // The outputs are scanned on a miss too, since a run would be refused for what the scan finds.
    let top_paths = match &found {
        Ok(Some(found)) => &found.top_paths,
        _ => &owner.task.outputs,
    };
    let earlier = check.earlier_outputs();
    let on_disk = OutputsOnDisk::scan(owner, top_paths, &earlier)?;
    let on_disk = FlatSnapshot::of(&on_disk.snapshot);
    let blobs = BlobCheck::read_only();
    let can_restore = |node: &OutputNode| match node.content {
        Content::File { blob, .. } => {
            outputs::is_in_place(node, &on_disk) || store.has(blob, &blobs)
        }
        _ => true,
    };
    match found {
        Ok(None) => Ok(None),
        Ok(Some(found)) if found.entry.nodes().iter().all(can_restore) => {
            Ok(Some(lookup::state_after_restore(owner.task, check, found, Default::default())))
        }
        _ => {
            check.reason = Reason::EntryDamaged;
            Ok(None)
        }
    }
}
