//! The SHA-256 digest and size by which a server names a blob.

use std::fmt;
use std::io::{self, Write};

use sha2::Digest;

use super::api;
use crate::network::fault::{Fault, FaultKind, Result};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha256 {
    pub hash: [u8; 32],
    pub size: u64,
}

impl Sha256 {
    pub fn of(content: &[u8]) -> Sha256 {
        Sha256 { hash: sha2::Sha256::digest(content).into(), size: content.len() as u64 }
    }

    /// A digest that no action has, for a look-up that only tests whether the server answers.
    pub fn of_no_action() -> Sha256 {
        Sha256::of(b"restamp")
    }

    pub fn parse(digest: &api::Digest) -> Option<Sha256> {
        let hash = blake3::Hash::from_hex(&digest.hash).ok()?.into();
        Some(Sha256 { hash, size: digest.size_bytes.try_into().ok()? })
    }

    pub fn verify(self, received: Sha256) -> Result<()> {
        if received == self { Ok(()) } else { Err(self.mismatch()) }
    }

    pub fn mismatch(self) -> Fault {
        FaultKind::Failed.because(format_args!("it sent bytes that do not match the digest {self}"))
    }

    pub fn to_api(self) -> api::Digest {
        let hash = blake3::Hash::from(self.hash).to_hex().as_str().into();
        api::Digest { hash, size_bytes: self.size as i64 }
    }
}

/// This is the form that a resource name ends with.
impl fmt::Display for Sha256 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", blake3::Hash::from(self.hash), self.size)
    }
}

#[derive(Default)]
pub struct Hasher {
    state: sha2::Sha256,
    size: u64,
}

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.state.update(bytes);
        self.size += bytes.len() as u64;
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn digest(&self) -> Sha256 {
        Sha256 { hash: self.state.clone().finalize().into(), size: self.size }
    }
}

impl Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
