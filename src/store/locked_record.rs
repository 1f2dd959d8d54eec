//! One store, locked and read for the length of one tracker's call.
//!
//! A tracker reads the record with [`LockedRecord::sections`], calls [`LockedRecord::mark`] before
//! it starts on a change, and calls [`LockedRecord::commit`] once the work has succeeded.

use std::fmt::Display;
use std::path::PathBuf;

use bytes::Bytes;
use serde::Serialize;

use super::disk::address::Address;
use super::disk::{self, Miss};
use super::lock::{Access, LockSet, Sharing};
use super::log::{Journal, JournalPosition};
use super::marks::{self, Mark};
use super::record::{Kind, MarkId, Record};
use super::settings::Settings;
use super::transaction::group;
use super::transaction::location::{self, RecordReader};
use super::transaction::{Need, PendingWrite, Transaction, lock_down_to};
use crate::error::{Error, ErrorKind, Result};
use crate::platform;
use crate::value::{self, ValueError};

pub struct LockedRecord<'a> {
    settings: &'a Settings,
    address: &'a Address,
    transaction: Option<&'a Transaction>,
    kind: Kind,
    locks: LockSet<'a>,
    record: Option<Record>,
    /// Why the record cannot be used, if it cannot.
    miss: Option<Miss>,
    marks: Vec<Mark>,
    /// How many of `marks`, oldest first, the record supersedes. The rest are still in flight.
    superseded: usize,
    /// Whether the record is an open transaction's write, which a rollback would undo.
    tentative: bool,
    /// Whether no group has to be looked at when the record is replaced outside a transaction.
    is_in_own_file: bool,
}

impl<'a> LockedRecord<'a> {
    /// Locks the store, and reads its record and its marks.
    pub(super) fn open(
        settings: &'a Settings,
        address: &'a Address,
        transaction: Option<&'a Transaction>,
        kind: Kind,
        access: Access,
    ) -> Result<LockedRecord<'a>> {
        let mut locks = LockSet::new(settings, access);
        if let Some(folder) = &address.folder {
            lock_down_to(&mut locks, folder, transaction, Sharing::Shared)?;
        }
        let sharing = if access == Access::Read { Sharing::Shared } else { Sharing::Exclusive };
        locks.file(&address.lock(), sharing)?;

        let written = transaction.map(|open| open.written(&address.id)).transpose()?.flatten();
        let mut reader = RecordReader::default();
        let found = match (&written, transaction) {
            (Some(write), _) => Ok(write.record.clone()),
            (None, Some(transaction)) => transaction.on_disk(address),
            (None, None) => reader.find(address),
        };
        let marks = marks::read(address);
        let tentative = written.is_some();
        // A transaction's write supersedes unreadable marks, so they cause no miss after it.
        let misses = [found.as_ref().err(), marks.as_ref().err()];
        let miss = misses[0].or(misses[1]).copied().filter(|_| !tentative);
        // The next open may succeed. The other stores would then hit, and the commit would keep
        // them beside a record that was made from nothing.
        let is_unreadable = misses.contains(&Some(&Miss::Unreadable));
        if is_unreadable && !tentative && transaction.is_some_and(|open| open.refusal.is_none()) {
            return Err(group::unreadable("use", &address.record()));
        }
        let record = found.unwrap_or_default();
        let marks = marks.unwrap_or_default();
        let supersedes =
            written.map(|it| it.supersedes).or(record.as_ref().map(|it| it.supersedes));
        let superseded =
            marks.iter().position(|mark| Some(mark.id) == supersedes).map_or(0, |index| index + 1);

        if access == Access::Write && locks.check_writable().is_ok() {
            // A killed process may have left its temporary file, or marks that it had superseded.
            let _ = std::fs::remove_file(address.temp());
            if superseded > 0 && superseded == marks.len() && !tentative {
                disk::tidy(&address.marks());
            }
        }
        Ok(LockedRecord {
            settings,
            address,
            transaction,
            kind,
            locks,
            record,
            miss,
            marks,
            superseded,
            tentative,
            is_in_own_file: !reader.has_met_group(),
        })
    }

    /// Reads the store as whichever of `kinds` its record is. If another tracker or another version
    /// wrote the record, it becomes a miss. Any miss is a warning.
    pub(super) fn checked(mut self, kinds: &[Kind]) -> LockedRecord<'a> {
        let is_stored = |kind: &&Kind| self.record.as_ref().is_some_and(|record| record.is(**kind));
        self.kind = *kinds.iter().find(is_stored).unwrap_or(&self.kind);
        let other_kind = self.record.as_ref().is_some_and(|record| !record.is(self.kind))
            || self.marks[self.superseded..].iter().any(|mark| !mark.is(self.kind));
        if other_kind {
            self.miss.get_or_insert(Miss::OtherTracker);
        }
        if self.record.as_ref().is_some_and(|record| record.version != self.settings.version) {
            self.miss.get_or_insert(Miss::OtherVersion);
        }
        if let Some(miss) = self.miss {
            self.warn(miss);
        }
        self
    }

    /// The record's sections, if it can be used.
    pub fn sections(&self) -> Option<&[Bytes]> {
        self.sections_even_if_miss().filter(|_| self.miss.is_none())
    }

    /// The sections of an undamaged record of this kind, even if it is a miss. They cannot prove
    /// that a file is unchanged, but they still tell which files an earlier run had.
    pub fn sections_even_if_miss(&self) -> Option<&[Bytes]> {
        self.record.as_ref().filter(|it| it.is(self.kind)).map(|it| &it.sections[..])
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

    pub fn warn(&self, reason: impl Display) {
        tracing::warn!(store = %self.address.record().display(), "cache miss: {reason}");
    }

    /// Decodes a section that holds a user's value. A failure makes the record a miss.
    pub fn value<T>(
        &mut self,
        section: usize,
        decode: fn(&[u8]) -> Result<T, ValueError>,
    ) -> Option<T> {
        let decoded = decode(self.sections()?.get(section).map_or(&[], |bytes| bytes));
        decoded.inspect_err(|error| self.reject(Miss::OtherType, error)).ok()
    }

    pub fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Bytes> {
        value::encode(value)
            .map(Bytes::from)
            .map_err(|it| self.value_error("store the value in", it))
    }

    pub fn digest<T: Serialize + ?Sized>(&self, key: &T) -> Result<Bytes> {
        let digest =
            value::key_digest(key).map_err(|it| self.value_error("use the key for", it))?;
        Ok(Bytes::copy_from_slice(&digest))
    }

    pub fn value_error(&self, action: &str, cause: impl Display) -> Error {
        Error::at(ErrorKind::Value, action, &self.address.record(), cause)
    }

    /// The notes of this tracker's runs that began and never succeeded.
    pub fn in_flight(&self) -> impl Iterator<Item = &Bytes> {
        self.marks[self.superseded..].iter().filter(|it| it.is(self.kind)).map(|it| &it.note)
    }

    pub fn is_unfinished(&self) -> bool {
        self.superseded < self.marks.len()
    }

    /// Notes on disk that work is starting. The note replaces those that are in flight, so it must
    /// include all that they name, or the next run would forget their unfinished work.
    pub fn mark(&mut self, note: Bytes) -> Result<()> {
        self.locks.check_writable()?;
        let repeats = |mark: &Mark| mark.is(self.kind) && mark.note == note;
        if matches!(&self.marks[self.superseded..], [only] if repeats(only)) {
            // The run that left this mark, and any journal, may never have flushed them.
            return self.flush();
        }
        // A mark that only an open transaction superseded stays, since a rollback revives it.
        let kept = &self.marks[..if self.tentative { self.superseded } else { 0 }];
        let mut marks: Vec<Mark> = kept.iter().filter(|mark| !repeats(mark)).cloned().collect();
        marks.push(Mark::new(self.kind, note));
        marks::write(self.address, self.settings, &marks)?;
        self.superseded = marks.len() - 1;
        self.marks = marks;
        Ok(())
    }

    /// Opens the store's journal, and gives the notes in it that come after `accounted_for`.
    pub fn open_journal(&self, accounted_for: JournalPosition) -> (Journal, Vec<Bytes>) {
        let (mut journal, notes) = Journal::open(self.address.journal(), accounted_for);
        journal.refusal = self.locks.check_writable().err();
        (journal, notes)
    }

    /// Removes a journal that the record accounts for, unless a rollback could still need it.
    pub fn discard_journal(&self, journal: &Journal) {
        if !self.tentative {
            journal.discard();
        }
    }

    /// A path that the caller may create and must remove again, if the store can be written.
    pub fn scratch_file(&self) -> Option<PathBuf> {
        self.locks.check_writable().is_ok().then(|| self.address.temp())
    }

    /// For work that goes ahead although its mark failed with `error`.
    pub fn do_without_mark(&mut self, error: &Error) {
        if self.forget_on_disk().is_err() {
            tracing::warn!(%error, "the cache cannot note this run, and keeps its last result");
        }
    }

    /// Makes the record a miss without writing a byte, for when the disk is too full for a mark.
    fn forget_on_disk(&mut self) -> Result<()> {
        let address = self.address;
        if self.is_unfinished() || (self.is_empty() && !self.tentative) {
            return Ok(());
        }
        self.record = None;
        if let Some(transaction) = self.transaction {
            transaction.forget(&address.id)?;
        }
        // Removing the record is the last resort, since that drops every record committed with it.
        let invalidated = marks::invalidate(address, self.locks.check_writable().is_ok());
        invalidated.or_else(|_| location::remove(address, self.settings))
    }

    /// Replaces the record and supersedes every mark. An equal record is not written again.
    pub fn commit(&mut self, sections: Vec<Bytes>) -> Result<()> {
        self.put(sections, Need::Required)
    }

    /// Commits with [`Need::Wanted`].
    pub fn commit_or_warn(&mut self, sections: Vec<Bytes>) -> Result<()> {
        self.put(sections, Need::Wanted)
    }

    /// Commits with [`Need::Refresh`].
    pub fn refresh(&mut self, sections: Vec<Bytes>) -> Result<()> {
        self.put(sections, Need::Refresh)
    }

    /// As [`LockedRecord::commit`], where `need` says what a failure means.
    pub fn put(&mut self, sections: Vec<Bytes>, need: Need) -> Result<()> {
        let LockedRecord { address, settings, .. } = *self;
        let same = self.sections() == Some(&sections)
            && self.record.as_ref().is_some_and(|record| record.version == settings.version);
        if same && !self.is_unfinished() {
            return Ok(());
        }
        let record = Record::new(self.kind, settings.version, self.last_mark(), sections);
        if let Some(transaction) = self.transaction {
            let write =
                PendingWrite { supersedes: record.supersedes, record: Some(record.clone()), need };
            transaction.write(&address.id, write)?;
            self.tentative = true;
        } else {
            let settings = &need.settings(settings);
            let stored = self.locks.check_writable().and_then(|()| match self.is_in_own_file {
                true => settings.replace(&address.record(), &address.temp(), record.parts()),
                false => location::write(address, settings, &record),
            });
            if stored.is_err() {
                return need.check(stored);
            }
            disk::tidy(&address.marks());
        }
        self.record = Some(record);
        self.miss = None;
        self.superseded = self.marks.len();
        Ok(())
    }

    pub fn is_durable(&self) -> bool {
        self.settings.is_durable
    }

    fn flush(&self) -> Result<()> {
        self.settings.flush(self.address.record().parent())
    }

    fn last_mark(&self) -> MarkId {
        self.marks.last().map_or(0, |mark| mark.id)
    }

    /// Whether the store holds nothing at all.
    pub(super) fn is_empty(&self) -> bool {
        self.record.is_none() && self.miss.is_none() && self.marks.is_empty()
    }

    pub fn clear(self) -> Result<()> {
        let address = self.address;
        let is_empty = self.is_empty();
        if let Some(transaction) = self.transaction {
            let write =
                PendingWrite { record: None, supersedes: self.last_mark(), need: Need::Required };
            return if is_empty { Ok(()) } else { transaction.write(&address.id, write) };
        }
        if let Err(refusal) = self.locks.check_writable() {
            return if is_empty { Ok(()) } else { Err(refusal) };
        }
        // The record is removed before the marks. After a kill in between, a record without its
        // marks would pass for finished work.
        location::remove(address, self.settings)?;
        disk::remove(&address.marks())?;
        disk::remove(&address.journal())?;
        if platform::CAN_REMOVE_LOCKS {
            disk::remove(&address.lock())?;
        }
        if is_empty { Ok(()) } else { self.flush() }
    }
}
