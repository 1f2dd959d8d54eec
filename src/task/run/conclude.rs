//! What becomes of the work's result: it is stored if its inputs held still, or else compared with
//! a stored one, to catch a wrong hit.

use serde::{Serialize, de::DeserializeOwned};

use super::deferred::{self, Unchecked};
use super::stores::NewResult;
use super::task_run::TaskRun;
use super::up_to_date::Check;
use crate::error::{Error, ErrorKind, Result};
use crate::platform;
use crate::task::define::CacheLevel;
use crate::task::report::{FirstFew, Reason};
use crate::task::stamps::StampedInputs;
use crate::task::storage::entry::OutputNode;
use crate::task::storage::{Ending, ExistingBlobs, TaskState};
use crate::task::{paths, snapshots};
use crate::tracked_fs::depfile;
use crate::value;

/// Marks `state` as cached and stores it, unless caching is off or an input changed during the
/// work. In that case the key may not describe what the work read, and the result would be stale.
///
/// If the check of the dependencies is left for later, this gives what must then be stored.
pub fn store_if_sound(
    run: &TaskRun,
    state: &mut TaskState,
    nodes: Vec<OutputNode>,
    check: &Check,
) -> Option<Unchecked> {
    let TaskRun { project, task, session, .. } = *run;
    let owner = run.owner();
    let is_off = task.level == CacheLevel::Off;
    let is_reproducible = task.declared.is_reproducible;
    // With caching off, the key matters only if it is to serve as the output hash.
    if is_off && is_reproducible {
        return None;
    }
    // Another checkout or machine may be waiting for the result.
    let is_deferred = session.is_for_plan()
        && is_reproducible
        && !project.cache.shares_store()
        && run.remote().is_none()
        && deferred::is_worth_deferring(run.dependencies(), state.header.cost);
    if let Some(gap) = state.discovered.iter().find(|seen| seen.is_gap()) {
        let (name, absent) = (platform::as_path(&gap.query.name).display(), depfile::ABSENT);
        let cause = format_args!("either it cannot be read, or a depfile lists it as {absent}");
        owner.warn(format_args!("the result is not cached because of {name}: {cause}"));
        return None;
    }
    let changed = if is_deferred { changed_inputs } else { changed_during_work };
    if let Some(changed) = changed(run, check, state) {
        owner.warn(format_args!("the result is not cached: {changed} changed while the task ran"));
        return None;
    }
    if !is_reproducible {
        state.header.output_hash = state.header.key;
    }
    if is_off {
        return None;
    }
    let existing = match check.reason {
        Reason::EntryDamaged | Reason::Forced | Reason::Cleaned => ExistingBlobs::Replace,
        _ => ExistingBlobs::Keep,
    };
    let result = NewResult { nodes, existing, remote_lists: check.remote_lists.clone() };
    if is_deferred {
        let dependencies = run.dependencies().cloned().collect();
        return Some(Unchecked { state: state.clone(), dependencies, result });
    }
    // The outputs in place are this key's even if the store cannot be written.
    state.header.ending = Ending::Cached;
    if let Err(error) = result.store(project, state, run.remote()) {
        owner.warn(format_args!("the result is not cached: {error}"));
    }
    None
}

/// Describes the inputs or dependencies' outputs that changed during the work that left `state`, if
/// any.
///
/// The end of the work invalidated the run's stamps, so every file is statted afresh.
fn changed_during_work(run: &TaskRun, check: &Check, state: &TaskState) -> Option<String> {
    changed_inputs(run, check, state).or_else(|| {
        let has_changed = |outcome: &&_| deferred::have_outputs_changed(run.project, outcome);
        Some(format!("the outputs of `{}`", run.dependencies().find(has_changed)?.id()))
    })
}

fn changed_inputs(run: &TaskRun, check: &Check, state: &TaskState) -> Option<String> {
    let TaskRun { project, task, session, .. } = run;
    if project.is_root_switched() {
        return Some("a symlink on the way to the project's root".into());
    }
    let Ok(now) = StampedInputs::new(&session.table, &task.inputs) else {
        return Some("its inputs".into());
    };
    let mut changed = now.touched_since(&check.inputs.snapshot);
    let unsure = state.discovered.without_one_answer();
    changed.extend(unsure.map(|query| paths::to_path_buf(query.path().unwrap_or(&query.name))));
    (!changed.is_empty()).then(|| FirstFew("input", &changed).to_string())
}

/// Fails unless the `fresh` run, whose work returned `value`, made what the `hit` holds. If it did,
/// `fresh` becomes that hit, with the stamps of the new files. Nothing is stored.
pub fn verify<T: Serialize + DeserializeOwned>(
    run: &TaskRun,
    check: &Check,
    hit: &TaskState,
    fresh: &mut TaskState,
    value: &T,
) -> Result<()> {
    if let Some(changed) = changed_during_work(run, check, fresh) {
        run.owner()
            .warn(format_args!("the result is not verified: {changed} changed while the task ran"));
        return Ok(());
    }
    let paths = snapshots::differences(&hit.outputs, &fresh.outputs);
    let mut differing = Vec::new();
    if hit.value != fresh.value && !is_same_value(hit, value) {
        differing.push("the value".to_owned());
    }
    if !paths.is_empty() {
        differing.push(FirstFew("output", &paths).to_string());
    }
    if !differing.is_empty() {
        let message = format_args!(
            "the cached result of the task `{}` differs from a new run in {}: the work reads \
             something that is not in its key, or is not reproducible",
            hit.header.id,
            differing.join(" and ")
        );
        return Err(Error::new(ErrorKind::Mismatch, message).about(paths.first()));
    }
    fresh.value = hit.value.clone();
    fresh.header.output_hash = hit.header.output_hash;
    fresh.header.ending = Ending::Cached;
    Ok(())
}

/// Two encodings of one value differ if it holds a hash map. A key's digest ignores that order.
fn is_same_value<T: Serialize + DeserializeOwned>(stored: &TaskState, value: &T) -> bool {
    let digest = |value: &T| value::key_digest(value).ok();
    let stored = value::decode::<T>(&stored.value).ok().as_ref().and_then(digest);
    stored.is_some() && stored == digest(value)
}
