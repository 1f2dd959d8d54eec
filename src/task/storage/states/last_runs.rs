//! Reading and saving the last runs of a checkout's tasks.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use super::input_list::InputList;
use super::older::{self, OlderFiles, OlderState};
use super::state::{LastRun, TaskState};
use super::stored_state::{Fields, LAYOUT, StoredState, Topic};
use super::task_files::TaskFiles;
use crate::error::Result;
use crate::stamp::Stamp;
use crate::store::lock::Locker;
use crate::store::log::{Changes, Compaction, KeyedLog, Maps};
use crate::store::{Miss, disk, names};
use crate::task::storage::entry::Hash;

/// An up-to-date task notes its use at most this often, so that most runs write nothing.
pub const NOTE_USE_INTERVAL: Duration = Duration::from_secs(3600);

pub struct States {
    pub dir: PathBuf,
    /// Change it only through [`States::update`].
    pub log: KeyedLog,
    pub(super) locker: Locker,
    older: OlderFiles,
}

impl States {
    pub fn new(dir: PathBuf, locker: &Locker) -> States {
        let log = KeyedLog::new(dir.join("log"), LAYOUT, locker);
        States { dir, log, locker: locker.clone(), older: OlderFiles::default() }
    }

    pub fn files(&self, id: &str) -> TaskFiles {
        TaskFiles::new(&self.dir, id, self.older.may_exist())
    }

    /// Lists the directory once, so that each of many tasks need not look for its older files.
    pub fn prepare_for_many(&self) {
        let _ = self.older.records_in(&self.dir);
    }

    /// If an earlier release left the state of `id` beside the log, maps that have that state.
    pub fn maps_with_older_state(&self, id: &str) -> Option<Arc<Maps>> {
        Some(self.read_with([self.older.record_of(&self.dir, id)?]))
    }

    /// Whether an update would write something although its caller changes nothing.
    pub fn is_update_due(&self) -> bool {
        self.older.has_records()
    }

    /// What the log would hold if the older `records` had moved into it.
    fn read_with(&self, records: impl IntoIterator<Item = PathBuf>) -> Arc<Maps> {
        // The records come first, since an update writes the log before it removes them.
        let states =
            Vec::from_iter(records.into_iter().flat_map(|it| older::read_state(&it).ok()?));
        let maps = self.log.read_for_few();
        if states.is_empty() { maps } else { Arc::new(maps.with(changes_of(&states, &maps))) }
    }

    /// Maps that have the present state of the task `id`.
    pub fn maps_for(&self, id: &str) -> Arc<Maps> {
        self.read_with(self.older.record_of(&self.dir, id))
    }

    /// The last run of the task `id`. The error says why its state is unreadable.
    pub fn last_run(&self, id: &str) -> Result<Option<LastRun>, Miss> {
        last_run_in(&self.maps_for(id), id)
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
        let has_output = |state: &[u8], hashes: &HashSet<_>| {
            let mut rows = Fields::of(state).into_iter().flat_map(|fields| fields.outputs());
            // A row that is longer than a stamp is a directory's.
            rows.any(|(_, row)| {
                row.try_into().map_or(true, |it| hashes.contains(&Stamp::from_bytes(it).hash))
            })
        };
        let maps = self.read_with(self.older.records_in(&self.dir)?);
        let ids = ids_in(&maps, |_, state| hashes.is_none_or(|hashes| has_output(state, hashes)));
        Ok(ids.into_iter().filter_map(move |id| last_run_in(&maps, &id).ok()?))
    }

    /// The distinct lists of the inputs that tasks named in their last runs.
    pub fn named_inputs(&self) -> Result<Vec<InputList>> {
        let maps = self.read_with(self.older.records_in(&self.dir)?);
        let states = &maps[Topic::States];
        let later = states.later_with(Default::default());
        let all = states.merged(&later).into_iter().filter_map(|(_, state)| Fields::of(state));
        let digests: HashSet<_> =
            all.flat_map(|it| it.inputs.iter().take(it.named_lists)).collect();
        let list = |&digest: &Hash| {
            Some(InputList { digest, bytes: maps[Topic::Lists].get(&digest)?, is_named: true })
        };
        Ok(digests.into_iter().filter_map(list).collect())
    }

    /// The sorted ids of the tasks that have a state and are `wanted`.
    pub fn ids(&self, wanted: impl Fn(&str) -> bool) -> Result<Vec<String>> {
        self.log.try_read()?;
        Ok(ids_in(&self.read_with(self.older.records_in(&self.dir)?), |id, _| wanted(id)))
    }

    /// Writes the changes that `change` makes, given what the log holds. No other writer comes in
    /// between.
    pub fn update<T>(
        &self,
        compaction: Compaction,
        change: impl FnOnce(&Arc<Maps>, &mut Changes) -> T,
    ) -> Result<T> {
        let mut update = self.log.update()?;
        if self.older.has_records() {
            let mut records = self.older.records_in(&self.dir)?;
            let mut states = Vec::new();
            // A damaged record goes too, but one that cannot be read now may be sound.
            records.retain(|path| {
                older::read_state(path).map(|state| states.extend(state)) != Err(Miss::Unreadable)
            });
            update.commit(changes_of(&states, update.maps()), Compaction::Never)?;
            // If a record stays, its state is older than the log's but still true.
            for record in records.iter().filter(|record| disk::tidy(record)) {
                self.locker.remove_if_free(&record.with_extension(&names::LOCK[1..]));
            }
            self.prepare_for_many();
        }
        let mut changes = Changes::default();
        let output = change(update.maps(), &mut changes);
        update.commit(changes, compaction).map(|()| output)
    }

    /// Saves `state`, and gives it as the log now holds it. The caller holds the task's lock.
    pub fn save(&self, state: &TaskState) -> Result<Bytes> {
        self.update(Compaction::Never, |maps, changes| StoredState::put(state, maps, changes))
    }

    /// The state that was just `saved` for `id`, unless the log has changed again.
    pub fn just_saved(&self, id: &str, saved: &Bytes) -> Option<StoredState> {
        let maps = self.log.as_last_read();
        let bytes = maps[Topic::States].get(id.as_bytes()).filter(|bytes| bytes == saved)?;
        Some(StoredState { maps, bytes })
    }

    /// As `save`, but only if the log still has the state `old`. That needs no lock on the task.
    pub fn replace(&self, old: &TaskState, new: &TaskState) -> Result<Option<Bytes>> {
        self.update(Compaction::Never, |maps, changes| {
            let logged = maps[Topic::States].get(old.header.id.as_bytes())?;
            (logged == StoredState::put(old, maps, &mut Changes::default()))
                .then(|| StoredState::put(new, maps, changes))
        })
    }

    /// Removes the state of `id`. The caller holds the task's lock.
    pub fn remove(&self, id: &str) -> Result<()> {
        self.update(Compaction::Never, |_, changes| {
            changes[Topic::States].insert(id.to_owned().into(), Bytes::new());
        })
    }

    pub fn compact(&self, compaction: Compaction) -> Result<()> {
        self.update(compaction, |_, _| ())
    }
}

fn changes_of(states: &[OlderState], maps: &Maps) -> Changes {
    let mut changes = Changes::default();
    for (state, last_used) in states {
        StoredState::put(state, maps, &mut changes);
        let id = Bytes::from(state.header.id.clone());
        changes[Topic::Uses].extend(last_used.map(|time| (id, encode_use(time))));
    }
    changes
}

/// `wanted` is given each id with its state.
fn ids_in(maps: &Maps, wanted: impl Fn(&str, &[u8]) -> bool) -> Vec<String> {
    let states = &maps[Topic::States];
    let later = states.later_with(Default::default());
    let id_if_wanted = |(id, state)| str::from_utf8(id).ok().filter(|id| wanted(id, state));
    states.merged(&later).into_iter().filter_map(id_if_wanted).map(String::from).collect()
}

fn last_run_in(maps: &Arc<Maps>, id: &str) -> Result<Option<LastRun>, Miss> {
    let Some(bytes) = maps[Topic::States].get(id.as_bytes()) else { return Ok(None) };
    let stored = StoredState { maps: maps.clone(), bytes };
    let state = stored.decode().ok_or(Miss::Damaged)?;
    Ok(Some(LastRun { state, version: stored.bytes, last_used: last_use_in(maps, id) }))
}

/// A time, as the log notes a use.
pub fn encode_use(time: SystemTime) -> Bytes {
    let millis = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    Bytes::copy_from_slice(&(millis as u64).to_le_bytes())
}

/// When the task `id` was last noted as used.
pub fn last_use_in(maps: &Maps, id: &str) -> Option<SystemTime> {
    let millis = maps[Topic::Uses].view(id.as_bytes(), |time| time.try_into().ok())??;
    UNIX_EPOCH.checked_add(Duration::from_millis(u64::from_le_bytes(millis)))
}
