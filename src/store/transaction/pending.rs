//! A transaction's writes, which wait in memory until its closure succeeds.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::commit::{self, Update};
use super::location::{FoundRecord, RecordReader};
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::threads::lock;
use crate::store::disk;
use crate::store::disk::address::{Address, Folder};
use crate::store::lock::{LockSet, Sharing};
use crate::store::marks;
use crate::store::record::{MarkId, Record};
use crate::store::settings::Settings;

/// How much a write is needed, which decides how a failure to store it is reported.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Without the write, the next run only repeats a hash or a listing. A failure is ignored.
    Refresh,
    /// Without the write, the next run repeats the work. A failure is a warning.
    Wanted,
    /// Without the write, a later answer would be wrong. A failure is an error.
    Required,
}

impl Need {
    /// The settings for such a write. A run with no change never flushes, not even for new stats.
    pub fn settings(self, settings: &Settings) -> Cow<'_, Settings> {
        if self == Need::Refresh { settings.without_flushes() } else { Cow::Borrowed(settings) }
    }

    pub fn check(self, stored: Result<()>) -> Result<()> {
        match (stored, self) {
            (Err(error), Need::Refresh) => tracing::debug!(%error, "the record is not refreshed"),
            (Err(error), Need::Wanted) => tracing::warn!(%error, "the result is not cached"),
            (stored, _) => return stored,
        }
        Ok(())
    }
}

#[derive(Clone)]
pub struct PendingWrite {
    /// `None` clears the store.
    pub record: Option<Record>,
    pub supersedes: MarkId,
    pub need: Need,
}

/// The latest write to each store, by its id.
type Writes = BTreeMap<String, PendingWrite>;

/// What the disk held, for each store that was opened. Nested transactions share it.
#[derive(Default)]
struct SeenOnDisk {
    reader: RecordReader,
    stores: BTreeMap<String, FoundRecord>,
}

pub struct Transaction {
    pub folder: Folder,
    /// The nesting depth, which is 1 for the outermost transaction.
    pub depth: usize,
    /// Why nothing can be written, if a lock could not be had.
    pub refusal: Option<Error>,
    outer: Option<Arc<Transaction>>,
    seen: Arc<Mutex<SeenOnDisk>>,
    /// `None` once the transaction has ended.
    writes: Mutex<Option<Writes>>,
}

impl Transaction {
    pub fn begin(folder: Folder, outer: Option<Arc<Transaction>>, locks: &LockSet) -> Transaction {
        Transaction {
            folder,
            depth: outer.as_ref().map_or(1, |outer| outer.depth + 1),
            refusal: locks.check_writable().err(),
            seen: outer.as_ref().map(|outer| outer.seen.clone()).unwrap_or_default(),
            outer,
            writes: Mutex::new(Some(BTreeMap::new())),
        }
    }

    /// Fails once the transaction has ended.
    fn with_writes<T>(&self, act: impl FnOnce(&mut Writes) -> T) -> Result<T> {
        lock(&self.writes).as_mut().map(act).ok_or_else(|| {
            let cause = "this handle belongs to a transaction that has ended";
            Error::at(ErrorKind::Misuse, "use", &self.folder.path(), cause)
        })
    }

    /// The latest write to a store, by this transaction or one around it.
    pub fn written(&self, id: &str) -> Result<Option<PendingWrite>> {
        match (self.with_writes(|writes| writes.get(id).cloned())?, &self.outer) {
            (None, Some(outer)) => outer.written(id),
            (write, _) => Ok(write),
        }
    }

    pub fn written_ids(&self) -> Result<Vec<String>> {
        let mut ids = self.outer.as_ref().map_or(Ok(Vec::new()), |outer| outer.written_ids())?;
        self.with_writes(|writes| ids.extend(writes.keys().cloned()))?;
        Ok(ids)
    }

    pub fn on_disk(&self, address: &Address) -> FoundRecord {
        let SeenOnDisk { reader, stores } = &mut *lock(&self.seen);
        stores.entry(address.id.clone()).or_insert_with(|| reader.find(address)).clone()
    }

    pub fn write(&self, id: &str, mut write: PendingWrite) -> Result<()> {
        self.with_writes(|writes| {
            write.need = writes.get(id).map_or(write.need, |earlier| earlier.need.max(write.need));
            writes.insert(id.to_owned(), write);
        })
    }

    /// Drops all that this transaction and those around it know of a store, so that neither a
    /// commit nor an inner rollback brings its record back.
    pub fn forget(&self, id: &str) -> Result<()> {
        self.with_writes(|writes| writes.remove(id))?;
        lock(&self.seen).stores.insert(id.to_owned(), Ok(None));
        self.outer.as_ref().map_or(Ok(()), |outer| outer.forget(id))
    }

    /// Ends the transaction, if it is still open, and returns its writes.
    pub fn end(&self) -> Writes {
        lock(&self.writes).take().unwrap_or_default()
    }

    pub fn commit(&self, settings: &Settings) -> Result<()> {
        let writes = self.end();
        if let Some(outer) = &self.outer {
            return writes.into_iter().try_for_each(|(id, write)| outer.write(&id, write));
        }
        // A commit with no writes still moves its records out of a crowded group, once.
        let moves = lock(&self.seen).reader.has_met_crowded_group().then_some(Need::Refresh);
        let Some(need) = writes.values().map(|write| write.need).chain(moves).max() else {
            return Ok(());
        };
        need.check(self.store(&need.settings(settings), &writes))
    }

    fn store(&self, settings: &Settings, writes: &Writes) -> Result<()> {
        if let Some(refusal) = &self.refusal {
            return Err(refusal.duplicate());
        }
        // A record that was only read joins the group too, since what was written may depend on it.
        let seen = lock(&self.seen);
        let updates = seen.stores.iter().map(|(id, found)| {
            let before = found.as_ref().ok().and_then(Option::as_ref);
            let after = writes.get(id).map_or(before, |write| write.record.as_ref());
            (id.clone(), Update { before: before.cloned(), after: after.cloned() })
        });
        commit::write_together(&self.folder, settings, updates.collect())?;

        for (id, write) in writes {
            let address = self.folder.store_by_id(id);
            // The mark of a later run that failed is newer than the record, and must stay.
            let last = marks::read(&address).map(|marks| marks.last().map(|mark| mark.id));
            if last.is_err() || last == Ok(Some(write.supersedes)) {
                disk::tidy(&address.marks());
            }
        }
        Ok(())
    }
}

/// Locks the folders above `folder`, outermost first, and then `folder` itself. It skips those
/// above the transaction's own folder, which the transaction already holds.
pub fn lock_down_to(
    locks: &mut LockSet,
    folder: &Folder,
    transaction: Option<&Transaction>,
    sharing: Sharing,
) -> Result<()> {
    let mut depth = 0;
    let mut first_level = 0;
    if let Some(transaction) = transaction {
        transaction.with_writes(|_| ())?;
        depth = transaction.depth;
        first_level = transaction.folder.level();
        if let Some(refusal) = &transaction.refusal {
            locks.refuse_writing(refusal.duplicate());
        }
    }
    for outer in folder.chain().take(folder.level()).skip(first_level) {
        locks.folder(&outer, depth, Sharing::Shared)?;
    }
    locks.folder(folder, depth, sharing)
}
