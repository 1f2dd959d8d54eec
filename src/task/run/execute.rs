//! Running a task's work: clear the outputs, call the closure, capture what it made, store that.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Mutex;
use std::time::Instant;

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use super::conclude;
use super::context::Context;
use super::resume::{self, Start};
use super::task_run::{TaskResult, TaskRun};
use super::up_to_date::Check;
use super::work_fs::WorkFs;
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::threads;
use crate::stamp::Snapshot;
use crate::store::lock::Lock;
use crate::task::outputs::{self, OutputsOnDisk};
use crate::task::paths;
use crate::task::report::{Event, Reason, Status};
use crate::task::storage::{Ending, StateHeader, TaskState, entry};
use crate::value::{self, Digest};

/// Runs `work`, and stores its result if that is sound.
///
/// It saves the state, under `lock`. After an error or a panic it then passes the failure on.
pub fn execute<T: Serialize + DeserializeOwned, E: From<Error>>(
    run: &TaskRun,
    check: Check,
    lock: &Result<Lock>,
    work: impl FnOnce(&Context) -> Result<T, E>,
) -> Result<TaskResult<T>, E> {
    let owner = run.owner();
    let id = run.task.id();
    // Clearing the outputs may fail halfway, so it counts as a write either way.
    let prepared = WorkFs::new(run, &check, || prepare(run, &check));
    let (work_fs, start) = prepared.inspect_err(|_| run.session.table.invalidate())?;
    let messages = Mutex::default();
    let context = Context {
        owner,
        check: &check,
        root: run.project.root_for_work(),
        start: &start,
        fs: &work_fs.fs,
        messages: &messages,
    };

    let key = Digest::blake3(check.inputs.key);
    run.project.cache.emit(&Event::Started { id, key, reason: &check.reason });
    let began = Instant::now();
    let returned = panic::catch_unwind(AssertUnwindSafe(|| work_fs.fs.enclose(|| work(&context))));
    let cost = began.elapsed();
    run.session.table.invalidate();
    let has_work_succeeded = matches!(returned, Ok(Ok(_)));

    // If failed work wrote a file in an area without naming it, the next run must not resume. It
    // would trash that file as the user's, while the task's trackers still report it as up to date.
    // Nor may it after work that stopped early, whose trackers would take a part for the whole.
    let is_partial = has_work_succeeded && run.graph.may_have_stopped_early();
    let is_resumable = run.task.declared.is_incremental
        && start.private_cache(&run.project.cache, &check.files).1
        && !is_partial
        && (has_work_succeeded || !work_fs.areas().is_some_and(|it| it.has_unnamed_writes()));
    let messages = std::mem::take(&mut *threads::lock(&messages));
    let named = work_fs.areas().map(|areas| areas.named()).unwrap_or_default();
    let top_paths = paths::outermost(run.task.outputs.iter().chain(named.iter()));
    // Work that resumes may skip reads that its outputs still depend on. Work that fails may stop
    // before them, and a watch must go on following them.
    let carries_reads =
        start.is_resumed() || (!has_work_succeeded && resume::may_carry(run, &check));
    let carried = if carries_reads { &check.last.discovered[..] } else { &[] };
    let discovered = work_fs.finish(run, &check, &top_paths, carried);
    let resume_hash = start.resume_hash(run, &check, &discovered).filter(|_| is_resumable);
    let mut state = check.new_state(id, discovered);
    state.header = StateHeader { cost, messages, resume_hash, ..state.header };

    let mut unchecked = None;
    let finished = returned.map(|returned| {
        // A read of what another task has not written yet may be why the work failed, so it comes
        // first.
        run.graph.check_reads(&check.inputs.stamped.symlinks(), &state.discovered)?;
        let value = returned?;
        state.value = encode(id, &value)?;
        let captured = outputs::capture(owner, &top_paths, &start.kept, &check.inputs.snapshot);
        // Capturing may delete outputs and rewrite symlinks.
        run.session.table.invalidate();
        let captured = captured?;
        state.outputs = captured.snapshot;
        state.header.output_hash = entry::output_hash(&state.value, &captured.nodes);
        match check.last.state.as_ref().filter(|_| check.reason == Reason::Verifying) {
            _ if is_partial => {
                owner.warn(format_args!("the result is not cached: the run was cancelled"))
            }
            Some(hit) => conclude::verify(run, &check, hit, &mut state, &value)?,
            None => unchecked = conclude::store_if_sound(run, &mut state, captured.nodes, &check),
        }
        if state.header.ending != Ending::Cached && unchecked.is_none() {
            outputs::back_up_if_input_is_gone(owner, &check.inputs.snapshot, &state.outputs);
        }
        Ok::<_, E>(value)
    });

    if !matches!(finished, Ok(Ok(_))) {
        // If the work succeeded and its result was refused, as for a missing output, the next run
        // must not resume. Its trackers would find nothing to redo, and it would be refused again.
        state.header.resume_hash.take_if(|_| has_work_succeeded);
        if let Some(left) = outputs::capture_after_failure(owner, &top_paths, &start.kept) {
            save_failure(run, &check, state.clone(), left, lock);
        }
    }
    let value = finished.unwrap_or_else(|panic| panic::resume_unwind(panic))?;
    let state = run.session.save(&state, lock).unwrap_or_else(|| state.into());
    unchecked.into_iter().for_each(|result| run.session.defer(result));
    Ok(TaskResult { value, state, status: Status::Ran, reason: check.reason })
}

/// Clears the outputs, unless an incremental task can resume from them.
fn prepare(run: &TaskRun, check: &Check) -> Result<Start> {
    let owner = run.owner();
    let earlier = check.earlier_outputs();
    let on_disk = OutputsOnDisk::scan(owner, &run.task.outputs, &earlier)?;
    let start = match Start::resumed(run, check, &on_disk.snapshot) {
        Some(start) => {
            on_disk.unlock_directories(owner);
            start
        }
        None => {
            on_disk.clear(owner, &[], &check.inputs.snapshot)?;
            Start::default()
        }
    };
    outputs::create_declared_dirs(owner)?;
    Ok(start)
}

fn encode(id: &str, value: &impl Serialize) -> Result<Bytes> {
    value::encode(value).map(Bytes::from).map_err(|cause| {
        let message = format_args!("cannot store the value of the task `{id}`: {cause}");
        Error::new(ErrorKind::Value, message)
    })
}

/// Records the files that a failed run `left`, so that the next run deletes them as the task's own
/// and does not trash them as the user's.
fn save_failure(
    run: &TaskRun,
    check: &Check,
    mut state: TaskState,
    left: Snapshot,
    lock: &Result<Lock>,
) {
    outputs::back_up_if_input_is_gone(run.owner(), &check.inputs.snapshot, &left);
    state.outputs = left;
    state.value = Bytes::new();
    state.header.ending = Ending::Failed;
    // A cleaned task uses no stored result until its work has succeeded.
    state.header.is_cleaned = check.last.state.as_ref().is_some_and(|last| last.header.is_cleaned);
    run.session.save(&state, lock);
}
