//! The least that any tracker must do, on all cores. Nothing is compared, kept or written.

use std::ffi::OsStr;
use std::fs::File;
use std::hint::black_box;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use rustix::fs::{AtFlags, Mode, OFlags};

const BUFFER_BYTES: usize = 256 << 10;

#[cfg(target_os = "linux")]
const SEARCH_ONLY: OFlags = OFlags::PATH;
#[cfg(not(target_os = "linux"))]
const SEARCH_ONLY: OFlags = OFlags::RDONLY;

/// One `open` for each run of files in a directory, and one `fstatat` a file.
pub fn stat(files: &[&OsStr]) {
    for_each_file(files, 512, |dir, name, _| {
        black_box(rustix::fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW).unwrap());
    });
}

/// Opens, reads and hashes each file, with no stat.
pub fn hash(files: &[&OsStr]) {
    for_each_file(files, 64, |dir, name, buffer| {
        let file = rustix::fs::openat(dir, name, OFlags::RDONLY, Mode::empty()).unwrap();
        hash_range(&file.into(), 0..usize::MAX, buffer);
    });
}

/// Reads and hashes slices of one file, and does not join their hashes.
pub fn hash_in_slices(file: &OsStr) {
    let size = std::fs::metadata(file).unwrap().len() as usize;
    on_all_cores(size, 4 << 20, |slice, buffer| {
        hash_range(&File::open(file).unwrap(), slice, buffer);
    });
}

fn hash_range(file: &File, range: Range<usize>, buffer: &mut [u8]) {
    let mut hasher = blake3::Hasher::new();
    for offset in range.step_by(buffer.len()) {
        let count = file.read_at(buffer, offset as u64).unwrap();
        hasher.update(&buffer[..count]);
        if count < buffer.len() {
            break;
        }
    }
    black_box(hasher.finalize());
}

fn for_each_file(
    files: &[&OsStr],
    batch: usize,
    visit: impl Fn(&OwnedFd, &[u8], &mut [u8]) + Sync,
) {
    on_all_cores(files.len(), batch, |batch, buffer| {
        let mut open: Option<(&[u8], OwnedFd)> = None;
        for file in files[batch].iter().map(|file| file.as_bytes()) {
            let (parent, name) = file.split_at(memchr::memrchr(b'/', file).map_or(0, |at| at + 1));
            open.take_if(|(path, _)| *path != parent);
            let (_, dir) = open.get_or_insert_with(|| {
                let path = if parent.is_empty() { b"." } else { parent };
                (parent, rustix::fs::open(path, SEARCH_ONLY, Mode::empty()).unwrap())
            });
            visit(dir, name, buffer);
        }
    });
}

/// Hands out `0..total` in batches. Each thread has a buffer.
fn on_all_cores(total: usize, batch: usize, work: impl Fn(Range<usize>, &mut [u8]) + Sync) {
    let next = AtomicUsize::new(0);
    let worker = || {
        let mut buffer = vec![0; BUFFER_BYTES];
        let starts = std::iter::repeat_with(|| next.fetch_add(batch, Relaxed));
        for start in starts.take_while(|start| *start < total) {
            work(start..total.min(start + batch), &mut buffer);
        }
    };
    thread::scope(|scope| {
        (1..crate::common::cores().min(total.div_ceil(batch)))
            .for_each(|_| _ = scope.spawn(worker));
        worker();
    });
}
