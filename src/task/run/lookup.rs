//! Finding a stored result for a task's key, on disk and then in the remote store, and restoring
//! it.

use serde::{Serialize, de::DeserializeOwned};

use super::task_run::{TaskResult, TaskRun};
use super::up_to_date::Check;
use super::{sharing, store};
use crate::error::{Error, ErrorKind, Result};
use crate::stamp::{ByteList, Snapshot};
use crate::store::lock::{Lock, Sharing};
use crate::task::define::{CheckedTask, TaskCache};
use crate::task::outputs::{self, Owner, RestoreError};
use crate::task::paths;
use crate::task::report::{Reason, Status};
use crate::task::storage::{Ending, Entry, Hash, ReadLists, StateHeader, TaskState, entry};
use crate::tracked_fs::reads::{Trace, View};
use crate::value;

/// Restores the result that a store has under the check's key. `None` means that the work must run.
///
/// An entry that cannot be used is a miss with a warning, and the check's reason becomes
/// `EntryDamaged`. The caller holds the task's lock.
pub fn restore_stored_result<T: Serialize + DeserializeOwned>(
    run: &TaskRun,
    check: &mut Check,
) -> Result<Option<TaskResult<T>>> {
    if !check.may_use_store() {
        return Ok(None);
    }
    let owner = run.owner();
    let cache = &owner.project.cache;
    // A plain miss needs no lock.
    if cache.remote_for(run.task.level).is_none() && !cache.store().has_entry(&check.key) {
        return Ok(None);
    }
    // A collection must not remove blobs between the reading of an entry and their copying.
    let _no_collection = cache.lock_if_writable(&cache.store().lock_path(), Sharing::Shared)?;

    if let Some(found) = find_on_disk(run, check).transpose() {
        let found = found.map_err(RestoreError::Entry);
        let restored = found.and_then(|found| restore(run, check, found, Status::Restored));
        if let Some(result) = miss_if_damaged(owner, check, restored)? {
            return Ok(Some(result));
        }
    }

    let Some(found) = find_remotely(run, check).transpose() else { return Ok(None) };
    let found = found.map_err(RestoreError::Entry);
    let restored = found.and_then(|found| restore(run, check, found, Status::Downloaded));
    miss_if_damaged(owner, check, restored)
}

/// An entry that stands under the key of the present inputs. It has not been checked yet.
pub struct FoundEntry {
    pub entry: Entry,
    discovered: Trace,
}

pub fn find_on_disk(run: &TaskRun, check: &Check) -> Result<Option<FoundEntry>> {
    let read = |key: &Hash| run.project.cache.store().read_entry(key);
    let Some(entry) = read(&check.key)? else { return Ok(None) };
    match ReadLists::in_entry(&entry, &check.key)? {
        Some(lists) => find_by_lists(run, check, &lists, read),
        None => Ok(Some(FoundEntry { entry, discovered: Trace::default() })),
    }
}

fn find_remotely(run: &TaskRun, check: &mut Check) -> Result<Option<FoundEntry>> {
    let TaskRun { project, task, .. } = run;
    let last = check.last_state().filter(|last| last.header.ending == Ending::Cached);
    let cost = last.map(|last| last.header.cost);
    let fetch = |key: &Hash| sharing::fetch(&project.cache, task, key, cost);
    let Some(entry) = fetch(&check.key) else { return Ok(None) };
    let Some(lists) = ReadLists::in_entry(&entry, &check.key)? else {
        return Ok(Some(FoundEntry { entry, discovered: Trace::default() }));
    };
    check.remote_lists = lists.shareable();
    find_by_lists(run, check, &check.remote_lists, |key| Ok(fetch(key)))
}

/// The second step for a task that discovers its inputs. What a list's queries are answered now
/// gives a full key, and an entry under that key is the result of work that got those very answers.
fn find_by_lists(
    run: &TaskRun,
    check: &Check,
    lists: &ReadLists,
    read: impl Fn(&Hash) -> Result<Option<Entry>>,
) -> Result<Option<FoundEntry>> {
    let is_hidden = |path: &[u8]| paths::covers(&check.own_in_areas, path);
    for list in lists.iter() {
        let discovered = run.session.table.observer.observe(list.iter(), View::hiding(&is_hidden));
        if let Some(entry) = read(&discovered.full_key(&check.key))? {
            return Ok(Some(FoundEntry { entry, discovered }));
        }
    }
    Ok(None)
}

fn restore<T: Serialize + DeserializeOwned>(
    run: &TaskRun,
    check: &Check,
    found: FoundEntry,
    status: Status,
) -> Result<TaskResult<T>, RestoreError> {
    let owner = run.owner();
    // The entry and its value are checked first, so that a bad entry changes no output.
    let top_paths = check_entry(owner, check, &found).map_err(RestoreError::Entry)?;
    let FoundEntry { entry, discovered } = &found;
    let value = value::decode_exact(&entry.value).map_err(|cause| {
        RestoreError::Entry(Error::new(ErrorKind::Value, format_args!("its value: {cause}")))
    })?;
    let earlier = check.earlier_outputs();
    let outputs =
        outputs::restore(owner, &earlier, &check.inputs, check.files.journal(), entry, &top_paths);
    run.session.table.invalidate();
    let outputs = outputs?;

    // A downloaded entry is kept only now, when the restore has shown it to be sound.
    let store = owner.project.cache.store();
    if status == Status::Restored {
        store.note_use(&entry.label.key);
        if !discovered.is_empty() {
            store.note_use(&check.key);
        }
    } else if let Err(error) =
        store::write_to_disk(store, (&check.key, &check.remote_lists), entry, discovered)
    {
        owner.warn(format_args!("the download is not cached: {error}"));
    }
    let state = state_after_restore(owner.task, check, found, outputs).into();
    Ok(TaskResult { value, state, status, reason: check.reason.clone() })
}

fn miss_if_damaged<T>(
    owner: Owner,
    check: &mut Check,
    restored: Result<T, RestoreError>,
) -> Result<Option<T>> {
    match restored {
        Ok(result) => Ok(Some(result)),
        Err(RestoreError::Outputs(error)) => Err(error),
        Err(RestoreError::Entry(error)) => {
            owner.warn(format_args!("a cached result cannot be used: {error}"));
            check.reason = Reason::EntryDamaged;
            Ok(None)
        }
    }
}

/// Checks that the entry belongs to this key and obeys the output rules. Gives its top-level
/// outputs.
pub fn check_entry(owner: Owner, check: &Check, found: &FoundEntry) -> Result<ByteList> {
    let FoundEntry { entry, discovered } = found;
    if entry.label.key != discovered.full_key(&check.key) || entry.label.id != owner.task.id() {
        return Err(Error::new(ErrorKind::Value, "it is the result of another key"));
    }
    outputs::check_entry(owner.project, owner.task, entry, &check.recorded())
}

pub fn state_after_restore(
    task: &CheckedTask,
    check: &Check,
    FoundEntry { entry, discovered }: FoundEntry,
    outputs: Snapshot,
) -> TaskState {
    let output_hash = match task.declared.is_reproducible {
        true => entry::output_hash(&entry.value, entry.nodes()),
        false => entry.label.key,
    };
    let header = StateHeader {
        ending: Ending::Cached,
        output_hash,
        cost: entry.label.cost,
        messages: entry.label.messages,
        ..check.new_header(task.id(), &discovered)
    };
    TaskState { header, value: entry.value, inputs: check.input_lists.clone(), outputs, discovered }
}

/// Waits for the lock on one key of a store that several checkouts share. It is held from before
/// the lookup until the result is stored, so that one checkout runs the work and the others get a
/// hit.
///
/// There is none if the store is private, unwritable or not to be used.
pub fn lock_key(cache: &TaskCache, check: &Check) -> Result<Option<Lock>> {
    if !cache.shares_store() || !check.may_use_store() {
        return Ok(None);
    }
    Ok(cache.lock_after_other_run(&cache.store().key_lock_path(&check.key))?.ok())
}
