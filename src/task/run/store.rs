//! Storing the result of a task's work under its key.

use super::deferred::{self, Unchecked};
use super::sharing;
use super::task_run::TaskRun;
use super::up_to_date::Check;
use crate::error::Result;
use crate::platform;
use crate::store::lock::Sharing;
use crate::task::define::{CacheLevel, Project};
use crate::task::paths;
use crate::task::report::{FirstFew, Reason};
use crate::task::stamps::StampedInputs;
use crate::task::storage::entry::{Label, OutputNode};
use crate::task::storage::{DiskStore, Ending, Entry, ExistingBlobs, Hash, ReadLists, TaskState};
use crate::tracked_fs::depfile;
use crate::tracked_fs::reads::Trace;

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
    let cache = &project.cache;
    let owner = run.owner();
    let is_off = run.task.level == CacheLevel::Off;
    let is_reproducible = run.task.declared.is_reproducible;
    // With caching off, the key matters only if it is to serve as the output hash.
    if is_off && is_reproducible {
        return None;
    }
    // Another checkout or machine may be waiting for the result.
    let is_deferred = session.is_for_plan()
        && is_reproducible
        && !cache.shares_store()
        && cache.remote_for(task.level).is_none()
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
    if is_deferred {
        let key = check.key;
        let store = move |project: &Project, state: &TaskState| {
            store(project, (&key, &ReadLists::default()), state, nodes.clone(), existing, |_, _| ())
        };
        let dependencies = run.dependencies().cloned().collect();
        return Some(Unchecked { state: state.clone(), dependencies, store: Box::new(store) });
    }
    // The outputs in place are this key's even if the store cannot be written.
    state.header.ending = Ending::Cached;
    let publish = |key: &Hash, entry: &Entry| {
        if sharing::is_shared(cache, task, state) {
            sharing::publish(cache, task, key, entry);
        }
    };
    if let Err(error) =
        store(project, (&check.key, &check.remote_lists), state, nodes, existing, publish)
    {
        owner.warn(format_args!("the result is not cached: {error}"));
    }
    None
}

/// Describes the inputs or dependencies' outputs that changed during the work that left `state`, if
/// any.
///
/// The end of the work invalidated the run's stamps, so every file is statted afresh.
pub fn changed_during_work(run: &TaskRun, check: &Check, state: &TaskState) -> Option<String> {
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
    let mut changed = now.touched_since(&check.inputs);
    let unsure = state.discovered.without_one_answer();
    changed.extend(unsure.map(|query| paths::to_path_buf(query.path().unwrap_or(&query.name))));
    (!changed.is_empty()).then(|| FirstFew("input", &changed).to_string())
}

/// The key of the declared inputs, and the read lists that the remote store has under it.
pub type Declared<'a> = (&'a Hash, &'a ReadLists);

fn store(
    project: &Project,
    declared: Declared,
    state: &TaskState,
    nodes: Vec<OutputNode>,
    existing: ExistingBlobs,
    publish: impl Fn(&Hash, &Entry),
) -> Result<()> {
    let cache = &project.cache;
    let header = &state.header;
    let label = Label {
        id: header.id.clone(),
        key: header.key,
        cost: header.cost,
        messages: header.messages.clone(),
    };
    let entry = Entry::new(label, state.value.clone(), nodes)?;
    // The blobs are written first, so that a kill leaves no entry without them. Until the entry is
    // written nothing refers to them, and a collection would remove them.
    let _no_collection = cache.lock_if_writable(&cache.store().lock_path(), Sharing::Shared)??;
    cache.store().add_files(&entry, existing, |path, _| project.absolute(path))?;
    let lists = write_to_disk(cache.store(), declared, &entry, &state.discovered)?;
    publish(&header.key, &entry);
    if let Some(lists) = lists.filter(|_| cache.remote_for(CacheLevel::Shared).is_some()) {
        let (key, _) = declared;
        let lists = lists.shareable(project.normalizer().external_dirs());
        publish(key, &lists.to_entry(&header.id, key, header.cost)?);
    }
    Ok(())
}

/// Writes an entry whose blobs are in `store`. If its work discovered inputs, this also adds their
/// list to those under the declared key, and gives them all.
pub fn write_to_disk(
    store: &DiskStore,
    (key, remote_lists): Declared,
    entry: &Entry,
    discovered: &Trace,
) -> Result<Option<ReadLists>> {
    let label = &entry.label;
    store.write_entry(&label.key, entry)?;
    if discovered.is_empty() {
        return Ok(None);
    }
    let on_disk = store.read_entry(key).ok().flatten();
    let on_disk = on_disk.and_then(|entry| ReadLists::in_entry(&entry, key).ok().flatten());
    let mut lists = ReadLists::of(discovered.queries());
    // Publishing replaces the remote lists, so those are carried along, or other checkouts would
    // miss.
    lists.extend(remote_lists);
    lists.extend(&on_disk.unwrap_or_default());
    store.write_entry(key, &lists.to_entry(&label.id, key, label.cost)?)?;
    Ok(Some(lists))
}
