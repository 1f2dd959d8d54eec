//! Hashing the content of many files on all cores, and of one large file too.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::AcqRel};

use sha1::Digest as _;

use super::part::Fresh;
use super::stat::{OnUnreadable, Scanner};
use crate::error::{Error, Result};
use crate::parallel::{Meter, threads};
use crate::platform::{self, Cursor, FileKind, hooks};
use crate::stamp::{ByteList, Stamp, Style};
use crate::value::pieces;

/// The read buffer is small enough to stay in a core's cache between the read and the hash.
const BUFFER_BYTES: u64 = 256 << 10;
/// The size of one job. A power of two, so that a piece is a subtree of BLAKE3's tree.
const PIECE_BYTES: u64 = 4 << 20;
const BATCH_FILES: usize = 64;
/// Opening a file costs about as much as hashing this many bytes.
const OPEN_COST: u64 = 8 << 10;
const COST_PER_THREAD: usize = 1 << 20;
/// How far past its stated size a file is read. It may be growing, or be one of `/proc`'s.
const MAX_OVERRUN: u64 = 64 << 20;

struct Wanted<'a> {
    path: &'a [u8],
    size: u64,
    fresh: &'a mut Fresh,
}

#[derive(Clone, Copy)]
enum ReadContent {
    Hashed([u8; 32]),
    /// The file did not have the size of its stat, so that stat cannot stand for this hash.
    Unsteady([u8; 32]),
    /// The file changed while it was read, and has no hash.
    Torn,
    Vanished,
}

enum Job {
    Files(Range<usize>),
    /// One piece of a large file. `unfinished` counts the file's pieces, which finish in any order.
    Piece {
        file: usize,
        offset: u64,
        unfinished: Arc<AtomicU64>,
    },
}

/// Hashes those of `files` that need it. Each comes with the paths that its index refers to.
pub fn hash_all<'f>(
    scanner: &Scanner,
    files: impl Iterator<Item = (&'f ByteList, &'f mut Fresh)>,
    max_threads: usize,
) -> Result<()> {
    let files = Vec::from_iter(files.filter(|(_, it)| it.needs_hash).map(|(paths, fresh)| {
        Wanted { path: paths.get(fresh.index), size: fresh.stamp.stat.size, fresh }
    }));
    let Scanner { base, style, on_progress, .. } = *scanner;
    let meter = Meter::start(on_progress, files.iter().map(|file| file.size));
    let jobs = plan(&files, style);
    let costs = files.iter().map(|file| file.size.saturating_add(OPEN_COST));
    let cost = costs.fold(0, u64::saturating_add);
    let amount = cost.try_into().unwrap_or(usize::MAX);
    let workers = threads::workers_for(amount, COST_PER_THREAD).min(max_threads);
    let new_reader = || Reader {
        cursor: Cursor::new(base),
        buffer: vec![0; cost.min(BUFFER_BYTES) as usize],
        scanner,
        meter: &meter,
    };
    let done = threads::map(jobs.len(), workers, new_reader, |reader, index| match &jobs[index] {
        Job::Files(range) => reader.batch(&files[range.clone()]),
        Job::Piece { file, offset, unfinished } => {
            let piece = reader.piece(&files[*file], *offset)?;
            if unfinished.fetch_sub(1, AcqRel) == 1 {
                meter.advance(1, 0);
            }
            Ok(vec![piece])
        }
    })?;

    let mut done = done.into_iter().flatten();
    for file in files {
        let content = match is_split(&file, style) {
            true => joined(done.by_ref().take(file.size.div_ceil(PIECE_BYTES) as usize).collect()),
            false => done.next().unwrap_or(ReadContent::Torn),
        };
        let Fresh { stamp, needs_hash, .. } = file.fresh;
        *needs_hash = false;
        match content {
            ReadContent::Hashed(hash) => stamp.hash = Some(hash),
            ReadContent::Unsteady(hash) => (stamp.hash, stamp.young) = (Some(hash), true),
            ReadContent::Torn => stamp.young = true,
            ReadContent::Vanished => {
                *stamp = Stamp { symlink_digest: stamp.symlink_digest, ..Stamp::default() }
            }
        }
    }
    Ok(())
}

/// The content of a whole file, from that of its pieces.
fn joined(pieces: Vec<ReadContent>) -> ReadContent {
    let mut values = Vec::new();
    for piece in pieces {
        let ReadContent::Hashed(value) = piece else { return piece };
        values.push(value);
    }
    ReadContent::Hashed(pieces::join(&values))
}

fn is_split(file: &Wanted, style: Style) -> bool {
    style != Style::Sha1 && file.size > PIECE_BYTES
}

fn plan(files: &[Wanted], style: Style) -> Vec<Job> {
    let mut jobs = Vec::new();
    let mut batch_bytes = 0u64;
    for (index, file) in files.iter().enumerate() {
        if is_split(file, style) {
            let pieces = file.size.div_ceil(PIECE_BYTES);
            let unfinished = Arc::new(AtomicU64::new(pieces));
            for offset in (0..pieces).map(|n| n * PIECE_BYTES) {
                jobs.push(Job::Piece { file: index, offset, unfinished: unfinished.clone() });
            }
            continue;
        }
        batch_bytes = batch_bytes.saturating_add(file.size);
        match jobs.last_mut() {
            Some(Job::Files(batch)) if batch.len() < BATCH_FILES && batch_bytes <= PIECE_BYTES => {
                batch.end += 1
            }
            _ => {
                jobs.push(Job::Files(index..index + 1));
                batch_bytes = file.size;
            }
        }
    }
    jobs
}

struct Reader<'a> {
    cursor: Cursor<'a>,
    buffer: Vec<u8>,
    scanner: &'a Scanner<'a>,
    meter: &'a Meter<'a>,
}

impl Reader<'_> {
    fn batch(&mut self, files: &[Wanted]) -> Result<Vec<ReadContent>> {
        let mut unreported = files.iter().map(|file| file.size).sum();
        let contents = files.iter().enumerate().map(|(index, wanted)| {
            let next = files.get(index + 1).map_or(&[][..], |next| next.path);
            let file = self.open(wanted.path, next);
            let content = file.and_then(|file| self.whole(&file, wanted.size, &mut unreported));
            content.or_else(|error| self.explain(wanted.path, error))
        });
        let contents = contents.collect::<Result<_>>()?;
        self.meter.advance(files.len(), unreported);
        Ok(contents)
    }

    fn open(&mut self, path: &[u8], next: &[u8]) -> io::Result<File> {
        platform::retry(|| {
            hooks::step("hash", platform::as_path(path))?;
            self.cursor.open(path, next)
        })
    }

    fn whole(&mut self, file: &File, size: u64, unreported: &mut u64) -> io::Result<ReadContent> {
        let mut hash = [0; 32];
        let length = if self.scanner.style == Style::Sha1 {
            let mut hasher = sha1::Sha1::new();
            let length = self.stream(file, size, unreported, |bytes| hasher.update(bytes))?;
            hash[..20].copy_from_slice(&hasher.finalize());
            length
        } else {
            let mut hasher = blake3::Hasher::new();
            let length = self.stream(file, size, unreported, |bytes| _ = hasher.update(bytes))?;
            hash = hasher.finalize().into();
            length
        };
        Ok(if length == size { ReadContent::Hashed(hash) } else { ReadContent::Unsteady(hash) })
    }

    fn stream(
        &mut self,
        file: &File,
        size: u64,
        unreported: &mut u64,
        mut consume: impl FnMut(&[u8]),
    ) -> io::Result<u64> {
        let mut offset = 0;
        loop {
            let count = platform::read_at(file, &mut self.buffer, offset)?;
            consume(&self.buffer[..count]);
            offset += count as u64;
            // A short read that ends at the stated size spares the call that would find the end.
            let is_at_end = count == 0 || (offset == size && count < self.buffer.len());
            if is_at_end || offset > size + MAX_OVERRUN {
                return Ok(offset);
            }
            if size > PIECE_BYTES && offset < size {
                *unreported -= count as u64;
                self.meter.advance(0, count as u64);
            }
        }
    }

    fn piece(&mut self, wanted: &Wanted, start: u64) -> Result<ReadContent> {
        let end = wanted.size.min(start + PIECE_BYTES);
        let content = self.open(wanted.path, b"").and_then(|file| {
            let mut hasher = pieces::hasher_at(start);
            for offset in (start..end).step_by(self.buffer.len()) {
                let buffer = &mut self.buffer[..(end - offset).min(BUFFER_BYTES) as usize];
                if platform::fill_at(&file, buffer, offset)? < buffer.len() {
                    return Ok(ReadContent::Torn);
                }
                hasher.update(buffer);
            }
            Ok(ReadContent::Hashed(pieces::finish(&hasher)))
        });
        self.meter.advance(0, end - start);
        content.or_else(|error| self.explain(wanted.path, error))
    }

    /// A failed read is an error, unless the file was removed or replaced since its stat.
    fn explain(&self, path: &[u8], error: io::Error) -> Result<ReadContent> {
        let path = self.cursor.path_of(path);
        if platform::is_absent(&error) {
            return Ok(ReadContent::Vanished);
        }
        let is_replaced = platform::stat(&path).is_ok_and(|stat| stat.kind != FileKind::File);
        let is_borne = is_replaced || self.scanner.on_unreadable == OnUnreadable::CountAsChanged;
        if is_borne { Ok(ReadContent::Torn) } else { Err(Error::io("read", &path, error)) }
    }
}
