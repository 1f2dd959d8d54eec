//! Notes that work appends while it runs, for what a mark written beforehand cannot know.
//!
//! The file is a row of frames, each with an id. As with marks, a record names the last frame that
//! it accounts for, so replacing the record is the one step that commits; removing the file only
//! tidies.

use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::disk::{self, OpenFile};
use super::record::{Kind, Record};
use crate::error::{Error, IoContext, Result};
use crate::parallel::threads::lock;
use crate::platform::{self, hooks};

/// The id of a journal's last frame. The default stands before any frame.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalPosition(u64);

/// Only the holder of the store's lock may have one.
pub struct Journal {
    path: PathBuf,
    /// Why the store cannot be written, if it cannot.
    refusal: Option<Error>,
    end: Mutex<End>,
}

#[derive(Default)]
struct End {
    file: Option<File>,
    /// The length of the sound frames. Whatever follows them is the torn end of a killed run.
    length: u64,
    position: JournalPosition,
    /// Whether the file may exist. A kill can leave one that has no sound frame.
    is_on_disk: bool,
}

impl Journal {
    /// Also gives the notes that come after `accounted_for`.
    pub(super) fn open(
        path: PathBuf,
        refusal: Option<Error>,
        accounted_for: JournalPosition,
    ) -> (Journal, Vec<Bytes>) {
        let mut end = End::default();
        let mut notes = Vec::new();
        if let Ok(Some(file)) = OpenFile::open(&path) {
            end.is_on_disk = true;
            while let Ok(frame) = Record::read_at(&file, end.length) {
                end.length += frame.length();
                end.position = JournalPosition(frame.supersedes);
                notes.extend(frame.sections.first().filter(|_| frame.is(Kind::Journal)).cloned());
                if end.position == accounted_for {
                    notes.clear();
                }
            }
        }
        (Journal { path, refusal, end: Mutex::new(end) }, notes)
    }

    pub fn position(&self) -> JournalPosition {
        lock(&self.end).position
    }

    pub fn append(&self, note: Bytes) -> Result<()> {
        if let Some(refusal) = &self.refusal {
            return Err(refusal.duplicate());
        }
        let id = platform::unique_number().max(1);
        let frame = Record::new(Kind::Journal, [0; 32], id, vec![note]).to_bytes();
        let end = &mut *lock(&self.end);
        end.is_on_disk = true;
        let mut append = || {
            // The file is kept open only after a whole write, so the next one overwrites a torn
            // frame.
            let mut file = match end.file.take() {
                Some(file) => file,
                None if end.length == 0 => disk::create(&self.path)?,
                None => {
                    let mut file = platform::open_with(File::options().write(true), &self.path)?;
                    file.set_len(end.length)?;
                    file.seek(SeekFrom::End(0))?;
                    file
                }
            };
            hooks::step("write", &self.path)?;
            file.write_all(&frame).map(|()| file)
        };
        end.file = Some(append().cannot("write", &self.path)?);
        end.length += frame.len() as u64;
        end.position = JournalPosition(id);
        Ok(())
    }

    /// A failure costs nothing but the space.
    pub(super) fn discard(&self) {
        let end = &mut *lock(&self.end);
        if !end.is_on_disk || self.refusal.is_some() {
            return;
        }
        end.file = None;
        match disk::remove(&self.path) {
            Ok(()) => *end = End { position: end.position, ..End::default() },
            Err(error) => tracing::debug!(%error, "a journal that is accounted for stays on disk"),
        }
    }
}
