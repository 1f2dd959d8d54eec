//! One run of one task, from the up-to-date check to the saved state.
//!
//! Start at [`bring_up_to_date`], which is the whole story. Each step has a file, and
//! `task_run.rs` holds what the steps are given and what they return.
//!
//! | step | file | helped by |
//! | --- | --- | --- |
//! | decide whether the task is up to date | `up_to_date.rs` | `last_run.rs`, `stamp_inputs.rs`, `partial_scan.rs`, `discovery.rs` |
//! | find a stored result, and restore it | `lookup.rs` | `discovery.rs`, `sharing.rs` |
//! | run the work | `execute.rs` | `resume.rs`, `context.rs`, `work_fs.rs` |
//! | store the work's result, or compare it with a hit | `store.rs`, `verify.rs` | `stamp_inputs.rs`, `sharing.rs` |
//! | save the task's state | `last_run.rs` | |
//!
//! `dry_run.rs` follows the first two steps without changing anything.

mod context;
mod discovery;
mod dry_run;
mod execute;
mod last_run;
mod lookup;
mod partial_scan;
mod resume;
mod sharing;
mod stamp_inputs;
mod store;
mod task_run;
mod up_to_date;
mod verify;
mod work_fs;

pub use context::Context;
#[cfg(feature = "watch")]
pub use discovery::still_holds;
pub use dry_run::forecast;
pub use task_run::TaskRun;

use std::time::Instant;

use serde::{Serialize, de::DeserializeOwned};

use crate::error::{Error, Result};
use crate::task::define::{CheckedTask, Project, Task, TaskCache};
use crate::task::report::{Event, Outcome, Status};
use crate::task::{outputs, upkeep};
use lookup::KeyLock;
use task_run::TaskResult;
use up_to_date::Check;

impl Task {
    /// Returns the cached result for these inputs and restores its files, or else runs `work`.
    ///
    /// A failed run is never cached, nor is a run whose inputs changed while it ran. If two threads
    /// or processes run one task, the second waits and then gets a hit. An up-to-date task costs
    /// one small read, and a stat for each input and output.
    ///
    /// If the work deletes an input, as `gzip` does, the outputs may be all that is left of that
    /// file. The run is not cached, and the next one would clear them, so restamp copies them to
    /// the trash and warns.
    ///
    /// # Errors
    /// The closure's own, or an input or output that cannot be read or replaced. A cache that
    /// cannot be written is only a warning. [`ErrorKind::Task`](crate::ErrorKind::Task) is for:
    /// - an output that is the root, lies outside it, or holds the cache or `.git`;
    /// - inputs that include the task's own outputs;
    /// - a declared output that the work did not create.
    pub fn run<T, E>(
        &self,
        cache: &TaskCache,
        work: impl FnOnce(&Context) -> Result<T, E>,
    ) -> Result<Outcome<T>, E>
    where
        T: Serialize + DeserializeOwned,
        E: From<Error>,
    {
        let project = Project::new(cache)?;
        let task =
            CheckedTask::new(self, &project).inspect_err(|_| cache.report_refusal(&self.id))?;
        let outcome = run_task(&TaskRun::alone(&project, &task), work);
        if !outcome.as_ref().is_ok_and(|outcome| outcome.status() == Status::UpToDate) {
            cache.flush();
        }
        // A hit uploads nothing, so it must not wait for the uploads of other threads.
        if outcome.as_ref().is_ok_and(|outcome| !outcome.status().is_hit()) {
            cache.finish_sharing();
        }
        upkeep::collect_if_due(cache);
        outcome
    }
}

/// Brings a task up to date, and sends the observers exactly one `Finished` or `Failed`.
pub fn run_task<T, E>(
    run: &TaskRun,
    work: impl FnOnce(&Context) -> Result<T, E>,
) -> Result<Outcome<T>, E>
where
    T: Serialize + DeserializeOwned,
    E: From<Error>,
{
    let cache = &run.project.cache;
    let mut failure = FailureReporter { run, began: Instant::now(), is_armed: true };
    let result = bring_up_to_date(run, work)?;
    if result.status.is_hit() {
        (run.check_reads)(&result.state.inputs, &result.state.discovered.trace)?;
    }
    (run.check_outputs)(&result.state.outputs)?;
    failure.is_armed = false;

    let outcome = result.into_outcome(run, failure.began.elapsed());
    if outcome.status().is_hit() {
        for text in outcome.messages() {
            cache.emit(&Event::Message { id: outcome.id(), text, replayed: true });
        }
    }
    cache.emit(&Event::Finished(&outcome.with_value(())));
    Ok(outcome)
}

/// Gives the task's result from the cheapest source: the outputs in place, a store, or the work.
///
/// Locks are always acquired in one order, so that no two runs deadlock: the task's, then the
/// key's, then the store's (inside the lookup and the storing), then the trash's.
fn bring_up_to_date<T, E>(
    run: &TaskRun,
    work: impl FnOnce(&Context) -> Result<T, E>,
) -> Result<TaskResult<T>, E>
where
    T: Serialize + DeserializeOwned,
    E: From<Error>,
{
    let TaskRun { project, task, .. } = *run;
    let cache = &project.cache;
    let check_rules = |check: &Check| {
        (run.check_reads)(&check.inputs, &[])?;
        outputs::check_task(project, task, &check.recorded(), &check.inputs)
    };
    let reuse = |check: &mut Check, lock| {
        if run.verifies() { None } else { check.reuse_last_run(cache, lock) }
    };

    // An up-to-date task changes no output, so it need not wait for the task's lock.
    let mut check = Check::new(run)?;
    if let Some(result) = reuse(&mut check, None) {
        return Ok(result);
    }

    // Locking creates files, and a refused task should leave none, so the rules come first. If the
    // lock file exists, another run may be writing the outputs, and they cannot be judged yet.
    if !check.files.has_lock_file() {
        check_rules(&check)?;
    }
    let lock = cache.lock_task(&check.files, run.cancel)?;

    // Another thread or process may have run the task while this one waited for the lock.
    if check.is_outdated(task) {
        check = Check::new(run)?;
        if let Some(result) = reuse(&mut check, lock.as_ref().ok()) {
            return Ok(result);
        }
    }

    // The rules depend on symlinks, which may have changed during either wait.
    let _key_lock = KeyLock::acquire(cache, &check, run.cancel)?;
    check_rules(&check)?;
    task.warn_of_unmatched_globs(project, &check.inputs);

    let hit = match check.reuse_last_run(cache, lock.as_ref().ok()) {
        None => lookup::restore_stored_result(run.owner(), &mut check)?,
        up_to_date => up_to_date,
    };
    let result = match hit {
        Some(hit) if run.verifies() => {
            // The state is saved first, or a kill would leave restored outputs that no run recorded.
            last_run::save(cache, &hit.state, &lock);
            check.start_verifying(&hit.state);
            execute::execute(run, check, &lock, work)?
        }
        Some(hit) => hit,
        None => execute::execute(run, check, &lock, work)?,
    };
    last_run::save(cache, &result.state, &lock);
    Ok(result)
}

/// Sends `Failed` when it is dropped armed, which covers an error and a panic alike.
struct FailureReporter<'a> {
    run: &'a TaskRun<'a>,
    began: Instant,
    is_armed: bool,
}

impl Drop for FailureReporter<'_> {
    fn drop(&mut self) {
        if self.is_armed {
            let TaskRun { project, task, .. } = self.run;
            project.cache.emit(&Event::Failed { id: task.id(), duration: self.began.elapsed() });
        }
    }
}
