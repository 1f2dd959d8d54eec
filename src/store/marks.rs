//! Marks: notes on disk that work has begun.
//!
//! A mark is written before the work and apart from the record, so it outlives a failure, a kill
//! and a rollback. Without it, an input that went back to its old content after a failed run would
//! look finished, although the outputs are half written.
//!
//! A record names the newest mark that it supersedes. Replacing the record is therefore the one
//! step that commits a run, and removing the marks afterwards only tidies up.

use std::fs::File;

use bytes::Bytes;

use super::record::{Kind, MarkId, Record, pack, unpack};
use crate::error::{IoContext, Result};
use crate::platform::{self, hooks};
use crate::store::disk::address::Address;
use crate::store::disk::{self, Miss};
use crate::store::settings::Settings;

#[derive(Clone)]
pub struct Mark {
    pub id: MarkId,
    kind: u8,
    /// What is in flight, in the tracker's own terms.
    pub note: Bytes,
}

impl Mark {
    pub fn new(kind: Kind, note: Bytes) -> Mark {
        Mark { id: platform::unique_number().max(1), kind: kind as u8, note }
    }

    pub fn is(&self, kind: Kind) -> bool {
        self.kind == kind as u8
    }
}

/// A store's marks, oldest first.
pub fn read(address: &Address) -> Result<Vec<Mark>, Miss> {
    let Some(record) = Record::read(&address.marks())? else { return Ok(Vec::new()) };
    let (index, notes) = record.sections.split_first().ok_or(Miss::Damaged)?;
    let index: Vec<(MarkId, u8)> = unpack(index).ok_or(Miss::Damaged)?;
    if !record.is(Kind::Marks) || index.len() != notes.len() {
        return Err(Miss::Damaged);
    }
    let mark = |((id, kind), note)| Mark { id, kind, note };
    Ok(index.into_iter().zip(notes.iter().cloned()).map(mark).collect())
}

pub fn write(address: &Address, settings: &Settings, marks: &[Mark]) -> Result<()> {
    let index: Vec<_> = marks.iter().map(|mark| (mark.id, mark.kind)).collect();
    let notes = marks.iter().map(|mark| mark.note.clone());
    let sections = std::iter::once(pack(&index)).chain(notes).collect();
    let record = Record::plain(Kind::Marks, sections);
    settings.replace(&address.marks(), &address.temp(), record.parts())
}

/// Makes the store a miss until its next commit, by leaving an empty marks file. An empty file
/// reads as damaged, and needs no space on a full disk.
pub fn invalidate(address: &Address, is_locked: bool) -> Result<()> {
    let path = address.marks();
    if is_locked {
        return disk::replace(&path, &address.temp(), std::iter::empty());
    }
    // Without the lock, the temporary file and any existing marks may be another writer's, so
    // neither is replaced.
    let created = hooks::step("create", &path).and_then(|()| File::create_new(&path));
    created.map(drop).cannot("create", &path)
}
