//! What one checkout knows of one task: its last key, and the files as that run left them.
//!
//! Unlike a tracker, a task writes no mark before its work. Its state says "outputs with these
//! stamps belong to this key". An interrupted run cannot make that false: at worst the outputs no
//! longer match the stamps, and the task is not up to date.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::input_list::InputList;
use crate::stamp::Snapshot;
use crate::task::storage::entry::Hash;
use crate::tracked_fs::reads::Trace;

#[derive(Clone)]
pub struct TaskState {
    pub header: StateHeader,
    /// The work's value, encoded.
    pub value: Bytes,
    /// The declared input files. A file may be in several of the lists.
    pub inputs: Vec<InputList>,
    pub outputs: Snapshot,
    pub discovered: Trace,
}

/// The order of the fields is part of the stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StateHeader {
    pub id: String,
    pub ending: Ending,
    /// Whether the task was cleaned, and so uses no stored result until its work has succeeded.
    pub is_cleaned: bool,
    /// Set if an incremental task may resume from this run. See `run/resume.rs`.
    pub resume_hash: Option<Hash>,
    /// The key of the result. It covers the discovered inputs too.
    pub key: Hash,
    pub output_hash: Hash,
    /// How long the work took when it ran.
    pub cost: Duration,
    pub messages: Vec<String>,
    pub fingerprint: Fingerprint,
}

/// The parts of a task's key, which `define/key.rs` computes and compares. They are kept apart so
/// that a changed key can be explained by the part that changed.
///
/// The key is a digest of this type's encoding, so its fields' types and order must never change.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    /// Covers the versions of the cache and the task, and the executable if the task asks for that.
    pub version: Hash,
    /// Each named input, with the digest of its value.
    pub values: Vec<(String, Hash)>,
    /// Each environment variable, with the digest of its value, or `None` if it is unset.
    pub variables: Vec<(String, Option<Hash>)>,
    /// Each dependency's id, with its output hash.
    pub dependencies: Vec<(String, Hash)>,
    pub files: Hash,
    /// Covers the declared outputs and areas, and whether the task is reproducible.
    pub declaration: Hash,
}

impl Fingerprint {
    /// The `files` of a packed fingerprint, which ends in that and one more hash.
    pub fn files_in(packed: &[u8]) -> Option<Hash> {
        packed.split_last_chunk::<32>()?.0.last_chunk().copied()
    }
}

/// How a run ended. The order of the variants is part of the stored format.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// The value and the outputs are the result for the key.
    Cached,
    /// The work succeeded, but caching was off or an input changed while it ran.
    #[default]
    NotCached,
    Failed,
}

impl TaskState {
    pub fn blank(id: &str) -> TaskState {
        TaskState {
            header: StateHeader { id: id.to_owned(), ..StateHeader::default() },
            value: Bytes::new(),
            inputs: Vec::new(),
            outputs: Snapshot::default(),
            discovered: Trace::default(),
        }
    }
}

/// A state as it was read from disk.
#[derive(Clone)]
pub struct LastRun {
    pub state: TaskState,
    /// These bytes tell later whether another run has replaced the state.
    pub version: Bytes,
    /// When the state was written, or last noted as used.
    pub last_used: Option<SystemTime>,
}
