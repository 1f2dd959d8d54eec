//! What is particular to this process.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// The path of the running program. On Linux it leads there even after a newer program has replaced
/// the file.
pub fn own_executable() -> io::Result<PathBuf> {
    let running = Path::new("/proc/self/exe");
    if cfg!(target_os = "linux") && running.exists() {
        return Ok(running.to_owned());
    }
    std::env::current_exe()
}

/// A random number that no other call returns, here or on another machine. It is not fit for a
/// secret.
pub fn unique_number() -> u64 {
    // The seed alone would repeat in a forked process.
    RandomState::new().hash_one((SystemTime::now(), std::process::id()))
}
