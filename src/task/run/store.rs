//! Storing the result of a task's work under its key.

use super::task_run::TaskRun;
use super::{sharing, stamp_inputs};
use crate::error::Result;
use crate::store::lock::Sharing;
use crate::task::define::CacheLevel;
use crate::task::outputs::Owner;
use crate::task::report::Reason;
use crate::task::storage::entry::{Label, OutputNode};
use crate::task::storage::{Ending, Entry, ExistingBlobs, TaskState};

/// Marks `state` as cached and stores it, unless caching is off or an input changed during the
/// work. In that case the key may not describe what the work read, and the result would be stale.
pub fn store_if_sound(
    run: &TaskRun,
    state: &mut TaskState,
    nodes: Vec<OutputNode>,
    reason: &Reason,
) {
    let owner = run.owner();
    let is_off = run.task.level == CacheLevel::Off;
    let is_reproducible = run.task.declared.is_reproducible;
    // With caching off, the key matters only if it is to serve as the output hash.
    if is_off && is_reproducible {
        return;
    }
    if let Some(changed) = stamp_inputs::changed_during_work(run, &state.inputs) {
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
    let existing = match reason {
        Reason::EntryDamaged | Reason::Forced | Reason::Cleaned => ExistingBlobs::Replace,
        _ => ExistingBlobs::Keep,
    };
    if let Err(error) = store(owner, state, nodes, existing) {
        owner.warn(format_args!("the result is not cached: {error}"));
    }
}

fn store(
    Owner { project, task, .. }: Owner,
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
    cache.store().write_entry(&header.key, &entry)?;
    sharing::publish(cache, task, &entry);
    Ok(())
}
