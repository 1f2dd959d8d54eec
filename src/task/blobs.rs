//! Copying files in and out of the store, on all cores, and checking each against its digest.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::entry::Blob;
use super::fingerprint::Hash;
use crate::error::Error;
use crate::parallel::threads;
use crate::platform::{self, hooks};

/// Small enough to stay in a core's cache between the read, the hash and the write.
pub const BUFFER_BYTES: usize = 256 << 10;
/// Creating a file costs about as much as copying this many bytes.
const CREATE_COST: u64 = 32 << 10;
const COST_PER_THREAD: usize = 1 << 20;
/// Neighbours share a directory, which only one thread at a time can add to.
const COST_PER_JOB: u64 = 4 << 20;

pub struct Copier<'a> {
    buffer: Vec<u8>,
    /// Cleared by the first refusal, which holds for the whole file system.
    tries_reflink: &'a AtomicBool,
}

/// Gives each of `items` to `copy`, until one fails.
pub fn for_each<T: Sync, E: Send + From<Error>>(
    items: &[(T, Blob)],
    copy: impl Fn(&mut Copier, &T, Blob) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let (mut starts, mut total, mut in_job) = (Vec::new(), 0u64, u64::MAX);
    for (index, (_, blob)) in items.iter().enumerate() {
        if in_job >= COST_PER_JOB {
            starts.push(index);
            in_job = 0;
        }
        let cost = blob.size.saturating_add(CREATE_COST);
        (total, in_job) = (total.saturating_add(cost), in_job.saturating_add(cost));
    }
    let tries_reflink = &AtomicBool::new(true);
    let workers = threads::workers_for(total.try_into().unwrap_or(usize::MAX), COST_PER_THREAD);
    let buffer_bytes = total.min(BUFFER_BYTES as u64) as usize;
    let copier = || Copier { buffer: vec![0; buffer_bytes], tries_reflink };
    let done = threads::map(starts.len(), workers, copier, |copier, job| {
        let batch = &items[starts[job]..starts.get(job + 1).copied().unwrap_or(items.len())];
        batch.iter().try_for_each(|(item, blob)| copy(copier, item, *blob))
    });
    done.map(drop)
}

/// Why a copy was not made.
pub enum Fault {
    /// The source cannot be read, or does not hold the blob.
    Source(io::Error),
    Target(io::Error),
}

impl Copier<'_> {
    /// Creates `to`, which shares no inode with `from`. After a fault it is not there.
    pub fn copy(
        &mut self,
        from: &Path,
        to: &Path,
        blob: Blob,
        executable: bool,
    ) -> Result<(), Fault> {
        hooks::step("copy", to).map_err(Fault::Target)?;
        let source = platform::open_to_read(from).map_err(Fault::Source)?;
        let limit = blob.size.saturating_add(1);
        let found = if self.reflink(from, to) {
            let clone = platform::make_executable(to, executable).and_then(|()| File::open(to));
            clone
                .map_err(Fault::Target)
                .and_then(|clone| pour(clone.take(limit), io::sink(), &mut self.buffer, None))
        } else {
            let target = platform::create_file(to, executable).map_err(Fault::Target)?;
            let written = hooks::step("write", to).map_err(Fault::Target);
            written
                .and_then(|()| pour(source.take(limit), target, &mut self.buffer, Some(blob.size)))
        };
        let mismatch = || Fault::Source(io::Error::other("it does not match its digest"));
        found
            .and_then(|found| if found == blob.hash { Ok(()) } else { Err(mismatch()) })
            .inspect_err(|_| drop(fs::remove_file(to)))
    }

    fn reflink(&self, from: &Path, to: &Path) -> bool {
        let is_cloned = self.tries_reflink.load(Relaxed)
            && platform::stat(from).is_ok_and(|stat| stat.kind == platform::FileKind::File)
            && reflink_copy::reflink(from, to).is_ok();
        if !is_cloned {
            self.tries_reflink.store(false, Relaxed);
        }
        is_cloned
    }
}

/// Copies `source` to `target`, and hashes it on the way.
pub fn pour(
    mut source: impl Read,
    mut target: impl Write,
    buffer: &mut [u8],
    expected_size: Option<u64>,
) -> Result<Hash, Fault> {
    let mut hasher = blake3::Hasher::new();
    loop {
        let count = match source.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            count => count.map_err(Fault::Source)?,
        };
        hasher.update(&buffer[..count]);
        target.write_all(&buffer[..count]).map_err(Fault::Target)?;
        // A short read that ends at the expected size spares the call that would find the end.
        if count == 0 || (count < buffer.len() && Some(hasher.count()) == expected_size) {
            return Ok(hasher.finalize().into());
        }
    }
}
