//! Finding a stored result for a task's key, on disk and then in the remote store, and restoring
//! it.

use serde::{Serialize, de::DeserializeOwned};

use super::stores::{self, Remote};
use super::task_run::{TaskResult, TaskRun};
use super::up_to_date::{self, Check};
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::threads::lock;
use crate::stamp::{ByteList, Snapshot};
use crate::store::lock::{Lock, Sharing};
use crate::task::define::{CheckedTask, TaskCache};
use crate::task::outputs::{self, RestoreError};
use crate::task::paths;
use crate::task::report::{Reason, Status};
use crate::task::storage::{Ending, Entry, Hash, ReadLists, TaskState, entry};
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
    let cache = &run.project.cache;
    // A plain miss needs no lock.
    if run.remote().is_none() && !cache.store().has_entry(&check.inputs.key) {
        return Ok(None);
    }
    // A collection must not remove blobs between the reading of an entry and their copying.
    let _no_collection = cache.lock_if_writable(&cache.store().lock_path(), Sharing::Shared)?;

    let remote = remote_worth_asking(run, check);
    for remote in [None].into_iter().chain(remote.map(Some)) {
        let status = if remote.is_some() { Status::Downloaded } else { Status::Restored };
        let Some(found) = find(run, check, remote).transpose() else { continue };
        match found.map_err(RestoreError::Entry).and_then(|it| restore(run, check, it, status)) {
            Ok(result) => return Ok(Some(result)),
            Err(RestoreError::Outputs(error)) => return Err(error),
            Err(RestoreError::Entry(error)) => {
                run.owner().warn(format_args!("a cached result cannot be used: {error}"));
                check.reason = Reason::EntryDamaged;
            }
        }
    }
    Ok(None)
}

/// Work that was quick the last time is not worth asking the remote store about.
fn remote_worth_asking<'a>(run: &TaskRun<'a>, check: &Check) -> Option<Remote<'a>> {
    let last = check.last.state.as_ref().filter(|last| last.header.ending == Ending::Cached);
    let cost = last.map(|last| last.header.cost);
    run.remote().filter(|remote| remote.kept_local(&Trace::default(), cost).is_none())
}

/// Asks the remote store what the task's run is about to ask it, and keeps the answers for that run.
///
/// This takes no lock of the task and changes no output, so many can wait for the network at once.
/// It decides nothing: the run makes its own check, and meets any error again.
pub fn prefetch(run: &TaskRun) -> Option<()> {
    let (cache, maps) =
        (&run.project.cache, run.remote().map(|_| run.session.maps_for(run.task.id()))?);
    let stale = up_to_date::reuse_last_run(run, &maps, |_| Some(())).err()?;
    let mut check = Check::new(run, &maps, stale).ok().filter(Check::may_use_store)?;
    let remote = remote_worth_asking(run, &check)?;
    let _no_collection =
        cache.lock_if_writable(&cache.store().lock_path(), Sharing::Shared).ok()?;
    find(run, &mut check, None).ok()?.is_none().then_some(())?;
    let fetch = |key: &Hash| {
        let entry = remote.fetch(key);
        lock(&run.session.prefetched).insert(*key, entry.clone());
        Ok(entry)
    };
    find_with(run, &mut check, true, fetch).ok().map(drop)
}

/// An entry that is the result of the present inputs, and obeys the rules for outputs.
pub struct FoundEntry {
    pub entry: Entry,
    /// Its outputs that lie below no other.
    pub top_paths: ByteList,
    discovered: Trace,
}

/// Looks in `remote`, or else on disk.
pub fn find(
    run: &TaskRun,
    check: &mut Check,
    remote: Option<Remote>,
) -> Result<Option<FoundEntry>> {
    let store = run.project.cache.store();
    // A collection may have removed the blobs of an entry since it was prefetched.
    let is_whole = |entry: &Entry| entry.files().all(|(_, it)| store.may_have(it));
    find_with(run, check, remote.is_some(), |key| {
        let Some(remote) = remote else { return store.read_entry(key) };
        let prefetched = lock(&run.session.prefetched).remove(key);
        Ok(prefetched
            .filter(|it| it.as_ref().is_none_or(is_whole))
            .unwrap_or_else(|| remote.fetch(key)))
    })
}

/// A task that discovers its inputs has read lists under its declared key. What a list's queries
/// are answered now gives a full key, and an entry under that is of work that got those very
/// answers.
fn find_with(
    run: &TaskRun,
    check: &mut Check,
    is_remote: bool,
    read: impl Fn(&Hash) -> Result<Option<Entry>>,
) -> Result<Option<FoundEntry>> {
    let TaskRun { project, task, session, .. } = *run;
    let (key, recorded) = (&check.inputs.key, check.recorded());
    let accept = |entry: Entry, discovered: Trace| {
        if entry.label.key != discovered.full_key(key) || entry.label.id != task.id() {
            return Err(Error::new(ErrorKind::Value, "it is the result of another key"));
        }
        let top_paths = outputs::check_entry(project, task, &entry, &recorded)?;
        Ok(Some(FoundEntry { entry, top_paths, discovered }))
    };
    let Some(entry) = read(key)? else { return Ok(None) };
    let Some(mut lists) = ReadLists::in_entry(&entry, key)? else {
        return accept(entry, Trace::default());
    };
    if is_remote {
        lists = lists.shareable(project.normalizer().external_dirs());
        check.remote_lists = lists.clone();
    }
    let is_hidden = |path: &[u8]| paths::covers(&check.last.own_in_areas, path);
    for list in lists.iter() {
        let discovered = session.table.observer.observe(list.iter(), View::hiding(&is_hidden));
        if let Some(entry) = read(&discovered.full_key(key))? {
            return accept(entry, discovered);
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
    let FoundEntry { entry, top_paths, discovered } = &found;
    // The value is decoded first, so that a bad entry changes no output.
    let value = value::decode_exact(&entry.value).map_err(|cause| {
        RestoreError::Entry(Error::new(ErrorKind::Value, format_args!("its value: {cause}")))
    })?;
    let earlier = check.earlier_outputs();
    let outputs = outputs::restore(
        owner,
        &earlier,
        &check.inputs.snapshot,
        check.files.journal(),
        entry,
        top_paths,
    );
    run.session.table.invalidate();
    let outputs = outputs?;

    // A downloaded entry is kept only now, when the restore has shown it to be sound.
    let store = owner.project.cache.store();
    if status == Status::Restored {
        store.note_use(&entry.label.key);
        if !discovered.is_empty() {
            store.note_use(&check.inputs.key);
        }
    } else if let Err(error) = store.write_entry(&entry.label.key, entry).and_then(|()| {
        stores::write_lists(store, &check.inputs.key, &check.remote_lists, entry, discovered)
    }) {
        owner.warn(format_args!("the download is not cached: {error}"));
    }
    let state = state_after_restore(owner.task, check, found, outputs).into();
    Ok(TaskResult { value, state, status, reason: check.reason.clone() })
}

pub fn state_after_restore(
    task: &CheckedTask,
    check: &Check,
    FoundEntry { entry, discovered, .. }: FoundEntry,
    outputs: Snapshot,
) -> TaskState {
    let mut state = check.new_state(task.id(), discovered);
    state.header.ending = Ending::Cached;
    state.header.output_hash = match task.declared.is_reproducible {
        true => entry::output_hash(&entry.value, entry.nodes()),
        false => entry.label.key,
    };
    (state.header.cost, state.header.messages) = (entry.label.cost, entry.label.messages);
    TaskState { value: entry.value, outputs, ..state }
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
    Ok(cache.lock_after_other_run(&cache.store().key_lock_path(&check.inputs.key))?.ok())
}
