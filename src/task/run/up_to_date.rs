//! Deciding whether a task is up to date, and if it is not, why.
//!
//! A task is up to date if its last run in this checkout was cached, its fingerprint is the same as
//! then, the inputs that it discovered are too, and its outputs are as that run left them.
//! [`reuse_last_run`] alone decides this, for a lone task, a plan and a dry run alike. If the task
//! is stale, a [`Check`] works out its new key and the exact reason. Neither writes anything.

use std::sync::Arc;

use bytes::Bytes;

use super::task_run::{TaskResult, TaskRun};
use crate::error::Result;
use crate::stamp::{ByteList, Snapshot, Stamp};
use crate::store::log::Maps;
use crate::store::record;
use crate::task::define::{self, CacheLevel, CheckedTask, Project};
use crate::task::outputs::EarlierOutputs;
use crate::task::report::{Reason, Status};
use crate::task::stamps::{SharedStamps, StampedInputs, discovery};
use crate::task::storage::{
    Ending, Fields, Fingerprint, Hash, InputList, LazyState, ReadLists, StoredState, TaskFiles,
    TaskState, Topic,
};
use crate::task::{paths, snapshots};
use crate::tracked_fs::reads::{Query, Trace};

/// Why a task is not up to date, as far as its stored bytes tell. A [`Check`] looks for a change to
/// the key, which would come first.
pub struct Stale {
    reason: Reason,
    /// The outputs as they are now, if they were stamped.
    outputs: Option<Box<Snapshot>>,
}

impl From<Reason> for Stale {
    fn from(reason: Reason) -> Stale {
        Stale { reason, outputs: None }
    }
}

/// Stands for any change to the key, until a [`Check`] has found which.
const KEY_CHANGED: Reason = Reason::FilesChanged(Vec::new());

fn require(holds: bool, otherwise: Reason) -> Result<(), Stale> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

/// The result of the last run that `maps` has, if the task is up to date. The inner error is for a
/// read that the graph does not allow.
///
/// Most tasks of most runs end here, so it judges the stored bytes as they are. It decodes the
/// state only if that needs new stamps.
pub fn reuse_last_run<T>(
    run: &TaskRun,
    maps: &Arc<Maps>,
    decode: impl FnOnce(&[u8]) -> Option<T>,
) -> Result<Result<TaskResult<T>>, Stale> {
    let TaskRun { project, task, session, graph } = *run;
    let table = &session.table;
    require(!run.is_forced(), Reason::Forced)?;
    require(task.level != CacheLevel::Off, Reason::CacheOff)?;
    let if_absent = if maps.is_damaged { Reason::EntryDamaged } else { Reason::NoEarlierRun };
    let bytes = maps[Topic::States].get(task.id().as_bytes()).ok_or(if_absent)?;
    let stored = StoredState { maps: maps.clone(), bytes };
    let fields = Fields::of(&stored.bytes).ok_or(Reason::EntryDamaged)?;
    let (head, fingerprint) = fields.head().ok_or(Reason::EntryDamaged)?;
    require(head.id == task.id(), Reason::EntryDamaged)?;
    require(!head.is_cleaned, Reason::Cleaned)?;
    require(head.ending != Ending::Failed, Reason::LastRunFailed)?;
    require(head.ending == Ending::Cached, Reason::LastRunNotCached)?;
    // Saving a state discards the journal, so a later run or restore was interrupted.
    require(read_journal(project, task).is_empty(), Reason::LastRunFailed)?;

    let files = Fingerprint::files_in(fingerprint).ok_or(Reason::EntryDamaged)?;
    require(record::pack_to_vec(&run.fingerprint(files)) == fingerprint, KEY_CHANGED)?;
    // The check reports an input that cannot be read.
    let inputs = StampedInputs::new(table, &task.inputs).or(Err(KEY_CHANGED))?;
    // The same files fall into other lists if they are now declared in another way.
    let new_lists = (!inputs.has_digests(fields.inputs)).then(|| inputs.lists());
    let digest = |lists: &Vec<_>| digest_of_files(lists, || inputs.to_snapshot());
    require(new_lists.as_ref().is_none_or(|lists| digest(lists) == files), KEY_CHANGED)?;
    let may_be_written = |query: &Query, is_plain| graph.may_be_written(query, is_plain);
    let written = match stored.observation_ids(&fields).ok_or(Reason::EntryDamaged)?.as_chunks().0 {
        [] => Vec::new(),
        ids => {
            let own_in_areas = task.in_areas(fields.outputs().map(|(path, _)| path));
            table.confirm(&stored, ids, &own_in_areas, &may_be_written).ok_or(KEY_CHANGED)?
        }
    };
    let new_outputs = confirm_outputs(table, &stored, &fields)?;
    let value = decode(fields.value).ok_or(Reason::EntryDamaged)?;

    let (output_hash, has_messages) = (head.output_hash, !head.messages.is_empty());
    let state = if new_lists.is_none() && new_outputs.is_none() {
        LazyState::new(stored, output_hash, has_messages)
    } else {
        let mut state = stored.decode().ok_or(Reason::EntryDamaged)?;
        state.inputs = new_lists.unwrap_or(state.inputs);
        state.outputs = new_outputs.unwrap_or(state.outputs);
        session.refresh(stored.bytes, state.clone());
        state.into()
    };
    let result = TaskResult { value, state, status: Status::UpToDate, reason: Reason::Unchanged };
    Ok(graph.check_reads(&inputs.symlinks(), &written).map(|()| result))
}

/// Fails unless the outputs are as they were recorded. Gives their stamps if any of those is new.
fn confirm_outputs(
    table: &SharedStamps,
    stored: &StoredState,
    fields: &Fields,
) -> Result<Option<Snapshot>, Stale> {
    let plain_file = |row: &[u8]| {
        let stamp = Stamp::from_bytes(row.try_into().ok()?);
        (stamp.symlink_digest == 0 && stamp.hash.is_some()).then_some(stamp)
    };
    let is_as_recorded =
        |(path, row)| plain_file(row).is_some_and(|it| table.is_as_recorded(path, &it));
    // Many files are better left to a scan, which uses all cores.
    let mut outputs = fields.outputs().enumerate();
    let are_few_files = outputs.all(|(index, (_, row))| index < 64 && plain_file(row).is_some());
    if are_few_files && fields.outputs().all(is_as_recorded) {
        return Ok(None);
    }
    let recorded = StoredState::outputs_in(&stored.bytes).ok_or(Reason::EntryDamaged)?;
    // Clearing or restoring the outputs reports why they cannot be scanned.
    let now = table.output_scanner().scan(&recorded.listed.paths, Some(&recorded));
    let now = now.or(Err(Reason::OutputsAltered(Vec::new())))?;
    if now.changes.is_empty() {
        return Ok(now.is_new.then_some(now.snapshot));
    }
    let reason = Reason::OutputsAltered(snapshots::differences(&recorded, &now.snapshot));
    Err(Stale { reason, outputs: Some(now.snapshot.into()) })
}

/// What is known of a task that is stale, so that the later steps need not read it again.
pub struct Check {
    pub reason: Reason,
    pub files: TaskFiles,
    pub inputs: KeyedInputs,
    pub last: LastKnown,
    /// The lists of discovered inputs that a lookup found in the remote store.
    pub remote_lists: ReadLists,
    /// Whether only the inputs that a watch named were stamped, so that the key may be wrong.
    is_partial: bool,
}

/// The declared inputs as they are now, and the key that they give.
pub struct KeyedInputs {
    pub stamped: StampedInputs,
    /// The same files, as one snapshot and as a state stores them.
    pub snapshot: Snapshot,
    lists: Vec<InputList>,
    pub fingerprint: Fingerprint,
    pub key: Hash,
}

/// What the task's last run left, and what has become of it.
pub struct LastKnown {
    pub state: Option<TaskState>,
    /// The stored bytes of that state, which tell later whether another run has replaced it.
    version: Option<Bytes>,
    /// Its discovered queries, with the answers that they have now.
    pub discovered: Trace,
    /// The newest stamps that are known of its outputs.
    outputs: Snapshot,
    /// The paths in the task's areas that an interrupted run or restore listed in the journal.
    journaled: ByteList,
    /// The earlier outputs in the task's areas, which its work would not find.
    pub own_in_areas: ByteList,
}

impl Check {
    /// `maps` is those in which the task was found `stale`.
    pub fn new(run: &TaskRun, maps: &Arc<Maps>, stale: Stale) -> Result<Check> {
        let stamped = StampedInputs::new(&run.session.table, &run.task.inputs)?;
        Ok(Check::of(run, maps, stale, stamped))
    }

    /// A check by the files that a watch saw saved, if those alone give a key that no store has.
    pub fn by_partial_scan(run: &TaskRun, maps: &Arc<Maps>) -> Option<Check> {
        let TaskRun { project, task, session, graph } = *run;
        let is_plain = !run.is_forced() && run.remote().is_none();
        let saves = graph.saves().filter(|_| is_plain && task.level != CacheLevel::Off)?;
        let stamped = StampedInputs::by_partial_scan(&session.table, &task.inputs, saves)?;
        let check = Check::of(run, maps, KEY_CHANGED.into(), stamped);
        let last = &check.last.state.as_ref()?.header;
        // If the last run was not cached, a partial scan may have missed a change, and would again.
        let is_miss = last.ending != Ending::NotCached
            && !last.is_cleaned
            && last.fingerprint.files != check.inputs.fingerprint.files
            && !project.cache.store().has_entry(&check.inputs.key);
        is_miss.then_some(Check { is_partial: true, ..check })
    }

    fn of(run: &TaskRun, maps: &Arc<Maps>, stale: Stale, stamped: StampedInputs) -> Check {
        let id = run.task.id();
        let table = &run.session.table;
        let version = maps[Topic::States].get(id.as_bytes());
        let last =
            version.clone().and_then(|bytes| StoredState { maps: maps.clone(), bytes }.decode());
        let state = last.as_ref();

        let (snapshot, lists) = (stamped.to_snapshot(), stamped.lists());
        // A cleaned state has a blank fingerprint, which is not the digest of its empty lists.
        let same = state.filter(|it| has_same_inputs(it, &lists) && !it.header.is_cleaned);
        let files = same.map(|state| state.header.fingerprint.files);
        let files = files.unwrap_or_else(|| digest_of_files(&lists, || snapshot.clone()));
        let fingerprint = run.fingerprint(files);
        let key = define::task_key(id, &fingerprint);

        let journaled = read_journal(run.project, run.task);
        let recorded = state.iter().flat_map(|state| state.outputs.listed.paths.iter());
        let own_in_areas = run.task.in_areas(recorded.chain(journaled.iter()));
        let (discovered, changed) =
            state.map(|it| table.recheck(&it.discovered, &own_in_areas)).unwrap_or_default();
        let change = match state {
            _ if stale.reason.demands_a_run() => None,
            None => version.as_ref().map(|_| Reason::EntryDamaged),
            Some(last) => {
                let declared = define::first_change(last, &fingerprint, &lists);
                discovery::first_reason(declared, &last.discovered, &changed)
            }
        };
        let recorded = || state.map_or_else(Snapshot::default, |state| state.outputs.clone());
        let outputs = stale.outputs.map_or_else(recorded, |now| *now);
        Check {
            reason: change.unwrap_or(stale.reason),
            files: run.project.cache.task_files(id),
            inputs: KeyedInputs { stamped, snapshot, lists, fingerprint, key },
            last: LastKnown { state: last, version, discovered, outputs, journaled, own_in_areas },
            remote_lists: ReadLists::default(),
            is_partial: false,
        }
    }

    /// Makes this the check of a task whose outputs are those of `hit`, and whose work runs anyway.
    pub fn start_verifying(&mut self, hit: &TaskState) {
        self.reason = Reason::Verifying;
        self.last.outputs = hit.outputs.clone();
        self.last.discovered = hit.discovered.clone();
        self.last.journaled = ByteList::default();
        self.last.state = Some(hit.clone());
    }

    /// Whether the task was run or restored since this check was made.
    pub fn is_outdated(&self, run: &TaskRun) -> bool {
        let TaskRun { project, task, .. } = run;
        let maps = project.cache.states().maps_for(task.id());
        maps[Topic::States].get(task.id().as_bytes()) != self.last.version
            || read_journal(project, task) != self.last.journaled
    }

    /// Whether a stored result under `key` may replace a run of the work.
    pub fn may_use_store(&self) -> bool {
        !self.is_partial && !self.reason.demands_a_run() && self.reason != Reason::Verifying
    }

    /// The outputs as the last run or restore left them.
    pub fn recorded(&self) -> Snapshot {
        self.last.state.as_ref().map_or_else(Snapshot::default, |last| last.outputs.clone())
    }

    pub fn earlier_outputs(&self) -> EarlierOutputs<'_> {
        let recorded = self.recorded();
        let paths = paths::sorted(recorded.listed.paths.iter().chain(self.last.journaled.iter()));
        EarlierOutputs { paths, recorded, newest_stamps: &self.last.outputs }
    }

    /// The state for a result of these inputs, as yet without its value and outputs.
    pub fn new_state(&self, id: &str, discovered: Trace) -> TaskState {
        let mut state = TaskState { inputs: self.inputs.lists.clone(), ..TaskState::blank(id) };
        state.header.key = discovered.full_key(&self.inputs.key);
        state.header.fingerprint = self.inputs.fingerprint.clone();
        TaskState { discovered, ..state }
    }
}

fn has_same_inputs(state: &TaskState, lists: &[InputList]) -> bool {
    state.inputs.iter().map(|list| list.digest).eq(lists.iter().map(|list| list.digest))
}

/// The digest of all the input files, which are in these `lists`.
fn digest_of_files(lists: &[InputList], all: impl FnOnce() -> Snapshot) -> Hash {
    match lists {
        [only] => only.digest,
        _ => InputList::of_snapshot(&all()).digest,
    }
}

/// Only a task with an area writes a journal, so the others are spared the system call.
fn read_journal(project: &Project, task: &CheckedTask) -> ByteList {
    let read = || project.cache.task_files(task.id()).journal().read();
    if task.areas.is_empty() { ByteList::default() } else { read() }
}
