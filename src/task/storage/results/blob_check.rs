//! Telling whether a store has a blob, without trusting its size.
//!
//! After a power cut a blob may have its name and its size, and zeros for its bytes. So a blob is
//! hashed before a new entry relies on it. To do that only once in an [`Epoch`], a blob that passes
//! gets the epoch as the fraction of a second in its mtime.

use std::io;
use std::path::Path;
use std::sync::OnceLock;

use super::blobs;
use super::entry::Blob;
use crate::platform::{self, FileKind, Time, hooks};
use crate::stamp::Epoch;

/// Keep one for a single entry's blobs, since the epoch may change.
#[derive(Default)]
pub struct BlobCheck {
    is_read_only: bool,
    /// The nanoseconds in the mtime of a blob that has passed in this epoch.
    passed_nanos: OnceLock<Option<u32>>,
}

impl BlobCheck {
    /// A check that changes nothing on disk.
    pub fn read_only() -> BlobCheck {
        BlobCheck { is_read_only: true, ..BlobCheck::default() }
    }

    /// Whether the file at `path` holds `blob`.
    pub fn holds(&self, path: &Path, blob: Blob) -> bool {
        let Ok(stat) = platform::lstat(path) else { return false };
        if stat.kind != FileKind::File || stat.size != blob.size {
            return false;
        }
        let passed_nanos = *self.passed_nanos.get_or_init(|| nanos_of(Epoch::of(path)));
        if blob.size == 0 || passed_nanos == Some(stat.mtime.nanos) {
            return true;
        }
        let Ok(file) = hooks::step("hash", path).and_then(|()| platform::open_to_read(path)) else {
            return false;
        };
        let mut buffer =
            vec![0; blob.size.saturating_add(1).min(blobs::BUFFER_BYTES as u64) as usize];
        let hash = blobs::copy_and_hash(file, io::sink(), &mut buffer, Some(blob.size));
        let is_sound = hash.is_ok_and(|hash| hash == blob.hash);
        let passed = passed_nanos.and_then(|nanos| Time { nanos, ..stat.mtime }.to_system());
        if let Some(passed) = passed.filter(|_| is_sound && !self.is_read_only) {
            // A failure costs only another hash, as does a file system that counts whole seconds.
            let _ = platform::open_to_touch(path).and_then(|file| file.set_modified(passed));
        }
        is_sound
    }
}

/// This is never zero, and is a multiple of 100, since NTFS keeps no finer time.
fn nanos_of(epoch: Epoch) -> Option<u32> {
    let [low, middle, high] = epoch.to_bytes();
    let number = u32::from_le_bytes([low, middle, high, 0]);
    (epoch != Epoch::UNKNOWN).then_some((number % 9_999_999 + 1) * 100)
}
