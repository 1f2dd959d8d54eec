//! What the tasks of one run share, and what that run writes to the state log.
//!
//! A task's new state is appended at once. New stamps and notes of use only save time later, so
//! they are gathered and written together at the end.

use std::borrow::Cow;
use std::collections::HashMap;
use std::mem;
use std::sync::{Arc, Mutex, Once, OnceLock};
use std::time::SystemTime;

use bytes::Bytes;

use super::deferred::{Deferred, Unchecked};
use crate::error::{Error, Result};
use crate::parallel::threads::{self, lock};
use crate::platform::{self, hooks};
use crate::stamp::{FileTime, Snapshot, Table};
use crate::store::lock::Lock;
use crate::store::log::{Changes, Compaction, Maps};
use crate::task::define::{self, Project};
use crate::task::stamps::{InputSets, SharedStamps};
use crate::task::storage::{
    self, Ending, Entry, Hash, LazyState, NOTE_USE_INTERVAL, StoredState, TaskState, Topic,
};
use crate::tracked_fs::reads::WorkStart;

/// Fewer young outputs are left to the next run: reading the file system's clock may cost more.
const MIN_YOUNG_OUTPUTS: usize = 32;
/// Larger outputs are left to the next run, since there may never be one.
const MAX_MEAN_YOUNG_BYTES: u64 = 256 << 10;

/// One run of a plan, or of a lone task.
pub struct Session<'a> {
    project: &'a Project,
    pub(super) table: SharedStamps<'a>,
    pub(super) deferred: Deferred,
    /// What the remote store answered for each key that it was asked for ahead of a task's run.
    pub(super) prefetched: Mutex<HashMap<Hash, Option<Entry>>>,
    /// When the first work began. The file system's clock is read once for all the tasks.
    pub(super) work_start: OnceLock<WorkStart>,
    store_is_prepared: Once,
    is_for_plan: bool,
    began: SystemTime,
    pending: Mutex<Pending>,
}

#[derive(Default)]
struct Pending {
    used: Vec<Bytes>,
    /// The stored bytes of a state, and that state with newer stamps. It is saved unless another
    /// run has replaced those bytes.
    refreshed: Vec<(Bytes, TaskState)>,
    /// The id and the bytes of each state that this run saved with young outputs.
    young: Vec<(Bytes, Bytes)>,
    young_outputs: usize,
}

impl<'a> Session<'a> {
    pub fn for_task(project: &'a Project) -> Session<'a> {
        Session::new(project, false)
    }

    pub fn for_plan(project: &'a Project) -> Session<'a> {
        project.cache.states().prepare_for_many();
        Session::new(project, true)
    }

    fn new(project: &'a Project, is_for_plan: bool) -> Session<'a> {
        Session {
            project,
            table: SharedStamps::new(project, is_for_plan),
            deferred: Deferred::default(),
            prefetched: Mutex::default(),
            work_start: OnceLock::new(),
            store_is_prepared: Once::new(),
            is_for_plan,
            began: hooks::now(),
            pending: Mutex::default(),
        }
    }

    pub(super) fn is_for_plan(&self) -> bool {
        self.is_for_plan
    }

    /// A run with no change never calls this, and so does not touch the store.
    pub(super) fn prepare_store(&self) {
        self.store_is_prepared.call_once(|| {
            if let Err(error) = self.project.cache.store().prepare() {
                tracing::debug!(%error, "some stored results may not be found");
            }
        });
    }

    /// Maps that have the state of the task `id` as it was when the run began.
    pub(super) fn maps_for(&self, id: &str) -> Cow<'_, Arc<Maps>> {
        let older = self.project.cache.states().maps_with_older_state(id);
        older.map_or(Cow::Borrowed(&self.table.maps), Cow::Owned)
    }

    /// Notes that the task `id` was up to date, if the last note is old. Other checkouts do not
    /// read this log, so in a shared store the entries of its `state` are marked too.
    pub(super) fn note_use(&self, id: &str, state: &LazyState) {
        // A note from the future means that a clock was wrong, and must not hold for ever.
        let distance = |used| self.began.duration_since(used).unwrap_or_else(|it| it.duration());
        let last_used = storage::last_use_in(&self.table.maps, id);
        if last_used.is_some_and(|used| distance(used) <= NOTE_USE_INTERVAL) {
            return;
        }
        lock(&self.pending).used.push(Bytes::copy_from_slice(id.as_bytes()));
        if self.project.cache.shares_store() {
            self.mark_entries(state, hooks::now());
        }
    }

    fn mark_entries(&self, state: &TaskState, used: SystemTime) {
        let store = self.project.cache.store();
        store.note_use_at(&state.header.key, used);
        if !state.discovered.is_empty() {
            store.note_use_at(&define::declared_key(state), used);
        }
    }

    /// Has the `state` of an up-to-date task replace its stored `version`, since its new stamps
    /// spare the next run the hashing.
    pub(super) fn refresh(&self, version: Bytes, state: TaskState) {
        lock(&self.pending).refreshed.push((version, state));
    }

    /// Passes the last use of a state that is about to be replaced on to its entries.
    pub(super) fn retire(&self, maps: &Maps, last: &TaskState) {
        let last_used = storage::last_use_in(maps, &last.header.id);
        if let Some(used) = last_used.filter(|_| !self.project.cache.shares_store()) {
            self.mark_entries(last, used);
        }
    }

    /// Saves the state after a run or a restore. A failure costs only time later, so it is a
    /// warning.
    ///
    /// `task_lock` is the task's lock, or the reason why the cache cannot be written.
    ///
    /// For a plan it gives the state as the log holds it, which takes no memory of its own.
    pub(super) fn save(&self, state: &TaskState, task_lock: &Result<Lock>) -> Option<LazyState> {
        let cache = &self.project.cache;
        let id = &state.header.id;
        let saved = task_lock.as_ref().map_err(Error::duplicate);
        let bytes = match saved.and_then(|_| cache.states().save(state)) {
            Ok(bytes) => bytes,
            Err(error) => {
                task_lock.iter().for_each(Lock::keep_note);
                cache.warn(Some(id), format_args!("the run is not recorded: {error}"));
                return None;
            }
        };
        // Until the state is written, the journal alone lists the new outputs in the areas.
        // A task that has no area now may have had one when it was killed.
        cache.task_files(id).journal().discard(&self.project.root);
        let stored = self.is_for_plan.then(|| cache.states().just_saved(id, &bytes)).flatten();
        self.note_saved(state, stored.as_ref().map_or(bytes, |it| it.bytes.clone()));
        stored.map(|it| {
            LazyState::new(it, state.header.output_hash, !state.header.messages.is_empty())
        })
    }

    fn note_saved(&self, state: &TaskState, bytes: Bytes) {
        let young_outputs = count_young(&state.outputs);
        let id = Bytes::from(state.header.id.clone());
        let pending = &mut *lock(&self.pending);
        if young_outputs > 0 && self.is_for_plan() && state.header.ending == Ending::Cached {
            pending.young.push((id.clone(), bytes));
            pending.young_outputs += young_outputs;
        }
        pending.used.push(id);
    }

    pub(super) fn defer(&self, result: Unchecked) {
        if self.deferred.add(result) {
            self.store_deferred();
        }
    }

    pub(super) fn store_deferred(&self) {
        self.deferred.store_all(self.project, |old, new| {
            match self.project.cache.states().replace(old, new) {
                Ok(bytes) => bytes.into_iter().for_each(|bytes| self.note_saved(new, bytes)),
                Err(error) => tracing::debug!(%error, "a stored result is not recorded"),
            }
        });
    }

    /// Whether a task has saved its state.
    pub(super) fn has_saved(&self) -> bool {
        !lock(&self.pending).used.is_empty()
    }

    /// Writes what was gathered, and gives what was scanned. A failure costs only time later.
    pub fn finish(self) -> InputSets {
        self.store_deferred();
        // A plan may have added so much that the index is due for a compaction.
        if self.is_for_plan && self.store_is_prepared.is_completed() {
            let _ = self.project.cache.store().prepare();
        }
        let Pending { used, refreshed, young, young_outputs } =
            mem::take(&mut *lock(&self.pending));
        let states = self.project.cache.states();
        let aged =
            if young_outputs >= MIN_YOUNG_OUTPUTS { self.rehash(&young) } else { Vec::new() };
        let stamps = self.table.new_stamps();
        if used.is_empty() && refreshed.is_empty() && stamps.is_empty() && !states.is_update_due() {
            return self.table.into_sets();
        }

        let change = |maps: &Arc<Maps>, changes: &mut Changes| {
            let is_logged =
                |id: &[u8], version| maps[Topic::States].get(id).as_ref() == Some(version);
            let now = storage::encode_use(hooks::now());
            changes[Topic::Stamps] = stamps;
            changes[Topic::Uses] = used.into_iter().map(|id| (id, now.clone())).collect();
            let aged = young.iter().zip(aged).filter(|((id, saved), _)| is_logged(id, saved));
            changes[Topic::States] =
                aged.filter_map(|((id, _), aged)| Some((id.clone(), aged?))).collect();
            for (version, state) in &refreshed {
                if is_logged(state.header.id.as_bytes(), version) {
                    StoredState::put(state, maps, changes);
                }
            }
        };
        if let Err(error) = states.update(Compaction::IfDue, change) {
            tracing::debug!(%error, "the stamps and uses of this run are not recorded");
        }
        self.table.into_sets()
    }

    /// For each of the `young` states, its bytes with outputs that are no longer young.
    fn rehash(&self, young: &[(Bytes, Bytes)]) -> Vec<Option<Bytes>> {
        let scratch = format!("{:016x}.temp", platform::unique_number());
        let time = FileTime::now(Some(&self.project.cache.states_dir().join(scratch)));
        let rehash = |(): &mut (), index: usize| {
            let state = &young[index].1;
            let outputs = StoredState::outputs_in(state);
            let outputs =
                outputs.and_then(|it| self.table.age(self.table.output_scanner(), &it, time));
            Ok::<_, Error>(
                outputs.and_then(|outputs| StoredState::replace_outputs(state, &outputs)),
            )
        };
        let workers = threads::workers_for(young.len(), MIN_YOUNG_OUTPUTS);
        threads::map(young.len(), workers, || (), rehash).unwrap_or_default()
    }
}

/// How many of `outputs` are young, or zero if they are not worth hashing again now.
fn count_young(outputs: &Snapshot) -> usize {
    let stamps = outputs.tables().flat_map(Table::iter).map(|(_, stamp)| stamp);
    let young = stamps.filter(|stamp| stamp.young && stamp.stat.has_ctime());
    let (files, bytes) = young.fold((0, 0), |(files, bytes), it| (files + 1, bytes + it.stat.size));
    if bytes <= files * MAX_MEAN_YOUNG_BYTES { files as usize } else { 0 }
}
