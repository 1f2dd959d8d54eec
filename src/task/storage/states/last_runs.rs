//! Reading and saving the last runs of a checkout's tasks.
//!
//! They are in the log, except that the first release kept each in a file of its own. Such a file
//! is removed as soon as its task is saved in the log. So if one is there, it is the newer of the
//! two.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use super::log_maps::{Changes, Maps, Topic};
use super::state::{LastRun, TaskState};
use super::state_log::{Compaction, StateLog};
use super::stored_state::{Fields, StoredState};
use super::task_files::TaskFiles;
use crate::error::Result;
use crate::platform::hooks;
use crate::stamp::Stamp;
use crate::store::Miss;
use crate::task::storage::fingerprint::Hash;

/// An up-to-date task notes its use at most this often, so that most runs write nothing.
pub const NOTE_USE_INTERVAL: Duration = Duration::from_secs(3600);

pub struct States {
    pub dir: PathBuf,
    pub log: StateLog,
}

impl States {
    pub fn new(dir: PathBuf, lock_timeout: Option<Duration>) -> States {
        States { log: StateLog::new(&dir, lock_timeout), dir }
    }

    pub fn files(&self, id: &str) -> TaskFiles {
        TaskFiles::new(&self.dir, id)
    }

    /// The last run of the task `id`. The error says why its state is unreadable.
    pub fn last_run(&self, id: &str) -> Result<Option<LastRun>, Miss> {
        // The file comes first, since a migration writes the log before it removes the file.
        match self.files(id).read_own_state() {
            Ok(Some(last)) if last.state.header.id == id => Ok(Some(last)),
            own => last_run_in(&self.log.read(), id.as_bytes())?
                .map_or(own.map(|_| None), |last| Ok(Some(last))),
        }
    }

    /// The last run of every task that has a readable state. Each is decoded when it is reached.
    pub fn last_runs(&self) -> Result<impl Iterator<Item = LastRun> + use<>> {
        self.last_runs_with_output(None)
    }

    /// As `last_runs`. If `hashes` is given, it may leave out those that have no such output.
    pub fn last_runs_with_output(
        &self,
        hashes: Option<&HashSet<Option<Hash>>>,
    ) -> Result<impl Iterator<Item = LastRun> + use<>> {
        let own = Vec::from_iter(own_states(&self.dir)?);
        let superseded: HashSet<_> = own.iter().map(|last| &last.state.header.id[..]).collect();
        let has_output = |state: &[u8], hashes: &HashSet<_>| {
            let mut rows = Fields::of(state).into_iter().flat_map(|fields| fields.outputs());
            // A row that is longer than a stamp is a directory's.
            rows.any(|(_, row)| {
                row.try_into().map_or(true, |it| hashes.contains(&Stamp::from_bytes(it).hash))
            })
        };
        let maps = self.log.read();
        let ids = ids_in(&maps, |id, state| {
            hashes.is_none_or(|hashes| has_output(state, hashes)) && !superseded.contains(id)
        });
        let logged =
            ids.into_iter().filter_map(move |id| last_run_in(&maps, id.as_bytes()).ok()?);
        Ok(own.into_iter().chain(logged))
    }

    /// The sorted ids of the tasks that have a state and are `wanted`.
    pub fn ids(&self, wanted: impl Fn(&str) -> bool) -> Result<Vec<String>> {
        let own = own_states(&self.dir)?.map(|last| last.state.header.id);
        let mut ids = Vec::from_iter(own.filter(|id| wanted(id)));
        ids.extend(ids_in(&self.log.read(), |id, _| wanted(id)));
        ids.sort_unstable();
        ids.dedup();
        Ok(ids)
    }

    /// Saves `state`, and gives it as the log now holds it. The caller holds the task's lock.
    pub fn save(&self, state: &TaskState) -> Result<Bytes> {
        let id = &state.header.id;
        let save = |maps: &Arc<Maps>, changes: &mut Changes| {
            let bytes = StoredState::encode(state, maps, changes);
            changes[Topic::States].insert(id.clone().into(), bytes.clone());
            bytes
        };
        self.log.write(Compaction::Never, save, |_| self.files(id).remove_own_state())
    }

    /// As `save`, but only if the log still has the state `old`. That needs no lock on the task.
    pub fn replace(&self, old: &TaskState, new: &TaskState) -> Result<Option<Bytes>> {
        let id = &old.header.id;
        let replace = |maps: &Arc<Maps>, changes: &mut Changes| {
            let old = StoredState::encode(old, maps, &mut Changes::default());
            maps[Topic::States].get(id.as_bytes()).filter(|logged| *logged == old)?;
            let bytes = StoredState::encode(new, maps, changes);
            changes[Topic::States].insert(id.clone().into(), bytes.clone());
            Some(bytes)
        };
        self.log.write(Compaction::Never, replace, |_| ())
    }

    /// Removes the state of `id`. The caller holds the task's lock.
    pub fn remove(&self, id: &str) -> Result<()> {
        let remove = |_: &Arc<Maps>, changes: &mut Changes| {
            changes[Topic::States].insert(id.to_owned().into(), Bytes::new());
        };
        self.log.write(Compaction::Never, remove, |()| self.files(id).remove_own_state())
    }

    pub fn compact(&self, compaction: Compaction) -> Result<()> {
        self.log.write(compaction, |_, _| (), |()| ())
    }
}

fn own_states(dir: &Path) -> Result<impl Iterator<Item = LastRun> + use<>> {
    Ok(TaskFiles::with_own_state(dir)?.into_iter().filter_map(|it| it.read_own_state().ok()?))
}

/// `wanted` is given each id with its state.
fn ids_in(maps: &Maps, wanted: impl Fn(&str, &[u8]) -> bool) -> Vec<String> {
    let states = &maps[Topic::States];
    let later = states.later_with(Default::default());
    let id_if_wanted = |(id, state)| str::from_utf8(id).ok().filter(|id| wanted(id, state));
    states.merged(&later).into_iter().filter_map(id_if_wanted).map(String::from).collect()
}

fn last_run_in(maps: &Arc<Maps>, id: &[u8]) -> Result<Option<LastRun>, Miss> {
    let Some(bytes) = maps[Topic::States].get(id) else { return Ok(None) };
    let stored = StoredState { maps: maps.clone(), bytes };
    let state = stored.decode().ok_or(Miss::Damaged)?;
    let last_used = maps[Topic::Uses].get(id).and_then(|time| decode_use(&time));
    Ok(Some(LastRun { state, version: stored.bytes, is_in_log: true, last_used }))
}

/// The present time, as the log notes a use.
pub fn encode_use_now() -> Bytes {
    let millis = hooks::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    Bytes::copy_from_slice(&(millis as u64).to_le_bytes())
}

pub fn decode_use(bytes: &[u8]) -> Option<SystemTime> {
    UNIX_EPOCH.checked_add(Duration::from_millis(u64::from_le_bytes(bytes.try_into().ok()?)))
}
