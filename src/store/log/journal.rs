//! A journal: notes that work appends while it runs, for what cannot be known beforehand.
//!
//! Each note is a frame with an id. A record can name the last frame that it accounts for, as it
//! does with marks. Replacing the record is then the one step that commits, and removing the
//! journal only tidies up.

use std::path::PathBuf;
use std::sync::Mutex;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::file::FrameLog;
use crate::error::{Error, Result};
use crate::parallel::threads::lock;
use crate::platform;
use crate::store::disk::{self, OpenFile};
use crate::store::record::{Kind, Record};

/// The id of a journal's last frame. The default stands before any frame.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalPosition(u64);

/// Anyone may read a journal, but only the holder of its owner's lock may change it.
pub struct Journal {
    /// Why the journal cannot be written, if it cannot.
    pub(in crate::store) refusal: Option<Error>,
    end: Mutex<JournalEnd>,
}

struct JournalEnd {
    log: FrameLog,
    position: JournalPosition,
    /// Whether the file may exist. A kill can leave one that has no sound frame.
    is_on_disk: bool,
}

impl Journal {
    /// A journal whose first note replaces whatever is at `path`.
    pub fn empty(path: PathBuf) -> Journal {
        let position = JournalPosition::default();
        let end = JournalEnd { log: FrameLog::at(path), position, is_on_disk: false };
        Journal { refusal: None, end: Mutex::new(end) }
    }

    /// Also gives the notes that come after `accounted_for`.
    pub fn open(path: PathBuf, accounted_for: JournalPosition) -> (Journal, Vec<Bytes>) {
        let opened = OpenFile::open(&path);
        let journal = Journal::empty(path);
        let mut notes = Vec::new();
        if let Ok(Some(file)) = opened {
            let JournalEnd { log, position, is_on_disk } = &mut *lock(&journal.end);
            *is_on_disk = true;
            let accept = |frame: &Record| {
                notes.push(frame.sections.first().filter(|_| frame.is(Kind::Journal))?.clone());
                *position = JournalPosition(frame.supersedes);
                if *position == accounted_for {
                    notes.clear();
                }
                Some(())
            };
            let _torn_end = log.read_on(&file, accept, |_, _| None);
        }
        (journal, notes)
    }

    /// All the notes of the journal at `path`.
    pub fn notes_at(path: PathBuf) -> Vec<Bytes> {
        Journal::open(path, JournalPosition::default()).1
    }

    pub fn position(&self) -> JournalPosition {
        lock(&self.end).position
    }

    pub fn append(&self, note: Bytes) -> Result<()> {
        if let Some(refusal) = &self.refusal {
            return Err(refusal.duplicate());
        }
        let id = platform::unique_number().max(1);
        let frame = Record::new(Kind::Journal, [0; 32], id, vec![note]);
        let end = &mut *lock(&self.end);
        end.is_on_disk = true;
        end.log.append(&[frame]).map(|()| end.position = JournalPosition(id))
    }

    /// Removes the file. A failure costs nothing but the space.
    pub(in crate::store) fn discard(&self) {
        let JournalEnd { log, is_on_disk, .. } = &mut *lock(&self.end);
        if !*is_on_disk || self.refusal.is_some() {
            return;
        }
        log.close();
        if disk::tidy(&log.path) {
            log.rewind();
            *is_on_disk = false;
        }
    }
}
