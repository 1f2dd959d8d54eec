//! Serde values to bytes and back, and the stable digest of a key.
//!
//! Keys and values share one tagged, prefix-free encoding, which `docs/format.md` describes. Start
//! at `encode`, which writes it with the tags in `format`; `decode` reads it back. A key is encoded
//! with the names of its types and then hashed. [`Digest`] is the public form of a hash, `pieces`
//! lets several cores compute one hash, and `path_bytes` serialises paths that are not Unicode.

mod decode;
mod digest;
mod encode;
mod format;
pub mod path_bytes;
pub mod pieces;

use serde::{Serialize, de::DeserializeOwned};

pub use digest::Digest;
use encode::{Encoder, Purpose};
pub use format::ValueError;

/// Encodes a value. Equal values have equal bytes, whatever order their hash maps and sets are in.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, ValueError> {
    Encoder::run(value, Purpose::Value)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ValueError> {
    decode::Decoder::run(bytes)
}

/// Adds `part` to the digest of a key that is built in parts. The digest of no parts is all zeros.
pub fn extend_key<T: Serialize + ?Sized>(
    so_far: [u8; 32],
    part: &T,
) -> Result<[u8; 32], ValueError> {
    Ok(blake3::keyed_hash(&so_far, &key_digest(part)?).into())
}

/// A digest that is the same in every process, on every platform and in every release.
pub fn key_digest<T: Serialize + ?Sized>(key: &T) -> Result<[u8; 32], ValueError> {
    Ok(blake3::hash(&Encoder::run(key, Purpose::Key)?).into())
}
