//! The public form of a hash.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const SHA1_BYTES: usize = 20;

/// A hash: 32 bytes of BLAKE3, or 20 of SHA-1. It displays and serialises as lower-case hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest {
    padded: [u8; 32],
    length: u8,
}

impl Digest {
    /// The bytes of the hash.
    pub fn as_bytes(&self) -> &[u8] {
        &self.padded[..usize::from(self.length)]
    }

    pub(crate) fn blake3(bytes: [u8; 32]) -> Digest {
        Digest { padded: bytes, length: 32 }
    }

    pub(crate) fn padded(&self) -> &[u8; 32] {
        &self.padded
    }

    pub(crate) fn sha1(padded: [u8; 32]) -> Digest {
        Digest { padded, length: SHA1_BYTES as u8 }
    }

    fn from_hex(hex: &str) -> Option<Digest> {
        let padded = blake3::Hash::from_hex(format!("{hex:0<64}")).ok()?.into();
        match hex.len() {
            64 => Some(Digest::blake3(padded)),
            length if length == 2 * SHA1_BYTES => Some(Digest::sha1(padded)),
            _ => None,
        }
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&blake3::Hash::from(self.padded).to_hex()[..2 * usize::from(self.length)])
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Digest({self})")
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Digest, D::Error> {
        let hex = String::deserialize(deserializer)?;
        Digest::from_hex(&hex).ok_or_else(|| de::Error::custom("expected 40 or 64 hex digits"))
    }
}
