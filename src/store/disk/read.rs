//! Reading restamp's own files, and why one that is there cannot be used.

use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use bytes::Bytes;
use walkdir::WalkDir;

use crate::error::{Error, IoContext, Result};
use crate::parallel::threads;
use crate::platform::{self, Buffer, Stat, hooks};
use crate::value::pieces;

const PIECE_BYTES: usize = 256 << 10;
const RUN_BYTES: usize = 8 * PIECE_BYTES;

/// Why a stored record could not be used. The run goes on as if there were none, and a `tracing`
/// warning names the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Miss {
    /// It is empty, cut short or fails its checksum, or so does a record committed with it.
    Damaged,
    /// The operating system refused to read it.
    Unreadable,
    /// Something other than restamp wrote it.
    Foreign,
    /// A later release of restamp wrote it.
    NewerFormat,
    /// Another kind of tracker has used the store.
    OtherTracker,
    /// It was stamped in another [`Style`](crate::Style).
    OtherStyle,
    /// It was written under another [`CacheDir::version`](crate::CacheDir::version).
    OtherVersion,
    /// Its value does not decode as the type asked for.
    OtherType,
}

impl fmt::Display for Miss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Miss::Damaged => "the record is damaged",
            Miss::Unreadable => "the record cannot be read",
            Miss::Foreign => "the record is not restamp's",
            Miss::NewerFormat => "the record has a newer format",
            Miss::OtherTracker => "the record is another tracker's",
            Miss::OtherStyle => "the record has another style",
            Miss::OtherVersion => "the record has another version",
            Miss::OtherType => "the record holds another type",
        })
    }
}

/// One of restamp's files, open for reading. A read never allocates more than the file holds, so a
/// damaged length cannot exhaust memory.
pub struct OpenFile {
    file: File,
    pub length: u64,
    pub modified: Option<std::time::SystemTime>,
}

impl OpenFile {
    pub fn open(path: &Path) -> Result<Option<OpenFile>, Miss> {
        let file = hooks::read_step(path).and_then(|()| platform::open_to_read(path));
        match file.and_then(|file| Ok((file.metadata()?, file))) {
            Ok((found, file)) if found.is_file() => {
                Ok(Some(OpenFile { file, length: found.len(), modified: found.modified().ok() }))
            }
            Ok(_) => Err(Miss::Foreign),
            Err(error) if platform::is_absent(&error) => Ok(None),
            Err(error) => {
                tracing::warn!(path = %path.display(), %error, "cannot read from the cache");
                Err(Miss::Unreadable)
            }
        }
    }

    pub fn read(&self, offset: u64, length: u64) -> Result<Bytes, Miss> {
        let mut bytes = self.buffer_for(offset, length)?;
        self.fill(&mut bytes, offset)?;
        Ok(bytes.freeze())
    }

    /// As [`OpenFile::read`], with the hash of all but the first `skipped` bytes. A long read is
    /// shared among the cores, and each piece is hashed while it is still in a core's cache.
    pub fn read_hashed(
        &self,
        offset: u64,
        length: u64,
        skipped: usize,
    ) -> Result<(Bytes, [u8; 32]), Miss> {
        let mut bytes = self.buffer_for(offset, length)?;
        if bytes.len() < skipped + 2 * PIECE_BYTES {
            self.fill(&mut bytes, offset)?;
            let hash = blake3::hash(bytes.get(skipped..).ok_or(Miss::Damaged)?);
            return Ok((bytes.freeze(), hash.into()));
        }
        let (head, rest) = bytes.split_at_mut(skipped);
        self.fill(head, offset)?;
        // Each job is a run of adjacent pieces, so that two threads seldom fault on one huge page.
        let runs: Vec<_> = rest.chunks_mut(RUN_BYTES).map(Mutex::new).collect();
        let read_run = |(): &mut (), index: usize| {
            let starts = ((index * RUN_BYTES) as u64..).step_by(PIECE_BYTES);
            let read_piece = |(piece, start): (&mut [u8], u64)| {
                self.fill(piece, offset + skipped as u64 + start)?;
                Ok(pieces::finish(pieces::hasher_at(start).update(piece)))
            };
            let mut run = threads::lock(&runs[index]);
            run.chunks_mut(PIECE_BYTES).zip(starts).map(read_piece).collect()
        };
        let hashes: Vec<Vec<_>> = threads::map(runs.len(), threads::cores(), || (), read_run)?;
        drop(runs);
        Ok((bytes.freeze(), pieces::join(&hashes.concat())))
    }

    fn buffer_for(&self, offset: u64, length: u64) -> Result<Buffer, Miss> {
        let is_inside = offset.checked_add(length).is_some_and(|end| end <= self.length);
        usize::try_from(length).ok().filter(|_| is_inside).map(Buffer::zeroed).ok_or(Miss::Damaged)
    }

    fn fill(&self, bytes: &mut [u8], offset: u64) -> Result<(), Miss> {
        match platform::fill_at(&self.file, bytes, offset) {
            Ok(filled) if filled == bytes.len() => Ok(()),
            Ok(_) => Err(Miss::Damaged),
            Err(_) => Err(Miss::Unreadable),
        }
    }
}

/// The names in `dir` that end in `suffix`, without it.
pub fn stems_in(dir: &Path, suffix: &str) -> Result<Vec<String>> {
    let mut stems = Vec::new();
    let listed = platform::list(dir, |name, _| {
        let stem = name.strip_suffix(suffix.as_bytes()).and_then(|it| str::from_utf8(it).ok());
        stems.extend(stem.map(String::from));
    });
    super::write::unless_absent(listed).cannot("list", dir).map(|()| stems)
}

/// Everything below `dir` that is not a directory. Symlinks are not followed.
pub fn files_below(dir: &Path) -> Result<Vec<(PathBuf, Stat)>> {
    let mut files = Vec::new();
    for entry in WalkDir::new(dir).min_depth(1) {
        if let Some(entry) = walked(entry, dir)?
            && !entry.file_type().is_dir()
        {
            match platform::lstat(entry.path()) {
                Err(error) if platform::is_absent(&error) => {}
                stat => files.push((entry.path().to_owned(), stat.cannot("read", entry.path())?)),
            }
        }
    }
    Ok(files)
}

/// One result of a walk from `start`, or `None` if the entry vanished during the walk.
pub fn walked<T>(entry: walkdir::Result<T>, start: &Path) -> Result<Option<T>> {
    entry.map(Some).or_else(|error| {
        let dir = error.path().unwrap_or(start).to_owned();
        let cause = error.into_io_error().filter(|cause| !platform::is_absent(cause));
        cause.map_or(Ok(None), |cause| Err(Error::io("list", &dir, cause)))
    })
}
