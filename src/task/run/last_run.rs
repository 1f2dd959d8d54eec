//! Reading a task's state before a run, and writing it afterwards.

use std::time::Duration;

use crate::error::{Error, Result};
use crate::platform::hooks;
use crate::store::Miss;
use crate::store::lock::Lock;
use crate::task::define::{self, TaskCache};
use crate::task::storage::{LastRun, StateCopies, TaskFiles, TaskState, touch};

/// An up-to-date task notes its use at most this often, so that most hits write nothing.
const NOTE_USE_INTERVAL: Duration = Duration::from_secs(3600);

/// The last run of the task `id` in this checkout. The error says why its state is unreadable.
pub fn read(
    id: &str,
    files: &TaskFiles,
    copies: Option<&StateCopies>,
) -> Result<Option<LastRun>, Miss> {
    let last = copies.map_or_else(|| files.read(), |copies| copies.last_run(id, files));
    let last = last.inspect_err(|miss| {
        tracing::warn!(record = %files.record.display(), "cache miss: {miss}");
    })?;
    Ok(last.filter(|last| last.state.header.id == id))
}

/// Saves the state after a run or a restore. A failure costs only time later, so it is a warning.
///
/// `lock` is the task's lock, or the reason why the cache cannot be written.
pub fn save(cache: &TaskCache, state: &TaskState, lock: &Result<Lock>) {
    let id = &state.header.id;
    let files = cache.task_files(id);
    match lock.as_ref().map_err(Error::duplicate).and_then(|_| files.write(state)) {
        // Until the state is written, the journal alone lists the new outputs in the areas.
        Ok(()) => files.journal().discard(),
        Err(error) => cache.warn(Some(id), format_args!("the run is not recorded: {error}")),
    }
}

/// For an up-to-date task, notes that its result is in use, and saves stamps that are newer than
/// the stored ones, so that the next check need not hash those files again.
///
/// `lock` is the task's lock, if the caller holds it. This never waits for the lock.
pub fn refresh(
    cache: &TaskCache,
    files: &TaskFiles,
    last: &LastRun,
    has_new_stamps: bool,
    lock: Option<&Lock>,
) {
    let age = last.last_used.and_then(|used| hooks::now().duration_since(used).ok());
    if age.is_some_and(|age| age > NOTE_USE_INTERVAL) || has_new_stamps {
        cache.store().note_use(&last.state.header.key);
        if !last.state.discovered.is_empty() {
            cache.store().note_use(&define::declared_key(&last.state));
        }
        touch(&files.record);
    }
    if has_new_stamps {
        let own_lock = if lock.is_none() { files.lock_if_free() } else { None };
        // Another checksum means that a newer run has saved its state, which must not be replaced.
        if lock.or(own_lock.as_ref()).is_some()
            && files.checksum() == Some(last.checksum)
            && let Err(error) = files.write(&last.state)
        {
            tracing::debug!(%error, "the record is not refreshed");
        }
    }
}
