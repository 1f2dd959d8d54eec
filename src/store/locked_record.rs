//! One store, locked and read for the length of one tracker's call: mark, work, commit.

use std::fmt::Display;
use std::path::PathBuf;

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use super::location::{self, Reader};
use super::lock::{Access, Locks, Sharing};
use super::marks::{self, Mark};
use super::record::{Kind, MarkId, Record};
use super::transaction::{Need, Write};
use super::{CacheStore, Miss, cache_dir, disk};
use crate::error::{Error, ErrorKind, Result};
use crate::{platform, value};

pub struct LockedRecord<'a> {
    store: &'a CacheStore,
    kind: Kind,
    locks: Locks<'a>,
    record: Option<Record>,
    miss: Option<Miss>,
    marks: Vec<Mark>,
    /// How many of `marks` the record settles.
    settled: usize,
    /// Whether the record is a transaction's write, which a rollback would take back.
    tentative: bool,
}

impl<'a> LockedRecord<'a> {
    pub fn open(store: &'a CacheStore, kind: Kind, access: Access) -> Result<LockedRecord<'a>> {
        let mut locked = LockedRecord::open_quietly(store, kind, access)?;
        let other_kind = locked.record.as_ref().is_some_and(|record| !record.is(kind))
            || locked.marks[locked.settled..].iter().any(|mark| !mark.is(kind));
        if other_kind {
            locked.miss.get_or_insert(Miss::OtherTracker);
        }
        if locked.record.as_ref().is_some_and(|record| record.version != store.settings.version) {
            locked.miss.get_or_insert(Miss::OtherVersion);
        }
        if let Some(miss) = locked.miss {
            locked.warn(miss);
        }
        Ok(locked)
    }

    /// For a caller that will replace the record, whatever it is.
    pub(super) fn open_quietly(
        store: &'a CacheStore,
        kind: Kind,
        access: Access,
    ) -> Result<LockedRecord<'a>> {
        let (address, transaction) = (&store.address, store.transaction.as_deref());
        let mut locks = Locks::new(&store.settings, access);
        if let Some(folder) = address.folder() {
            cache_dir::lock_down_to(&mut locks, folder, transaction, Sharing::Shared)?;
        }
        let sharing = if access == Access::Read { Sharing::Shared } else { Sharing::Exclusive };
        locks.file(&address.lock(), sharing)?;

        let written = transaction.map(|open| open.written(address.key())).transpose()?.flatten();
        let found = match (&written, transaction) {
            (Some(write), _) => Ok(write.record.clone()),
            (None, Some(transaction)) => transaction.on_disk(address),
            (None, None) => Reader::default().find(address),
        };
        let marks = marks::read(address);
        let tentative = written.is_some();
        // A write settles marks that cannot be read, as it does any others.
        let miss = found.as_ref().err().or(marks.as_ref().err()).copied().filter(|_| !tentative);
        let (record, marks) = (found.unwrap_or_default(), marks.unwrap_or_default());
        let settles = written
            .as_ref()
            .map(|write| write.settles)
            .or(record.as_ref().map(|record| record.settles));
        let settled =
            marks.iter().position(|mark| Some(mark.id) == settles).map_or(0, |index| index + 1);

        if access == Access::Write && locks.permit_writing().is_ok() {
            // What a killed process left.
            let _ = std::fs::remove_file(address.temp());
            if settled > 0 && settled == marks.len() && !tentative {
                marks::discard(address);
            }
        }
        Ok(LockedRecord { store, kind, locks, record, miss, marks, settled, tentative })
    }

    /// The record's sections, if it can be used.
    pub fn sections(&self) -> Option<&[Bytes]> {
        self.sections_even_if_miss().filter(|_| self.miss.is_none())
    }

    /// The sections of a sound record of this kind, even if it is a miss. They prove nothing
    /// unchanged, but still tell which files an earlier run had.
    pub fn sections_even_if_miss(&self) -> Option<&[Bytes]> {
        self.record
            .as_ref()
            .filter(|record| record.is(self.kind))
            .map(|record| &record.sections[..])
    }

    /// Whether the record starts with `key`, and no run has begun since.
    pub fn is_current(&self, key: &Bytes) -> bool {
        !self.is_unfinished() && self.sections().and_then(<[_]>::first) == Some(key)
    }

    pub fn miss(&self) -> Option<Miss> {
        self.miss
    }

    /// Makes the record a miss, for a reason that only its tracker can see.
    pub fn reject(&mut self, miss: Miss, detail: impl Display) {
        if self.miss.is_none() {
            self.miss = Some(miss);
            self.warn(format_args!("{miss}: {detail}"));
        }
    }

    fn warn(&self, reason: impl Display) {
        tracing::warn!(store = %self.path().display(), "cache miss: {reason}");
    }

    /// Decodes a section that holds a user's value. A failure makes the record a miss.
    pub fn value<T: DeserializeOwned>(&mut self, section: usize) -> Option<T> {
        let decoded = value::decode(self.sections()?.get(section).map_or(&[], |bytes| bytes));
        decoded.inspect_err(|error| self.reject(Miss::OtherType, error)).ok()
    }

    pub fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Bytes> {
        value::encode(value)
            .map(Bytes::from)
            .map_err(|cause| self.value_error("store the value in", cause))
    }

    pub fn digest<T: Serialize + ?Sized>(&self, key: &T) -> Result<Bytes> {
        let digest =
            value::key_digest(key).map_err(|cause| self.value_error("use the key for", cause))?;
        Ok(Bytes::copy_from_slice(&digest))
    }

    pub fn value_error(&self, action: &str, cause: impl Display) -> Error {
        Error::at(ErrorKind::Value, action, &self.path(), cause)
    }

    fn path(&self) -> PathBuf {
        self.store.address.record()
    }

    /// The notes of this tracker's runs that began and never succeeded.
    pub fn in_flight(&self) -> impl Iterator<Item = &Bytes> {
        self.marks[self.settled..].iter().filter(|mark| mark.is(self.kind)).map(|mark| &mark.note)
    }

    pub fn is_unfinished(&self) -> bool {
        self.settled < self.marks.len()
    }

    /// Notes on disk that work is starting. The note replaces those in flight, so it must cover them.
    pub fn mark(&mut self, note: Bytes) -> Result<()> {
        self.locks.permit_writing()?;
        let repeats = |mark: &Mark| mark.is(self.kind) && mark.note == note;
        if matches!(&self.marks[self.settled..], [only] if repeats(only)) {
            return Ok(());
        }
        // Marks that only a transaction has settled must be there again after a rollback.
        let kept = &self.marks[..if self.tentative { self.settled } else { 0 }];
        let mut marks: Vec<Mark> = kept.iter().filter(|mark| !repeats(mark)).cloned().collect();
        marks.push(Mark::new(self.kind, note));
        marks::write(&self.store.address, &marks)?;
        (self.settled, self.marks) = (marks.len() - 1, marks);
        Ok(())
    }

    /// Makes the record a miss without writing a byte, for a full disk that takes no mark.
    pub fn forget_on_disk(&mut self) -> Result<()> {
        let address = &self.store.address;
        if self.is_unfinished() || (self.is_empty() && !self.tentative) {
            return Ok(());
        }
        self.record = None;
        if let Some(transaction) = &self.store.transaction {
            transaction.forget(address.key())?;
        }
        // Removing comes second, since it takes along all that was committed with the record.
        let spoiled = marks::spoil(address, self.locks.permit_writing().is_ok());
        spoiled.or_else(|_| location::remove(address, &self.store.settings))
    }

    /// Replaces the record and settles every mark. An equal record is not written again.
    pub fn commit(&mut self, sections: Vec<Bytes>) -> Result<()> {
        self.put(sections, Need::Required)
    }

    /// As [`LockedRecord::commit`], where a failure costs only repeated work, and is a warning.
    pub fn offer(&mut self, sections: Vec<Bytes>) -> Result<()> {
        self.put(sections, Need::Wanted)
    }

    /// As [`LockedRecord::commit`], where a failure costs only a repeated hash or listing.
    pub fn refresh(&mut self, sections: Vec<Bytes>) -> Result<()> {
        self.put(sections, Need::Refresh)
    }

    fn put(&mut self, sections: Vec<Bytes>, need: Need) -> Result<()> {
        let (address, settings) = (&self.store.address, &*self.store.settings);
        let same = self.sections() == Some(&sections)
            && self.record.as_ref().is_some_and(|record| record.version == settings.version);
        if same && !self.is_unfinished() {
            return Ok(());
        }
        let record = Record::new(self.kind, settings.version, self.last_mark(), sections);
        if let Some(transaction) = &self.store.transaction {
            let write = Write { settles: record.settles, record: Some(record.clone()), need };
            transaction.write(address.key(), write)?;
            self.tentative = true;
        } else {
            let stored = self
                .locks
                .permit_writing()
                .and_then(|()| location::write(address, settings, &record));
            if stored.is_err() {
                return need.judge(stored);
            }
            marks::discard(address);
        }
        (self.record, self.miss, self.settled) = (Some(record), None, self.marks.len());
        Ok(())
    }

    fn last_mark(&self) -> MarkId {
        self.marks.last().map_or(0, |mark| mark.id)
    }

    /// Whether the store holds nothing at all.
    pub(super) fn is_empty(&self) -> bool {
        self.record.is_none() && self.miss.is_none() && self.marks.is_empty()
    }

    pub fn clear(self) -> Result<()> {
        let (address, is_empty) = (&self.store.address, self.is_empty());
        if let Some(transaction) = &self.store.transaction {
            let write = Write { record: None, settles: self.last_mark(), need: Need::Required };
            return if is_empty { Ok(()) } else { transaction.write(address.key(), write) };
        }
        if let Err(refusal) = self.locks.permit_writing() {
            return if is_empty { Ok(()) } else { Err(refusal) };
        }
        // The record first: without its marks it would pass for finished work.
        location::remove(address, &self.store.settings)?;
        disk::remove(&address.marks())?;
        if platform::CAN_REMOVE_LOCKS {
            disk::remove(&address.lock())?;
        }
        Ok(())
    }
}
