//! One run of one task, from the up-to-date check to the saved state.
//!
//! Start at [`bring_up_to_date`], which is the whole story. Each step has a file, and
//! `task_run.rs` holds what the steps are given and what they return.
//!
//! | step | file | helped by |
//! | --- | --- | --- |
//! | decide whether the task is up to date | `up_to_date.rs` | |
//! | find a stored result, and restore it | `lookup.rs` | `stores.rs` |
//! | run the work | `execute.rs` | `resume.rs`, `context.rs`, `work_fs.rs` |
//! | store the work's result, or compare it with a hit | `conclude.rs` | `stores.rs`, `deferred.rs` |
//! | save the task's state | `session.rs` | |
//!
//! `dry_run.rs` follows the first two steps without changing anything.

mod conclude;
mod context;
mod deferred;
mod dry_run;
mod execute;
mod lookup;
mod resume;
mod session;
mod stores;
mod task_run;
mod up_to_date;
mod work_fs;

pub use context::Context;
pub use dry_run::forecast;
pub use lookup::prefetch;
pub use session::Session;
pub use task_run::{GraphAround, TaskRun};

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Serialize, de::DeserializeOwned};

use crate::error::{Error, Result};
use crate::store::disk;
use crate::store::lock::Lock;
use crate::store::log::Maps;
use crate::task::define::{CheckedTask, FileInputs, Project, Task, TaskCache};
use crate::task::report::{Event, Outcome, Reason, Status};
use crate::task::storage::{UnsavedRun, WorkerLock};
use crate::task::{outputs, upkeep};
use crate::tracked_fs::reads::ReadLog;
use crate::value;
use task_run::TaskResult;
use up_to_date::{Check, Stale};

impl Task {
    /// Returns the cached result for these inputs and restores its files, or else runs `work`.
    ///
    /// A failed run is never cached, nor is a run whose inputs changed while it ran. If two threads
    /// or processes run one task, the second waits and then gets a hit. An up-to-date task costs
    /// a stat for each input and output, and a search of this checkout's state log.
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
        let refusal = Event::Failed { id: &self.id, duration: Duration::ZERO };
        let task = CheckedTask::new(self, &project).inspect_err(|_| cache.emit(&refusal))?;
        let session = Session::for_task(&project);
        let run = TaskRun::alone(&project, &task, &session);
        let outcome = run_task(&run, None, work);
        if let Some(outer) = ReadLog::enclosing() {
            work_fs::pass_outward(&outer, &run, outcome.as_ref().ok().map(|it| &*it.details.state));
        }
        // A task that was refused leaves no trace, not even of the inputs that it stamped.
        if outcome.is_ok() || session.has_saved() {
            session.finish();
        }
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
///
/// Only a run that holds a plan's reservation may give a `worker`.
pub fn run_task<T, E>(
    run: &TaskRun,
    worker: Option<&WorkerLock>,
    work: impl FnOnce(&Context) -> Result<T, E>,
) -> Result<Outcome<T>, E>
where
    T: Serialize + DeserializeOwned,
    E: From<Error>,
{
    report(run, Instant::now(), || bring_up_to_date(run, worker, work))
}

/// As [`run_task`], if the task is up to date. Otherwise it does nothing.
pub fn skip_if_up_to_date<T>(run: &TaskRun) -> Option<Result<Outcome<T>>>
where
    T: Serialize + DeserializeOwned,
{
    let began = Instant::now();
    let hit = reuse(run, &run.session.maps_for(run.task.id())).ok()?;
    Some(report(run, began, || hit))
}

/// A task that is to be verified counts as stale, since its work must run.
fn reuse<T>(run: &TaskRun, maps: &Arc<Maps>) -> Result<Result<TaskResult<T>>, Stale>
where
    T: Serialize + DeserializeOwned,
{
    let hit = up_to_date::reuse_last_run(run, maps, |bytes| value::decode_exact(bytes).ok())?;
    if run.verifies() { Err(Reason::Verifying.into()) } else { Ok(hit) }
}

fn report<T, E: From<Error>>(
    run: &TaskRun,
    began: Instant,
    get_result: impl FnOnce() -> Result<TaskResult<T>, E>,
) -> Result<Outcome<T>, E> {
    let cache = &run.project.cache;
    let mut failure = FailureReporter { run, began, is_armed: true };
    let result = get_result()?;
    run.graph.check_outputs(&result.state)?;
    failure.is_armed = false;
    if result.status == Status::UpToDate {
        run.session.note_use(run.task.id(), &result.state);
    }

    let outcome = result.into_outcome(run, failure.began.elapsed());
    if outcome.status().is_hit() {
        for text in outcome.messages() {
            cache.emit(&Event::Message { id: outcome.id(), text, replayed: true });
        }
    }
    if !cache.0.observers.is_empty() {
        cache.emit(&Event::Finished(&outcome.with_value(())));
    }
    Ok(outcome)
}

/// Gives the task's result from the cheapest source: the outputs in place, a store, or the work.
///
/// Locks are always acquired in one order, so that no two runs deadlock: the task's, then the
/// key's, then the store's (inside the lookup and the storing), then the trash's. The
/// log's lock is held only while the log is written.
fn bring_up_to_date<T, E>(
    run: &TaskRun,
    worker: Option<&WorkerLock>,
    work: impl FnOnce(&Context) -> Result<T, E>,
) -> Result<TaskResult<T>, E>
where
    T: Serialize + DeserializeOwned,
    E: From<Error>,
{
    let TaskRun { project, task, session, .. } = *run;
    let cache = &project.cache;
    let check_rules = |check: &Check| {
        run.graph.check_reads(&check.inputs.stamped.symlinks(), &[])?;
        outputs::check_task(project, task, &check.recorded(), &check.inputs.snapshot)
    };
    if session.deferred.has_any(run.dependencies()) {
        session.store_deferred();
    }

    // An up-to-date task changes no output, so it need not wait for the task's lock.
    let mut maps = session.maps_for(task.id());
    let mut check = match Check::by_partial_scan(run, &maps) {
        Some(miss) => miss,
        None => match reuse(run, &maps) {
            Ok(hit) => return Ok(hit?),
            Err(stale) => Check::new(run, &maps, stale)?,
        },
    };

    // Locking creates files, and a refused task should leave none, so the rules come first. If the
    // task is locked, another run may be writing the outputs, and they cannot be judged yet.
    let (id, states) = (task.id(), cache.states());
    let is_locked = || disk::exists(&check.files.lock_path()) || !states.workers_at(id).is_empty();
    let worker = match check_rules(&check) {
        Ok(()) => worker,
        Err(_) if is_locked() || check.is_outdated(run) => None,
        Err(refusal) => return Err(refusal.into()),
    };
    let unsaved = UnsavedRun::new(id, &task.outputs, &task.areas);
    let lent = worker.and_then(|worker| worker.lend(states, &unsaved));
    let worker = worker.filter(|_| lent.is_some());
    let lock = lent.map_or_else(|| cache.lock_task(id), |lock| Ok(Ok(lock)))?;
    cache.warn_of_no_locks();

    // Another thread or process may have run the task while this one waited for the lock.
    let is_outdated = check.is_outdated(run);
    if is_outdated {
        session.table.invalidate();
        maps = Cow::Owned(states.maps_for(id));
        check = match reuse(run, &maps) {
            Ok(hit) => return Ok(hit?),
            Err(stale) => Check::new(run, &maps, stale)?,
        };
    }

    // The rules depend on symlinks, which may have changed during either wait.
    let key_lock = lookup::lock_key(cache, &check)?;
    if worker.is_none() || is_outdated || key_lock.is_some() {
        check_rules(&check)?;
        lock.iter().for_each(|lock| _ = unsaved.note_in(lock));
    }
    session.prepare_store();
    FileInputs::warn_of_unmatched_globs(&task.declared, project, &check.inputs.snapshot);
    check.last.state.iter().for_each(|last| session.retire(&maps, last));

    let result = restore_or_execute(run, check, &lock, work);
    worker.zip(lock.ok()).into_iter().for_each(|(worker, lock)| worker.take_back(lock));
    result
}

fn restore_or_execute<T: Serialize + DeserializeOwned, E: From<Error>>(
    run: &TaskRun,
    mut check: Check,
    lock: &Result<Lock>,
    work: impl FnOnce(&Context) -> Result<T, E>,
) -> Result<TaskResult<T>, E> {
    if let Some(hit) = lookup::restore_stored_result(run, &mut check)? {
        // Before a verification too, or a kill would leave restored outputs that no run recorded.
        run.session.save(&hit.state, lock);
        if !run.verifies() {
            run.graph.check_reads(&check.inputs.stamped.symlinks(), &hit.state.discovered)?;
            return Ok(hit);
        }
        check.start_verifying(&hit.state);
    }
    execute::execute(run, check, lock, work)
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
