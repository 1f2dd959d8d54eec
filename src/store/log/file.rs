//! A log: a file that is a row of frames.
//!
//! The first frame that does not parse ends the log. So a reader needs no lock: a kill, or a writer
//! that is still busy, hides only the newest frames. The next writer cuts such a torn end off.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use bytes::Bytes;

use crate::error::{IoContext, Result};
use crate::platform::{self, hooks};
use crate::store::disk::{self, Miss, OpenFile};
use crate::store::record::Record;

/// Small frames are read in pieces of this size, and not one by one.
const PIECE_BYTES: u64 = 16 << 10;
/// This much at the end of a file is read as one piece.
const TAIL_BYTES: u64 = 64 << 10;

/// A position at the end of a log. Whoever writes must keep other writers out, and must have read
/// all that they wrote.
pub struct FrameLog {
    pub path: PathBuf,
    /// The length of the sound frames that were read or written.
    length: u64,
    /// Whether the file may have bytes after those frames.
    is_torn: bool,
    /// The file stays open only after a whole write, so that the next one overwrites a torn frame.
    writer: Option<File>,
}

impl FrameLog {
    pub fn at(path: PathBuf) -> FrameLog {
        FrameLog::after(path, 0)
    }

    /// A log whose first `length` bytes need not be read.
    pub fn after(path: PathBuf, length: u64) -> FrameLog {
        FrameLog { path, length, is_torn: false, writer: None }
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// Goes back to the start, since the file has been replaced or removed.
    pub fn rewind(&mut self) {
        (self.length, self.writer) = (0, None);
    }

    /// Passes each frame that is new to `accept`, which gives `None` if the frame does not belong
    /// here. An error says why the log ends before `file` does.
    ///
    /// `skip` is first shown the offset and the head of a large frame. It gives the frame's length if
    /// it need not be read.
    pub fn read_on(
        &mut self,
        file: &OpenFile,
        mut accept: impl FnMut(&Record) -> Option<()>,
        mut skip: impl FnMut(u64, Record) -> Option<u64>,
    ) -> Result<(), Miss> {
        (self.is_torn, self.writer) = (true, None);
        let mut piece = Bytes::new();
        while self.length < file.length {
            let mut frame = Record::split_off_first(&mut piece);
            if frame.is_none() {
                let left = file.length - self.length;
                piece =
                    file.read(self.length, if left > TAIL_BYTES { PIECE_BYTES } else { left })?;
                let start = piece.clone();
                frame = Record::split_off_first(&mut piece);
                let head = frame.is_none().then(|| Record::head_of(&start)).flatten();
                if let Some(length) = head.and_then(|head| skip(self.length, head)) {
                    self.length += length;
                    continue;
                }
            }
            let frame = frame.map_or_else(|| Record::read_at(file, self.length), Ok)?;
            accept(&frame).ok_or(Miss::Damaged)?;
            self.length += frame.length();
        }
        self.is_torn = false;
        Ok(())
    }

    /// Adds `frames` with one write.
    pub fn append(&mut self, frames: &[Record]) -> Result<()> {
        let bytes = Vec::from_iter(frames.iter().flat_map(Record::parts)).concat();
        let written = self.writer.take().map_or_else(|| self.open(), Ok).and_then(|file| {
            hooks::step("write", &self.path)?;
            platform::write_at(&file, &bytes, self.length).map(|()| file)
        });
        self.is_torn = written.is_err();
        self.writer = Some(written.cannot("write", &self.path)?);
        self.length += bytes.len() as u64;
        Ok(())
    }

    fn open(&self) -> io::Result<File> {
        if self.length == 0 {
            return disk::create(&self.path);
        }
        let file = platform::open_with(File::options().write(true), &self.path)?;
        if self.is_torn {
            file.set_len(self.length)?;
        }
        Ok(file)
    }

    /// Closes the file until the next write.
    pub fn close(&mut self) {
        self.writer = None;
    }

    /// The file's stat after a write. Windows may not replace a file that is open, so there this
    /// closes it.
    pub fn stat_after_write(&mut self) -> Option<platform::Stat> {
        let stat = self.writer.as_ref().map_or_else(|| platform::stat(&self.path), platform::fstat);
        self.writer.take_if(|_| cfg!(windows));
        stat.ok()
    }

    /// Replaces the whole log with `frames`, by one rename.
    pub fn replace(&mut self, frames: &[Record]) -> Result<()> {
        let path = &self.path;
        if path.is_dir() {
            disk::remove_all(path)?;
        }
        disk::replace(path, &path.with_extension("temp"), frames.iter().flat_map(Record::parts))?;
        self.rewind();
        (self.length, self.is_torn) = (frames.iter().map(Record::length).sum(), false);
        Ok(())
    }
}
