//! Storing the result of a task's work under its key.

use super::sharing;
use super::task_run::TaskRun;
use super::up_to_date::Check;
use crate::error::Result;
use crate::parallel::threads;
use crate::stamp::Scanner;
use crate::store::lock::Sharing;
use crate::task::define::{CacheLevel, Project};
use crate::task::outputs::Owner;
use crate::task::report::{FirstFew, Outcome, Reason};
use crate::task::stamps::{StampedInputs, discovery};
use crate::task::storage::entry::{Label, OutputNode};
use crate::task::storage::{
    Discovered, DiskStore, Ending, Entry, ExistingBlobs, ReadLists, TaskState,
};

/// Marks `state` as cached and stores it, unless caching is off or an input changed during the
/// work. In that case the key may not describe what the work read, and the result would be stale.
pub fn store_if_sound(run: &TaskRun, state: &mut TaskState, nodes: Vec<OutputNode>, check: &Check) {
    let owner = run.owner();
    let is_off = run.task.level == CacheLevel::Off;
    let is_reproducible = run.task.declared.is_reproducible;
    // With caching off, the key matters only if it is to serve as the output hash.
    if is_off && is_reproducible {
        return;
    }
    if let Some(changed) = changed_during_work(run, check, state) {
        owner.warn(format_args!("the result is not cached: {changed} changed while the task ran"));
        return;
    }
    if !is_reproducible {
        state.header.output_hash = state.header.key;
    }
    if is_off {
        return;
    }
    // The outputs in place are this key's even if the store cannot be written.
    state.header.ending = Ending::Cached;
    let existing = match check.reason {
        Reason::EntryDamaged | Reason::Forced | Reason::Cleaned => ExistingBlobs::Replace,
        _ => ExistingBlobs::Keep,
    };
    if let Err(error) = store(owner, check, state, nodes, existing) {
        owner.warn(format_args!("the result is not cached: {error}"));
    }
}

/// Describes the inputs or dependencies' outputs that changed during the work that left `state`, if any.
///
/// The end of the work invalidated the run's stamps, so every file is statted afresh.
pub fn changed_during_work(run: &TaskRun, check: &Check, state: &TaskState) -> Option<String> {
    let TaskRun { project, task, session, .. } = run;
    if project.is_root_switched() {
        return Some("a symlink on the way to the project's root".into());
    }
    let Ok(now) = StampedInputs::new(&session.table, &task.inputs) else {
        return Some("its inputs".into());
    };
    let mut changed = now.touched_since(&check.inputs);
    changed.extend(discovery::without_one_answer(&state.discovered));
    if !changed.is_empty() {
        return Some(FirstFew("input", &changed).to_string());
    }
    let dependency = run.dependencies().find(|outcome| have_outputs_changed(project, outcome))?;
    Some(format!("the outputs of `{}`", dependency.id()))
}

fn have_outputs_changed(project: &Project, dependency: &Outcome) -> bool {
    let details = &dependency.details;
    let mut rechecked = threads::lock(&details.rechecked);
    let last = rechecked.as_deref().unwrap_or(&details.state.outputs);
    let scanner = Scanner { base: &details.root, ..project.output_scanner() };
    match scanner.scan(&last.listed.paths, Some(last)) {
        // The new stamps are kept only if no stat changed. Every dependent task must see a change
        // for itself, since each may have been reading the file at the time.
        Ok(scan) if scan.touched.is_empty() => *rechecked = Some(scan.snapshot.into()),
        _ => return true,
    }
    false
}

fn store(
    Owner { project, task, .. }: Owner,
    check: &Check,
    state: &TaskState,
    nodes: Vec<OutputNode>,
    existing: ExistingBlobs,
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
    let lists = write_to_disk(cache.store(), check, &entry, &state.discovered)?;
    if sharing::is_shared(cache, task, state) {
        sharing::publish(cache, task, &header.key, &entry);
        if let Some(lists) = lists {
            let lists = lists.shareable().to_entry(&header.id, &check.key, header.cost)?;
            sharing::publish(cache, task, &check.key, &lists);
        }
    }
    Ok(())
}

/// Writes an entry whose blobs are in `store`. If its work discovered inputs, this also adds their
/// list to those under the declared key, and gives them all.
pub fn write_to_disk(
    store: &DiskStore,
    check: &Check,
    entry: &Entry,
    discovered: &Discovered,
) -> Result<Option<ReadLists>> {
    let label = &entry.label;
    store.write_entry(&label.key, entry)?;
    if discovered.is_empty() {
        return Ok(None);
    }
    let on_disk = store.read_entry(&check.key).ok().flatten();
    let on_disk = on_disk.and_then(|entry| ReadLists::in_entry(&entry, &check.key).ok().flatten());
    let mut lists = ReadLists::of(discovered.queries());
    // Publishing replaces the remote lists, so those are carried along, or other checkouts would miss.
    lists.extend(&check.remote_lists);
    lists.extend(&on_disk.unwrap_or_default());
    store.write_entry(&check.key, &lists.to_entry(&label.id, &check.key, label.cost)?)?;
    Ok(Some(lists))
}
