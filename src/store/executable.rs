//! The running program's hash, which can stand for its version.

use std::fs::File;
use std::path::Path;
use std::sync::LazyLock;

use crate::error::{Error, IoContext, Result};
use crate::platform;
use crate::value::Digest;

/// The hash of the running program. Its file is read only once in each process.
pub fn executable_hash() -> Result<Digest> {
    static HASH: LazyLock<Result<Digest>> = LazyLock::new(|| {
        let path = platform::own_executable().cannot("find", Path::new("the running program"))?;
        let mut hasher = blake3::Hasher::new();
        File::open(&path).and_then(|file| hasher.update_reader(file)).cannot("hash", &path)?;
        Ok(Digest::blake3(hasher.finalize().into()))
    });
    HASH.as_ref().copied().map_err(Error::duplicate)
}
