//! Writes that wait in memory until a closure succeeds.

pub(super) mod group;
pub(super) mod location;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use crate::error::{Error, ErrorKind, Result};
use crate::parallel::threads::lock;
use crate::store::address::{Address, Folder};
use crate::store::lock::Locks;
use crate::store::marks;
use crate::store::record::{MarkId, Record};
use crate::store::settings::Settings;
use location::{Found, Reader, Update};

/// What a failure to store means.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Only a stat or a listing is redone next time.
    Refresh,
    /// Work is redone next time: a warning.
    Wanted,
    /// A later answer would be wrong: an error.
    Required,
}

impl Need {
    pub fn judge(self, stored: Result<()>) -> Result<()> {
        match (stored, self) {
            (Err(error), Need::Refresh) => tracing::debug!(%error, "the record is not refreshed"),
            (Err(error), Need::Wanted) => tracing::warn!(%error, "the result is not cached"),
            (stored, _) => return stored,
        }
        Ok(())
    }
}

#[derive(Clone)]
pub struct Write {
    /// `None` clears the store.
    pub record: Option<Record>,
    pub settles: MarkId,
    pub need: Need,
}

/// What the disk held, for each store that was opened. Nested transactions share it.
#[derive(Default)]
struct Seen {
    reader: Reader,
    stores: BTreeMap<String, Found>,
}

pub struct Transaction {
    pub folder: Folder,
    /// 1, and one more for each transaction around this one.
    pub depth: usize,
    /// Why nothing can be written, if a lock could not be had.
    pub refusal: Option<Error>,
    outer: Option<Arc<Transaction>>,
    seen: Arc<Mutex<Seen>>,
    /// `None` once the transaction has ended.
    writes: Mutex<Option<BTreeMap<String, Write>>>,
}

impl Transaction {
    pub fn begin(folder: Folder, outer: Option<Arc<Transaction>>, locks: &Locks) -> Transaction {
        Transaction {
            folder,
            depth: outer.as_ref().map_or(1, |outer| outer.depth + 1),
            refusal: locks.permit_writing().err(),
            seen: outer.as_ref().map(|outer| outer.seen.clone()).unwrap_or_default(),
            outer,
            writes: Mutex::new(Some(BTreeMap::new())),
        }
    }

    pub fn ensure_open(&self) -> Result<()> {
        self.with_writes(|_| ())
    }

    fn with_writes<T>(&self, act: impl FnOnce(&mut BTreeMap<String, Write>) -> T) -> Result<T> {
        lock(&self.writes).as_mut().map(act).ok_or_else(|| {
            let cause = "this handle belongs to a transaction that has ended";
            Error::at(ErrorKind::Misuse, "use", &self.folder.path(), cause)
        })
    }

    /// The latest write to a store, by this transaction or one around it.
    pub fn written(&self, key: &str) -> Result<Option<Write>> {
        match (self.with_writes(|writes| writes.get(key).cloned())?, &self.outer) {
            (None, Some(outer)) => outer.written(key),
            (write, _) => Ok(write),
        }
    }

    pub fn written_keys(&self) -> Result<Vec<String>> {
        let mut keys = self.outer.as_ref().map_or(Ok(Vec::new()), |outer| outer.written_keys())?;
        self.with_writes(|writes| keys.extend(writes.keys().cloned()))?;
        Ok(keys)
    }

    pub fn on_disk(&self, address: &Address) -> Found {
        let Seen { reader, stores } = &mut *lock(&self.seen);
        stores.entry(address.key().to_owned()).or_insert_with(|| reader.find(address)).clone()
    }

    pub fn write(&self, key: &str, mut write: Write) -> Result<()> {
        self.with_writes(|writes| {
            write.need = writes.get(key).map_or(write.need, |earlier| earlier.need.max(write.need));
            writes.insert(key.to_owned(), write);
        })
    }

    /// Drops all that this transaction and those around it know of a store, so that neither a
    /// commit nor an inner rollback brings its record back.
    pub fn forget(&self, key: &str) -> Result<()> {
        self.with_writes(|writes| writes.remove(key))?;
        match &self.outer {
            Some(outer) => outer.forget(key),
            None => {
                lock(&self.seen).stores.insert(key.to_owned(), Ok(None));
                Ok(())
            }
        }
    }

    /// Ends the transaction, if it has not ended, and gives up its writes.
    pub fn end(&self) -> BTreeMap<String, Write> {
        lock(&self.writes).take().unwrap_or_default()
    }

    pub fn commit(&self, settings: &Settings) -> Result<()> {
        let writes = self.end();
        if let Some(outer) = &self.outer {
            return writes.into_iter().try_for_each(|(key, write)| outer.write(&key, write));
        }
        let Some(need) = writes.values().map(|write| write.need).max() else { return Ok(()) };
        need.judge(self.store(settings, &writes))
    }

    fn store(&self, settings: &Settings, writes: &BTreeMap<String, Write>) -> Result<()> {
        if let Some(refusal) = &self.refusal {
            return Err(refusal.duplicate());
        }
        // A record that was only read goes in too: what was written may depend on it.
        let seen = lock(&self.seen);
        let updates = seen.stores.iter().map(|(key, found)| {
            let before = found.as_ref().ok().and_then(Option::as_ref);
            let after = writes.get(key).map_or(before, |write| write.record.as_ref());
            (key.as_str(), Update { before, after })
        });
        location::write_together(&self.folder, settings, &updates.collect())?;

        for (key, write) in writes {
            let address = self.folder.store_by_key(key);
            // A later run in this transaction may have failed, and left a mark that stands.
            if marks::read(&address)
                .map_or(true, |marks| marks.last().is_some_and(|last| last.id == write.settles))
            {
                marks::discard(&address);
            }
        }
        Ok(())
    }
}
