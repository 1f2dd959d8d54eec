//! The few ways in which restamp reads and changes its own files.

pub(super) mod address;
mod miss;
pub mod names;
pub mod tags;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use bytes::Bytes;

use crate::error::{IoContext, Result};
use crate::parallel::threads;
use crate::platform::{self, Buffer, FileKind, Stat, hooks};
use crate::value::pieces;
pub use miss::Miss;

const PIECE_BYTES: usize = 256 << 10;
const RUN_BYTES: usize = 8 * PIECE_BYTES;

/// An open file of ours. No read allocates more than the file holds.
pub struct OpenFile {
    file: File,
    pub length: u64,
    pub modified: Option<std::time::SystemTime>,
}

impl OpenFile {
    pub fn open(path: &Path) -> Result<Option<OpenFile>, Miss> {
        let opened = platform::open_to_read(path).and_then(|file| Ok((file.metadata()?, file)));
        match opened {
            Ok((metadata, file)) if metadata.is_file() => Ok(Some(OpenFile {
                file,
                length: metadata.len(),
                modified: metadata.modified().ok(),
            })),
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
        // A thread takes a run of pieces, so that two seldom wait for one page.
        let runs: Vec<_> = rest.chunks_mut(RUN_BYTES).map(Mutex::new).collect();
        let read_run = |(): &mut (), index: usize| {
            let starts = ((index * RUN_BYTES) as u64..).step_by(PIECE_BYTES);
            let read_piece = |(piece, start): (&mut [u8], u64)| {
                self.fill(piece, offset + skipped as u64 + start)?;
                Ok(pieces::finish(pieces::hasher_at(start).update(piece)))
            };
            threads::lock(&runs[index])
                .chunks_mut(PIECE_BYTES)
                .zip(starts)
                .map(read_piece)
                .collect()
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

/// Gives `path` new content in one step, by way of `temp`, which must be this writer's alone.
pub fn replace<'a>(path: &Path, temp: &Path, parts: impl Iterator<Item = &'a [u8]>) -> Result<()> {
    let write = || {
        let mut writer = io::BufWriter::new(create(temp)?);
        for part in parts {
            hooks::step("write", temp)?;
            writer.write_all(part)?;
        }
        writer.flush()?;
        drop(writer);
        rename(temp, path)
    };
    write().inspect_err(|_| drop(fs::remove_file(temp))).cannot("write", path)
}

/// Creates a file anew, with its parents. It never writes through a link left in its place.
pub fn create(path: &Path) -> io::Result<File> {
    hooks::step("create", path)?;
    match File::create_new(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => create_parent(path)?,
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => fs::remove_file(path)?,
        created => return created,
    }
    File::create_new(path)
}

pub fn create_parent(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent() else { return Ok(()) };
    hooks::step("mkdir", parent)?;
    fs::create_dir_all(parent)
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    hooks::step("rename", to)?;
    fs::rename(from, to)
}

/// Removes a file or link. One that is not there is no error, even on a read-only disk.
pub fn remove(path: &Path) -> Result<()> {
    if !exists(path) {
        return Ok(());
    }
    unless_absent(hooks::step("remove", path).and_then(|()| fs::remove_file(path)))
        .cannot("remove", path)
}

/// Removes whatever is at `path`, and everything below it, following no link.
pub fn remove_all(path: &Path) -> Result<()> {
    if !path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir()) {
        return remove(path);
    }
    unless_absent(hooks::step("remove", path).and_then(|()| fs::remove_dir_all(path)))
        .cannot("remove", path)
}

/// False only when nothing is known to be there.
pub fn exists(path: &Path) -> bool {
    !path.symlink_metadata().is_err_and(|error| platform::is_absent(&error))
}

pub fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if platform::is_absent(&error) { Ok(()) } else { Err(error) })
}

/// All but the directories, following no link.
pub fn files_below(dir: &Path) -> Result<Vec<(PathBuf, Stat)>> {
    let (mut waiting, mut files) = (vec![dir.to_owned()], Vec::new());
    while let Some(dir) = waiting.pop() {
        let listed = platform::list(&dir, |name, kind| {
            let path = dir.join(platform::as_path(name));
            if kind == FileKind::Dir {
                waiting.push(path);
            } else if let Ok(stat) = platform::lstat(&path) {
                files.push((path, stat));
            }
        });
        unless_absent(listed).cannot("list", &dir)?;
    }
    Ok(files)
}
