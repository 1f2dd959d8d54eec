//! Deciding whether a task is up to date, and if it is not, why.
//!
//! A task is up to date if its last run in this checkout was cached, its fingerprint is the same as
//! then, the inputs that it discovered are too, and its outputs are as that run left them.
//! [`Check::new`] decides this. Most tasks never get there, since [`reuse_if_untouched`] sees from
//! the stored bytes that nothing differs. Neither writes anything.

use serde::{Serialize, de::DeserializeOwned};

use super::session::Session;
use super::task_run::{TaskResult, TaskRun};
use crate::error::Result;
use crate::stamp::{ByteList, Snapshot, Stamp, Table};
use crate::store::record;
use crate::task::define::{self, CacheLevel, CheckedTask};
use crate::task::outputs::EarlierOutputs;
use crate::task::report::{Reason, Status};
use crate::task::stamps::{SharedStamps, StampedInputs, discovery};
use crate::task::storage::{
    Ending, Fields, Fingerprint, Hash, InputList, LastRun, LazyState, ReadLists, StateHeader,
    StoredState, TaskFiles, TaskState,
};
use crate::task::{paths, snapshots};
use crate::tracked_fs::reads::{Query, Trace};
use crate::value;

/// The last run's result, if the task is up to date and its outputs have their very stats. `None`
/// decides nothing.
pub fn reuse_if_untouched<T: Serialize + DeserializeOwned>(
    run: &TaskRun,
) -> Option<Result<TaskResult<T>>> {
    let TaskRun { project, task, session, .. } = *run;
    let table = &session.table;
    if run.is_forced() || task.level == CacheLevel::Off || run.verifies() {
        return None;
    }
    let (stored, is_note_due) = session.stored_state(task.id())?;
    let fields = Fields::of(&stored.bytes)?;
    let (head, fingerprint) = fields.head()?;
    if head.ending != Ending::Cached || head.is_cleaned || head.id != task.id() {
        return None;
    }
    // The lists' digests stand for the files, so the stored digest of all files is taken over.
    let files = Fingerprint::files_in(fingerprint)?;
    if record::pack_to_vec(&run.fingerprint(files)) != fingerprint {
        return None;
    }
    let inputs = StampedInputs::new(table, &task.inputs).ok()?;
    inputs.has_digests(fields.inputs).then_some(())?;
    let written = match stored.observation_ids(&fields)?.as_chunks().0 {
        [] => Vec::new(),
        ids => table.confirm(
            &stored,
            ids,
            &task.in_areas(fields.outputs().map(|(path, _)| path)),
            &|query, is_plain| run.graph.may_be_written(query, is_plain),
        )?,
    };
    let has_journal = || !project.cache.task_files(task.id()).journal().read().is_empty();
    if (!task.areas.is_empty() && has_journal()) || !are_untouched(table, &stored, &fields)? {
        return None;
    }
    let value = value::decode_exact(fields.value).ok()?;

    let (output_hash, has_messages) = (head.output_hash, !head.messages.is_empty());
    let state = LazyState::new(stored, output_hash, has_messages);
    if is_note_due {
        session.note_use(task.id(), || &state);
    }
    let result = TaskResult { value, state, status: Status::UpToDate, reason: Reason::Unchanged };
    Some(run.graph.check_reads(&inputs.symlinks(), &written).map(|()| result))
}

/// Whether stats alone show the outputs to be as they were recorded.
fn are_untouched(table: &SharedStamps, stored: &StoredState, fields: &Fields) -> Option<bool> {
    let plain_file = |row: &[u8]| {
        let stamp = Stamp::from_bytes(row.try_into().ok()?);
        (stamp.symlink_digest == 0 && stamp.hash.is_some()).then_some(stamp)
    };
    // Many files are better left to a scan, which uses all cores.
    let mut outputs = fields.outputs().enumerate();
    if outputs.all(|(index, (_, row))| index < 64 && plain_file(row).is_some()) {
        let is_as_recorded =
            |(path, row)| plain_file(row).is_some_and(|it| table.is_as_recorded(path, &it));
        return Some(fields.outputs().all(is_as_recorded));
    }
    let recorded = StoredState::outputs_in(&stored.bytes)?;
    // The full check would hash such a file again, so this scan must not.
    let needs_hash =
        recorded.tables().flat_map(Table::iter).any(|(_, stamp)| table.needs_hash(&stamp));
    Some(
        !needs_hash
            && !table.output_scanner().scan(&recorded.listed.paths, Some(&recorded)).ok()?.is_new,
    )
}

/// The verdict of an up-to-date check, with what it read, so that later steps need not read it
/// again.
pub struct Check {
    /// The verdict. The task is up to date if this is `Unchanged`.
    pub reason: Reason,
    pub files: TaskFiles,
    pub last: Option<LastRun>,
    pub fingerprint: Fingerprint,
    /// The key of the declared inputs.
    pub key: Hash,
    pub stamped: StampedInputs,
    /// The same inputs, as one snapshot and as a state stores them.
    pub inputs: Snapshot,
    pub input_lists: Vec<InputList>,
    /// The last run's discovered queries, with the answers that they have now.
    pub discovered: Trace,
    /// The earlier outputs in the task's areas, which its work would not find.
    pub own_in_areas: ByteList,
    /// The lists of discovered inputs that a lookup found in the remote store.
    pub remote_lists: ReadLists,
    /// The newest stamps that are known of the recorded outputs.
    outputs: Snapshot,
    /// The paths in the task's areas that an interrupted run or restore listed in the journal.
    journaled: ByteList,
    /// Whether only the inputs that a watch named were stamped, so that `key` may be wrong.
    is_partial: bool,
}

impl Check {
    pub fn new(run: &TaskRun) -> Result<Check> {
        Check::of(run, StampedInputs::new(&run.session.table, &run.task.inputs)?)
    }

    /// A check by the files that a watch saw saved, if those alone give a key that no store has.
    pub fn by_partial_scan(run: &TaskRun) -> Option<Check> {
        let cache = &run.project.cache;
        let saves = run.graph.saves().filter(|_| cache.remote_for(run.task.level).is_none())?;
        let stamped = StampedInputs::by_partial_scan(&run.session.table, &run.task.inputs, saves)?;
        let check = Check::of(run, stamped).ok()?;
        let last = &check.last_state()?.header;
        // If the last run was not cached, a partial scan may have missed a change, and would again.
        let is_miss = last.ending != Ending::NotCached
            && last.fingerprint.files != check.fingerprint.files
            && !cache.store().has_entry(&check.key);
        is_miss.then_some(Check { is_partial: true, ..check })
    }

    fn of(run: &TaskRun, stamped: StampedInputs) -> Result<Check> {
        let id = run.task.id();
        let table = &run.session.table;
        let states = run.project.cache.states();
        let files = states.files(id);
        let last = states.last_run(id);
        let is_damaged = last.is_err() || table.maps.is_damaged;
        let last = last.ok().flatten();
        let state = last.as_ref().map(|last| &last.state);

        let inputs = stamped.to_snapshot();
        let input_lists = stamped.lists();
        let fingerprint = run.fingerprint(match (&input_lists[..], state) {
            ([only], _) => only.digest,
            // A cleaned state has a blank fingerprint, which is not the digest of its empty lists.
            (_, Some(state))
                if has_same_inputs(state, &input_lists) && !state.header.is_cleaned =>
            {
                state.header.fingerprint.files
            }
            _ => InputList::of_snapshot(&inputs).digest,
        });
        let journaled = read_journal(run.task, &files);
        let recorded = state.iter().flat_map(|state| state.outputs.listed.paths.iter());
        let own_in_areas = run.task.in_areas(recorded.chain(journaled.iter()));
        let (discovered, changed) =
            state.map(|it| table.recheck(&it.discovered, &own_in_areas)).unwrap_or_default();
        let mut check = Check {
            reason: Reason::Unchanged,
            outputs: state.map_or_else(snapshots::empty, |state| state.outputs.clone()),
            journaled,
            own_in_areas,
            discovered,
            key: define::task_key(id, &fingerprint),
            files,
            last,
            fingerprint,
            stamped,
            inputs,
            input_lists,
            remote_lists: ReadLists::default(),
            is_partial: false,
        };
        // The outputs come last, since stamping them is wasted if there is another reason.
        let if_no_state = if is_damaged { Reason::EntryDamaged } else { Reason::NoEarlierRun };
        match check.reason_apart_from_outputs(run, &changed, if_no_state) {
            Some(reason) => check.reason = reason,
            None => check.compare_outputs(table)?,
        }
        Ok(check)
    }

    /// The order of these tests is the order that the documentation of [`Reason`] promises.
    fn reason_apart_from_outputs(
        &self,
        run: &TaskRun,
        changed: &[Query],
        if_no_state: Reason,
    ) -> Option<Reason> {
        if run.is_forced() {
            return Some(Reason::Forced);
        }
        if run.task.level == CacheLevel::Off {
            return Some(Reason::CacheOff);
        }
        let Some(last) = self.last_state() else { return Some(if_no_state) };
        if last.header.is_cleaned {
            return Some(Reason::Cleaned);
        }
        let change = define::first_change(last, &self.fingerprint, &self.input_lists);
        discovery::first_reason(change, &last.discovered, changed).or(match last.header.ending {
            Ending::Failed => Some(Reason::LastRunFailed),
            Ending::NotCached => Some(Reason::LastRunNotCached),
            // Saving a state discards the journal, so a later run or restore was interrupted.
            Ending::Cached => (!self.journaled.is_empty()).then_some(Reason::LastRunFailed),
        })
    }

    fn compare_outputs(&mut self, table: &SharedStamps) -> Result<()> {
        let recorded = &self.outputs;
        let now = table.output_scanner().scan(&recorded.listed.paths, Some(recorded))?;
        if !now.changes.is_empty() {
            self.reason = Reason::OutputsAltered(snapshots::differences(recorded, &now.snapshot));
        }
        self.outputs = now.snapshot;
        Ok(())
    }

    /// The last run's result, if the task is up to date. That uses the check up.
    ///
    /// If the stored value is no `T`, the task is not up to date after all, and the reason becomes
    /// `EntryDamaged`.
    pub fn reuse_last_run<T: Serialize + DeserializeOwned>(
        &mut self,
        session: &Session,
    ) -> Option<TaskResult<T>> {
        let mut last = self.last.take_if(|_| self.reason == Reason::Unchanged)?;
        let Ok(value) = value::decode_exact(&last.state.value) else {
            self.last = Some(last);
            self.reason = Reason::EntryDamaged;
            return None;
        };
        let is_new =
            last.state.outputs != self.outputs || !has_same_inputs(&last.state, &self.input_lists);
        last.state.inputs = self.input_lists.clone();
        last.state.outputs = self.outputs.clone();
        session.refresh(&last, is_new);
        let state = last.state.into();
        Some(TaskResult { value, state, status: Status::UpToDate, reason: Reason::Unchanged })
    }

    /// Makes this the check of a task whose outputs are those of `hit`, and whose work runs anyway.
    pub fn start_verifying(&mut self, hit: &TaskState) {
        self.reason = Reason::Verifying;
        self.outputs = hit.outputs.clone();
        self.discovered = hit.discovered.clone();
        self.journaled = ByteList::default();
        let version = Default::default();
        self.last = Some(LastRun { state: hit.clone(), version, last_used: None });
    }

    /// Whether the task was run or restored since this check was made.
    pub fn is_outdated(&self, run: &TaskRun) -> bool {
        let now = run.project.cache.states().last_run(run.task.id()).ok().flatten();
        now.map(|now| now.version).as_ref() != self.last.as_ref().map(|last| &last.version)
            || read_journal(run.task, &self.files) != self.journaled
    }

    /// Whether a stored result under `key` may replace a run of the work.
    pub fn may_use_store(&self) -> bool {
        !self.is_partial && !self.reason.demands_a_run()
    }

    pub fn last_state(&self) -> Option<&TaskState> {
        self.last.as_ref().map(|last| &last.state)
    }

    /// The outputs as the last run or restore left them.
    pub fn recorded(&self) -> Snapshot {
        self.last_state().map_or_else(snapshots::empty, |last| last.outputs.clone())
    }

    pub fn earlier_outputs(&self) -> EarlierOutputs<'_> {
        let recorded = self.recorded();
        let paths = paths::sorted(recorded.listed.paths.iter().chain(self.journaled.iter()));
        EarlierOutputs { paths, recorded, newest_stamps: &self.outputs }
    }

    /// The start of the header for a result of these inputs.
    pub fn new_header(&self, id: &str, discovered: &Trace) -> StateHeader {
        StateHeader {
            id: id.to_owned(),
            key: discovered.full_key(&self.key),
            fingerprint: self.fingerprint.clone(),
            ..StateHeader::default()
        }
    }
}

fn has_same_inputs(state: &TaskState, lists: &[InputList]) -> bool {
    state.inputs.iter().map(|list| list.digest).eq(lists.iter().map(|list| list.digest))
}

/// Only a task with an area writes a journal, so the others are spared the system call.
fn read_journal(task: &CheckedTask, files: &TaskFiles) -> ByteList {
    if task.areas.is_empty() { ByteList::default() } else { files.journal().read() }
}
