//! Serde values to bytes and back, and the stable digest of a key.
//!
//! Keys and values share one tagged, prefix-free encoding, which `docs/internals/format.md`
//! describes. Start at `encode`, which writes it with the tags in `format`; `decode` reads it back.
//! A key is encoded with the names of its types and then hashed. [`Digest`] is the public form of a
//! hash, `pieces` lets several cores compute one hash, and `path_bytes` serialises paths that are
//! not Unicode. A [`ByteList`] is many byte strings in their stored form.

mod byte_list;
mod decode;
mod digest;
mod encode;
mod format;
pub mod path_bytes;
pub mod pieces;

use serde::Serialize;
use serde::de::{DeserializeOwned, Error as _};

pub use byte_list::{ByteList, ByteListBuilder};
use decode::Decoder;
pub use digest::Digest;
use encode::{Encoder, Purpose};
pub use format::ValueError;

/// Encodes a value. Equal values have equal bytes, whatever order their hash maps and sets are in.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, ValueError> {
    Encoder::run(value, Purpose::Value)
}

/// Decodes by serde's rules, under which a type may have gained and lost fields.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ValueError> {
    Decoder::run(bytes).map(|(value, _)| value)
}

/// Decodes a remembered result, which stands for work and so must be all that the work returns now.
/// It fails if the type drops some of the value, or fills some in by a default.
///
/// Most values show that as they are read. The others are encoded again and compared, so that a
/// field which is skipped while it is empty still decodes.
pub fn decode_exact<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T, ValueError> {
    let (value, may_differ) = Decoder::run(bytes)?;
    if may_differ {
        let again = encode(&value)?;
        // A hashed collection that the encoder cannot recognise comes out in a new order.
        if again != bytes && Decoder::unordered_digest(&again)? != Decoder::unordered_digest(bytes)?
        {
            return Err(ValueError::custom("its type has other fields than it was stored with"));
        }
    }
    Ok(value)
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
    Ok(blake3::hash(&encode_key(key)?).into())
}

/// The bytes that a key's digest is made of.
pub fn encode_key<T: Serialize + ?Sized>(key: &T) -> Result<Vec<u8>, ValueError> {
    Encoder::run(key, Purpose::Key)
}
