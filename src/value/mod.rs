//! Serde values to bytes and back, and the stable digest of a key.
//!
//! Keys and values share one tagged, prefix-free encoding, which `docs/format.md` describes. Start
//! at `encode`, which writes it; `decode` reads it back. A key is encoded with the names of its
//! types and then hashed. [`Digest`] is the public form of a hash, `pieces` lets several cores
//! compute one hash, and `path_bytes` serialises paths that are not Unicode.

mod decode;
mod digest;
mod encode;
pub mod path_bytes;
pub mod pieces;

use std::fmt;

use serde::{Serialize, de::DeserializeOwned};

pub use digest::Digest;
use encode::{Encoder, Purpose};

/// How deep containers, enum variants and `Some`s may nest in a key or a value.
const MAX_DEPTH: usize = 256;

/// The first byte of each encoded item.
mod tag {
    pub const UNIT: u8 = 0;
    pub const FALSE: u8 = 1;
    pub const TRUE: u8 = 2;
    pub const U8: u8 = 3;
    pub const U16: u8 = 4;
    pub const U32: u8 = 5;
    pub const U64: u8 = 6;
    pub const U128: u8 = 7;
    pub const I8: u8 = 8;
    pub const I16: u8 = 9;
    pub const I32: u8 = 10;
    pub const I64: u8 = 11;
    pub const I128: u8 = 12;
    pub const F32: u8 = 13;
    pub const F64: u8 = 14;
    pub const CHAR: u8 = 15;
    pub const STR: u8 = 16;
    pub const BYTES: u8 = 17;
    pub const NONE: u8 = 18;
    pub const SOME: u8 = 19;
    pub const SEQ: u8 = 20;
    pub const MAP: u8 = 21;
    pub const END: u8 = 22;
    pub const UNIT_VARIANT: u8 = 23;
    pub const VARIANT: u8 = 24;
    pub const TYPE_NAME: u8 = 25;
}

/// Why a value does not encode or decode.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ValueError(String);

impl ValueError {
    fn too_deep() -> ValueError {
        ValueError(format!("it is nested more than {MAX_DEPTH} levels deep"))
    }
}

impl serde::ser::Error for ValueError {
    fn custom<T: fmt::Display>(message: T) -> ValueError {
        ValueError(message.to_string())
    }
}

impl serde::de::Error for ValueError {
    fn custom<T: fmt::Display>(message: T) -> ValueError {
        ValueError(message.to_string())
    }
}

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
