//! Copying files in and out of the store in parallel, and checking a file against its digest.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use super::entry::{Blob, Hash};
use super::packs::PackCursor;
use crate::error::Error;
use crate::parallel::threads;
use crate::platform::{self, FileKind, Privacy, Time, hooks};
use crate::stamp::Epoch;

/// The buffer is small enough to stay in a core's cache between the read, the hash and the write.
pub const BUFFER_BYTES: usize = 256 << 10;
/// Creating a file costs about as much as copying this many bytes.
const CREATE_COST: u64 = 32 << 10;
const COST_PER_THREAD: usize = 1 << 20;
/// A thread copies a batch of neighbouring files, since only one thread at a time can add to their
/// directory.
const COST_PER_BATCH: u64 = 4 << 20;

pub struct Copier<'a> {
    buffer: Vec<u8>,
    /// Whether a reflink has been refused. The file system would then refuse the others too.
    no_reflinks: &'a AtomicBool,
}

/// Calls `copy` for each of `items`, in parallel, until one call fails.
pub fn for_each<T: Sync, E: Send + From<Error>>(
    items: &[(T, Blob)],
    no_reflinks: &AtomicBool,
    copy: impl Fn(&mut Copier, &T, Blob) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let mut starts = Vec::new();
    let mut total = 0u64;
    // This starts out full, so that the first item opens a batch.
    let mut in_batch = u64::MAX;
    for (index, (_, blob)) in items.iter().enumerate() {
        if in_batch >= COST_PER_BATCH {
            starts.push(index);
            in_batch = 0;
        }
        let cost = blob.size.saturating_add(CREATE_COST);
        total = total.saturating_add(cost);
        in_batch = in_batch.saturating_add(cost);
    }
    let workers = threads::workers_for(total.try_into().unwrap_or(usize::MAX), COST_PER_THREAD);
    let buffer_bytes = total.min(BUFFER_BYTES as u64) as usize;
    let copier = || Copier { buffer: vec![0; buffer_bytes], no_reflinks };
    let done = threads::map(starts.len(), workers, copier, |copier, number| {
        let batch = &items[starts[number]..starts.get(number + 1).copied().unwrap_or(items.len())];
        batch.iter().try_for_each(|(item, blob)| copy(copier, item, *blob))
    });
    done.map(drop)
}

/// Where a blob is copied from.
pub struct BlobContent {
    pub path: PathBuf,
    /// The bytes, if they come from a pack and not from the file at `path`.
    pub packed: Option<Bytes>,
}

impl From<PathBuf> for BlobContent {
    fn from(path: PathBuf) -> BlobContent {
        BlobContent { path, packed: None }
    }
}

/// Why a copy was not made.
pub enum CopyError {
    /// The source cannot be read, or does not hold the blob.
    Source(io::Error),
    Target(io::Error),
}

impl Copier<'_> {
    /// Creates `to` as a reflink or a copy of `from`, and removes it again after an error. It is
    /// never a hard link, through which an edit of an output would damage the store.
    pub fn copy(
        &mut self,
        from: &BlobContent,
        to: &Path,
        blob: Blob,
        executable: bool,
        privacy: Privacy,
    ) -> Result<(), CopyError> {
        hooks::step("copy", to).map_err(CopyError::Target)?;
        let create = || platform::create_file(to, executable, privacy);
        if from.packed.is_some() {
            let bytes = self.read(from, blob).map_err(CopyError::Source)?;
            let mut target = create().map_err(CopyError::Target)?;
            let written = hooks::step("write", to).and_then(|()| target.write_all(&bytes));
            return written.inspect_err(|_| drop(fs::remove_file(to))).map_err(CopyError::Target);
        }
        let source = platform::open_to_read(&from.path).map_err(CopyError::Source)?;
        // One byte beyond the size shows a file that is too long, without reading all of it.
        let limit = blob.size.saturating_add(1);
        let target = create().map_err(CopyError::Target)?;
        let found = self.reflink(&source, target, to, create).map_err(CopyError::Target);
        let found = found.and_then(|unfilled| match unfilled {
            None => {
                let clone = File::open(to).map_err(CopyError::Target)?;
                copy_and_hash(clone.take(limit), io::sink(), &mut self.buffer, None)
            }
            Some(target) => {
                hooks::step("write", to).map_err(CopyError::Target)?;
                copy_and_hash(source.take(limit), target, &mut self.buffer, Some(blob.size))
            }
        });
        found
            .and_then(|found| check_hash(found, blob).map_err(CopyError::Source))
            .inspect_err(|_| drop(fs::remove_file(to)))
    }

    /// The bytes of a small `blob`.
    pub fn read(&mut self, from: &BlobContent, blob: Blob) -> io::Result<Vec<u8>> {
        if let Some(bytes) = &from.packed {
            return check_hash(blake3::hash(bytes).into(), blob).map(|()| bytes.to_vec());
        }
        hooks::step("copy", &from.path)?;
        let source = platform::open_to_read(&from.path)?.take(blob.size + 1);
        let mut bytes = Vec::new();
        match copy_and_hash(source, &mut bytes, &mut self.buffer, Some(blob.size)) {
            Ok(found) => check_hash(found, blob).map(|()| bytes),
            Err(CopyError::Source(error) | CopyError::Target(error)) => Err(error),
        }
    }

    /// Makes the new and empty `target` a clone of `source`, or else gives back an empty file. The
    /// clone has the mode and the time of `target`, and not those of its source.
    fn reflink(
        &self,
        source: &File,
        target: File,
        to: &Path,
        create: impl Fn() -> io::Result<File>,
    ) -> io::Result<Option<File>> {
        if self.no_reflinks.load(Relaxed) {
            return Ok(Some(target));
        }
        let unfilled = if cfg!(target_vendor = "apple") {
            // Here a clone is always a new file, and it starts with its source's mode and time.
            let permissions = target.metadata()?.permissions();
            fs::remove_file(to)?;
            if source.metadata()?.is_file()
                && reflink_copy::reflink_file_to_path(source, to).is_ok()
            {
                fs::set_permissions(to, permissions)?;
                platform::open_to_touch(to)?.set_modified(hooks::now())?;
                None
            } else {
                Some(create()?)
            }
        } else if reflink_copy::reflink_file(source, &target).is_ok() {
            None
        } else {
            // A clone that failed halfway may have left the file longer than the copy will be.
            // An empty one is left alone, since ext4 writes a truncated file out when it is closed.
            if target.metadata()?.len() > 0 {
                target.set_len(0)?;
            }
            Some(target)
        };
        self.no_reflinks.fetch_or(unfilled.is_some(), Relaxed);
        Ok(unfilled)
    }
}

fn check_hash(found: Hash, blob: Blob) -> io::Result<()> {
    if found == blob.hash { Ok(()) } else { Err(io::Error::other("it does not match its digest")) }
}

/// Copies `source` to `target`, and hashes it on the way.
pub fn copy_and_hash(
    mut source: impl Read,
    mut target: impl Write,
    buffer: &mut [u8],
    expected_size: Option<u64>,
) -> Result<Hash, CopyError> {
    let mut hasher = blake3::Hasher::new();
    loop {
        let count = match source.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            count => count.map_err(CopyError::Source)?,
        };
        hasher.update(&buffer[..count]);
        target.write_all(&buffer[..count]).map_err(CopyError::Target)?;
        // A short read that reaches the expected size is the last, which saves a system call.
        if count == 0 || (count < buffer.len() && Some(hasher.count()) == expected_size) {
            return Ok(hasher.finalize().into());
        }
    }
}

/// Whether the plain file at `path` is `blob`. After an error it may be.
pub fn has_content(path: &Path, blob: Blob) -> io::Result<bool> {
    let file = hooks::step("hash", path).and_then(|()| platform::open_to_read(path))?;
    let mut buffer = vec![0; blob.size.saturating_add(1).min(BUFFER_BYTES as u64) as usize];
    match copy_and_hash(file, io::sink(), &mut buffer, Some(blob.size)) {
        Ok(hash) => Ok(hash == blob.hash),
        Err(CopyError::Source(error) | CopyError::Target(error)) => Err(error),
    }
}

/// Tells whether a store has a blob, without trusting its size.
///
/// After a power cut a blob may have its name and its size, and zeros for its bytes. So a blob is
/// hashed before a new entry relies on it. To do that only once in an [`Epoch`], a blob that passes
/// gets the epoch as the fraction of a second in its mtime.
///
/// Keep one for a single entry's blobs, since the epoch may change.
#[derive(Default)]
pub struct BlobCheck {
    pub(super) packs: PackCursor,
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
        let is_sound = has_content(path, blob).unwrap_or(false);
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
    let [low, middle, high] = epoch.0;
    let number = u32::from_le_bytes([low, middle, high, 0]);
    (epoch != Epoch::UNKNOWN).then_some((number % 9_999_999 + 1) * 100)
}
