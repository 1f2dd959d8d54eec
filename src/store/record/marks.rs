//! Notes of work in flight. They are written before the work, apart from the record, so that they
//! outlive a failure, a kill and a rollback.
//!
//! A record names the last mark that it settles. That makes replacing the record the one step
//! that commits a run; removing the marks afterwards only tidies up.

use std::fs::File;

use bytes::Bytes;

use crate::error::{IoContext, Result};
use crate::platform::{self, hooks};
use crate::store::address::Address;
use crate::store::record::{self, Kind, MarkId, Record};
use crate::store::{Miss, disk};

#[derive(Clone)]
pub struct Mark {
    pub id: MarkId,
    kind: u8,
    /// What is in flight, in the tracker's own terms.
    pub note: Bytes,
}

impl Mark {
    pub fn new(kind: Kind, note: Bytes) -> Mark {
        let id = platform::unique_number();
        Mark { id: id.max(1), kind: kind as u8, note }
    }

    pub fn is(&self, kind: Kind) -> bool {
        self.kind == kind as u8
    }
}

/// A store's marks, oldest first.
pub fn read(address: &Address) -> Result<Vec<Mark>, Miss> {
    let Some(record) = Record::read(&address.marks())? else { return Ok(Vec::new()) };
    let (index, notes) = record.sections.split_first().ok_or(Miss::Damaged)?;
    let index: Vec<(MarkId, u8)> = record::unpack(index).ok_or(Miss::Damaged)?;
    if !record.is(Kind::Marks) || index.len() != notes.len() {
        return Err(Miss::Damaged);
    }
    Ok(index
        .into_iter()
        .zip(notes)
        .map(|((id, kind), note)| Mark { id, kind, note: note.clone() })
        .collect())
}

pub fn write(address: &Address, marks: &[Mark]) -> Result<()> {
    let index: Vec<_> = marks.iter().map(|mark| (mark.id, mark.kind)).collect();
    let notes = marks.iter().map(|mark| mark.note.clone());
    let sections = std::iter::once(record::pack(&index)).chain(notes).collect();
    Record::plain(Kind::Marks, sections).write(&address.marks(), &address.temp())
}

/// Leaves an empty file, which takes no space and makes the store a miss until the next commit.
pub fn spoil(address: &Address, is_locked: bool) -> Result<()> {
    let path = address.marks();
    if is_locked {
        return disk::replace(&path, &address.temp(), std::iter::empty());
    }
    // The temporary file, and any marks that are there, may be another writer's.
    hooks::step("create", &path).and_then(|()| File::create_new(&path)).cannot("create", &path)?;
    Ok(())
}

/// Removes marks that a stored record has settled. A failure costs nothing but the space.
pub fn discard(address: &Address) {
    if let Err(error) = disk::remove(&address.marks()) {
        tracing::debug!(%error, "settled marks stay on disk");
    }
}
