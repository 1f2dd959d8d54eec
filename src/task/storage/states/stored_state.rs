//! The maps of the state log, and a task's state as they hold it. An up-to-date task is judged from
//! these bytes as they are.

use std::collections::{HashMap, HashSet};
use std::ops::Deref;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use serde::Deserialize;

use super::input_list::{self, InputList};
use super::state::{Ending, TaskState};
use crate::stamp::{Row, Snapshot, Style};
use crate::store::log::{Changes, LogLayout, MapRows, Maps};
use crate::store::{Kind, record};
use crate::task::storage::entry::Hash;
use crate::tracked_fs::reads::{Observation, QueryKind, Trace};

/// The maps of the state log. They are written in this order, so a torn end never leaves a state
/// without its lists.
#[derive(Clone, Copy, Debug)]
pub enum Topic {
    /// What states refer to, by its digest.
    Lists,
    /// Each task's last run, by its id.
    States,
    /// The last stamp of each input, by its path. These only spare hashing.
    Stamps,
    /// When each task was last run or found up to date, by its id.
    Uses,
}

pub const LAYOUT: LogLayout = LogLayout {
    kinds: &[Kind::TaskLists, Kind::TaskRuns, Kind::TaskStamps, Kind::TaskUses],
    filter: keep_what_states_refer_to,
};

impl From<Topic> for usize {
    fn from(topic: Topic) -> usize {
        topic as usize
    }
}

/// The start of an observation's digest. Each distinct observation is stored once, under this.
pub type ObservationId = [u8; 8];

/// The parts of a stored state. Each has its length before it.
pub struct Fields<'a> {
    header: &'a [u8],
    pub value: &'a [u8],
    /// The digest of each list of input files.
    pub inputs: &'a [Hash],
    /// How many of those lists, from the first, have named files. Where a state does not say, all do.
    pub named_lists: usize,
    /// The digest of the list of the discovered observations' ids, or nothing.
    pub trace: &'a [u8],
    /// A path and a row for each output.
    outputs: &'a [u8],
}

/// The fields of a `StateHeader` before its fingerprint, borrowed.
#[derive(Deserialize)]
pub struct Head<'a> {
    pub id: &'a str,
    pub ending: Ending,
    pub is_cleaned: bool,
    _resume_hash: Option<Hash>,
    _key: Hash,
    pub output_hash: Hash,
    _cost: Duration,
    #[serde(borrow)]
    pub messages: Vec<&'a str>,
}

impl<'a> Fields<'a> {
    pub fn of(mut bytes: &'a [u8]) -> Option<Fields<'a>> {
        let header = take(&mut bytes)?;
        let value = take(&mut bytes)?;
        let (inputs, count) = take(&mut bytes)?.as_chunks();
        let named_lists =
            count.try_into().map_or(inputs.len(), |it| u32::from_le_bytes(it) as usize);
        Some(Fields {
            header,
            value,
            inputs,
            named_lists,
            trace: take(&mut bytes)?,
            outputs: bytes,
        })
    }

    /// Also gives the packed fingerprint.
    pub fn head(&self) -> Option<(Head<'a>, &'a [u8])> {
        postcard::take_from_bytes(self.header).ok()
    }

    /// Each output's path, with the bytes that [`Row::from_bytes`] reads.
    pub fn outputs(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let mut rest = self.outputs;
        std::iter::from_fn(move || Some((take(&mut rest)?, take(&mut rest)?)))
    }
}

/// A state in the log, with the maps that have its lists.
#[derive(Clone)]
pub struct StoredState {
    pub maps: Arc<Maps>,
    pub bytes: Bytes,
}

impl StoredState {
    /// Adds `state` to `changes`, with those of its lists that `maps` lacks, and gives its bytes.
    pub fn put(state: &TaskState, maps: &Maps, changes: &mut Changes) -> Bytes {
        let lists = &maps[Topic::Lists];
        let added = &mut changes[Topic::Lists];
        let mut ids = Vec::new();
        for observation in state.discovered.iter().map(record::pack) {
            // If another observation has this id, the next one that is free takes its place.
            let first = u64::from_le_bytes(blake3::hash(&observation).as_bytes().as_chunks().0[0]);
            for id in (0..).map(|step| first.wrapping_add(step).to_le_bytes()) {
                match lists.get(&id).or_else(|| added.get(&id[..]).cloned()) {
                    Some(other) if other != observation => continue,
                    Some(_) => {}
                    None => _ = added.insert(Bytes::copy_from_slice(&id), observation),
                }
                ids.extend(id);
                break;
            }
        }
        let trace = (!ids.is_empty()).then(|| InputList {
            digest: blake3::hash(&ids).into(),
            bytes: ids.into(),
            is_named: false,
        });
        for list in state.inputs.iter().chain(&trace) {
            if !list.bytes.is_empty() && lists.get(&list.digest).is_none() {
                added.insert(Bytes::copy_from_slice(&list.digest), list.bytes.clone());
            }
        }

        let mut bytes = Vec::with_capacity(512);
        put(&mut bytes, &record::pack_to_vec(&state.header));
        put(&mut bytes, &state.value);
        let mut inputs = Vec::from_iter(state.inputs.iter().flat_map(|list| list.digest));
        if let Some(named_lists) = state.inputs.iter().position(|list| !list.is_named) {
            inputs.extend((named_lists as u32).to_le_bytes());
        }
        put(&mut bytes, &inputs);
        put(&mut bytes, trace.as_ref().map_or(&[], |trace| &trace.digest));
        let bytes = with_outputs(bytes, &state.outputs);
        changes[Topic::States].insert(state.header.id.clone().into(), bytes.clone());
        bytes
    }

    pub fn decode(&self) -> Option<TaskState> {
        let fields = Fields::of(&self.bytes)?;
        let lists = &self.maps[Topic::Lists];
        // An empty list is not stored.
        let list = |(index, &digest): (usize, &Hash)| {
            let empty = || (digest == *blake3::hash(&[]).as_bytes()).then(Bytes::new);
            let bytes = lists.get(&digest).or_else(empty)?;
            Some(InputList { digest, bytes, is_named: index < fields.named_lists })
        };
        let ids = self.observation_ids(&fields)?;
        let trace = ids.as_chunks().0.iter().map(|id| self.observation(id));
        let inputs = fields.inputs.iter().enumerate().map(list).collect::<Option<_>>()?;
        let discovered = Trace::of_sorted(trace.collect::<Option<_>>()?);
        Some(TaskState { inputs, discovered, ..self.decode_result()? })
    }

    /// The state without its inputs, which are in other rows of the log.
    fn decode_result(&self) -> Option<TaskState> {
        let fields = Fields::of(&self.bytes)?;
        Some(TaskState {
            header: record::unpack(fields.header)?,
            value: self.bytes.slice_ref(fields.value),
            outputs: Self::outputs_in(&self.bytes)?,
            ..TaskState::blank("")
        })
    }

    /// The ids of the discovered observations, one after the other.
    pub fn observation_ids(&self, fields: &Fields) -> Option<Bytes> {
        match fields.trace {
            [] => Some(Bytes::new()),
            digest => self.maps[Topic::Lists].get(digest),
        }
    }

    pub fn observation(&self, id: &ObservationId) -> Option<Observation> {
        record::unpack(&self.maps[Topic::Lists].get(id)?)
    }

    pub fn outputs_in(state: &Bytes) -> Option<Snapshot> {
        let fields = Fields::of(state)?;
        let rows = fields.outputs().map(|(_, row)| Row::from_bytes(&state.slice_ref(row)));
        let rows = rows.collect::<Option<Vec<_>>>()?;
        let paths = fields.outputs().map(|(path, _)| path).collect();
        Some(Snapshot::from_rows(Style::Hash, paths, rows.into_iter()))
    }

    /// The encoded `state` with other stamps for its outputs.
    pub fn replace_outputs(state: &[u8], outputs: &Snapshot) -> Option<Bytes> {
        let kept = state.len() - Fields::of(state)?.outputs.len();
        let mut bytes = Vec::with_capacity(state.len());
        bytes.extend_from_slice(&state[..kept]);
        Some(with_outputs(bytes, outputs))
    }
}

fn with_outputs(mut bytes: Vec<u8>, outputs: &Snapshot) -> Bytes {
    for (index, path) in outputs.listed.paths.iter().enumerate() {
        put(&mut bytes, path);
        put(&mut bytes, &outputs.row(index).to_bytes());
    }
    bytes.into()
}

fn put(bytes: &mut Vec<u8>, field: &[u8]) {
    bytes.extend_from_slice(postcard::to_slice(&field.len(), &mut [0; 10]).unwrap_or_default());
    bytes.extend_from_slice(field);
}

#[inline]
fn take<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let field;
    (field, *bytes) = postcard::take_from_bytes(bytes).ok()?;
    Some(field)
}

/// A state that is decoded only if something asks for more than is at hand here. Nothing does for
/// most tasks that are up to date.
pub struct LazyState {
    pub output_hash: Hash,
    pub has_messages: bool,
    stored: Option<StoredState>,
    decoded: OnceLock<Box<TaskState>>,
}

impl LazyState {
    pub fn new(stored: StoredState, output_hash: Hash, has_messages: bool) -> LazyState {
        LazyState { output_hash, has_messages, stored: Some(stored), decoded: OnceLock::new() }
    }

    pub fn id(&self) -> &str {
        let Some(stored) = &self.stored else { return &self.header.id };
        let header = take(&mut &stored.bytes[..]).unwrap_or_default();
        postcard::from_bytes(header).unwrap_or_default()
    }
}

impl From<TaskState> for LazyState {
    fn from(state: TaskState) -> LazyState {
        LazyState {
            output_hash: state.header.output_hash,
            has_messages: !state.header.messages.is_empty(),
            stored: None,
            decoded: Box::new(state).into(),
        }
    }
}

impl Deref for LazyState {
    type Target = TaskState;

    fn deref(&self) -> &TaskState {
        // The check that made this has read the state's own row, so the blank state is never
        // reached. The rows of its inputs may turn out to be damaged, but the result still holds.
        let decode =
            || self.stored.as_ref().and_then(|it| it.decode().or_else(|| it.decode_result()));
        self.decoded.get_or_init(|| decode().unwrap_or_else(|| TaskState::blank(self.id())).into())
    }
}

/// Is called when the log is compacted.
fn keep_what_states_refer_to(maps: &mut [MapRows]) {
    let [lists, states, stamps, uses] = maps else { return };
    // A list leaves this map when it is first referred to, so each is read once.
    let mut unused: HashMap<_, _> = lists.iter().copied().collect();
    let mut paths = HashSet::with_capacity(stamps.len());
    // A trace has a program's hash and not its path.
    let mut programs = HashSet::new();
    for state in states.iter().filter_map(|(_, state)| Fields::of(state)) {
        for list in state.inputs.iter().filter_map(|digest| unused.remove(&digest[..])) {
            paths.extend(input_list::rows(list).map(|(path, _)| path));
        }
        let trace: &[ObservationId] = unused.remove(state.trace).unwrap_or_default().as_chunks().0;
        for observation in trace.iter().filter_map(|id| unused.remove(&id[..])) {
            paths.extend(postcard::from_bytes::<(u8, &[u8])>(observation).map(|(_, name)| name));
            if observation.first() == Some(&(QueryKind::Program as u8)) {
                let seen = record::unpack::<Observation>(observation);
                programs.extend(seen.and_then(|seen| seen.answer.to_proof()?.hash));
            }
        }
    }
    stamps.retain(|(name, stamp)| match memchr::memchr(0, name) {
        None => {
            paths.contains(name)
                || stamp.last_chunk().is_some_and(|it: &Hash| programs.contains(it))
        }
        Some(end) if end + 1 == name.len() => paths.contains(&name[..end]),
        // A directory that was scanned with excludes stays only while its very content is an input.
        Some(_) => stamp.get(..32).is_some_and(|digest| {
            !unused.contains_key(digest) && lists.binary_search_by_key(&digest, |it| it.0).is_ok()
        }),
    });
    lists.retain(|(digest, _)| !unused.contains_key(digest));
    uses.retain(|(id, _)| states.binary_search_by_key(id, |(id, _)| id).is_ok());
}
