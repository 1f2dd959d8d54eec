//! Whether a task takes part in the remote store, and the two calls to that store.
//!
//! A remote store only saves time, so each of its errors becomes a warning.

use std::time::Duration;

use crate::task::define::{self, CheckedTask, TaskCache};
use crate::task::paths;
use crate::task::report::KeptLocal;
use crate::task::storage::{Entry, Hash, TaskState};

/// Why the task stays out of the remote store, although there is one and its level allows it.
/// `cost` is how long its work takes, if that is known.
fn kept_local(cache: &TaskCache, task: &CheckedTask, cost: Option<Duration>) -> Option<KeptLocal> {
    cache.remote_for(task.level)?;
    if let Some(path) = task.inputs.outside_root(&cache.dir().settings().external_dirs) {
        return Some(KeptLocal::OutsideRoot(paths::to_path_buf(path)));
    }
    cost.is_some_and(|cost| cost < cache.threshold()).then_some(KeptLocal::TooQuick)
}

/// As [`kept_local`], for a result whose discovered inputs are known.
pub fn result_kept_local(
    cache: &TaskCache,
    task: &CheckedTask,
    state: &TaskState,
) -> Option<KeptLocal> {
    cache.remote_for(task.level)?;
    let discovered = state
        .discovered
        .outside_root(&cache.dir().settings().external_dirs)
        .map(paths::to_path_buf);
    kept_local(cache, task, None)
        .or(discovered.map(KeptLocal::OutsideRoot))
        .or_else(|| kept_local(cache, task, Some(state.header.cost)))
}

/// Asks the remote store for the entry under `key`. Its blobs are then in the disk store.
pub fn fetch(
    cache: &TaskCache,
    task: &CheckedTask,
    key: &Hash,
    cost: Option<Duration>,
) -> Option<Entry> {
    let remote = cache.remote_for(task.level)?;
    if kept_local(cache, task, cost).is_some() {
        return None;
    }
    let fetched = remote.fetch(define::shared_key(task, key), cache.store());
    let entry = fetched.inspect_err(|error| cache.warn_of_remote(error)).ok()?;
    entry.inspect(|entry| cache.store().make_blobs_private(entry))
}

/// Whether the result in `state` goes to a remote store.
pub fn is_shared(cache: &TaskCache, task: &CheckedTask, state: &TaskState) -> bool {
    cache.remote_for(task.level).is_some() && result_kept_local(cache, task, state).is_none()
}

/// Offers `entry` to the remote store, under `key`. Its blobs must be in the disk store.
pub fn publish(cache: &TaskCache, task: &CheckedTask, key: &Hash, entry: &Entry) {
    if let Some(remote) = cache.remote_for(task.level)
        && let Err(error) = remote.publish(define::shared_key(task, key), entry, cache.store())
    {
        cache.warn_of_remote(&error);
    }
}
