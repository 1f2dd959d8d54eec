//! The parts of a task's key, as a state stores them. `define/key.rs` computes and compares them.

use serde::{Deserialize, Serialize};

use crate::store::record::pack_to_vec;

pub type Hash = [u8; 32];

/// The parts are kept apart so that a changed key can be explained by the part that changed.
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

pub fn digest(fields: &impl Serialize) -> Hash {
    blake3::hash(&pack_to_vec(fields)).into()
}
