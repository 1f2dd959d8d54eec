//! The place for one tracker's record.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use serde::{Serialize, de::DeserializeOwned};

use super::disk::address::Address;
use super::settings::{ExternalDirs, Root, Settings};
use super::transaction::Transaction;
use super::{Access, Kind, LockedRecord, disk, lock};
use crate::error::{Error, IoContext, Result};
use crate::parallel::OnProgress;
use crate::value;

/// The place where one tracker keeps its record, or where you keep one value.
///
/// Get one from [`CacheDir::store`](crate::CacheDir::store), and give each tracker its own. A
/// tracker holds the store's lock until its closure returns, so other threads and processes wait
/// their turn. Using the store inside that closure is
/// [`ErrorKind::Misuse`](crate::ErrorKind::Misuse).
///
/// A record that is damaged, or that does not fit what is asked for, counts as absent. A `tracing`
/// warning gives the [`Miss`](crate::Miss).
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// let store = restamp::CacheStore::new(temp.path().join("answer"))?;
/// assert_eq!(store.read::<u32>()?, None);
/// store.write(&42)?;
/// assert_eq!(store.read::<u32>()?, Some(42));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct CacheStore {
    pub(super) settings: Arc<Settings>,
    pub(super) address: Address,
    pub(super) transaction: Option<Arc<Transaction>>,
}

impl CacheStore {
    /// A store that stands alone, in `file`, with its lock beside it.
    ///
    /// It has no root, so it records absolute paths and does not move with a project.
    ///
    /// # Errors
    /// If `file` is a directory or a special file.
    pub fn new(file: impl AsRef<Path>) -> Result<CacheStore> {
        const ACTION: &str = "keep a store in";
        let file = file.as_ref();
        let absolute = std::path::absolute(file).cannot(ACTION, file)?;
        let names_a_directory =
            file.file_name().is_none() || file.as_os_str().as_encoded_bytes().ends_with(b"/");
        if names_a_directory || file.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            let cause = io::Error::new(io::ErrorKind::InvalidInput, "it is not a plain file");
            return Err(Error::io(ACTION, file, cause));
        }
        let address = Address { stem: absolute, folder: None, id: String::new() };
        Ok(CacheStore { settings: Arc::default(), address, transaction: None })
    }

    /// The value that [`write`](CacheStore::write) or [`last_output`](crate::last_output) stored.
    ///
    /// # Errors
    /// Only from locking: a record that cannot be used is `None`.
    pub fn read<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        Ok(self.open(Kind::Value, Access::Read)?.value(0, value::decode))
    }

    /// Replaces the record with `value`, in one step. An equal value is not written again.
    ///
    /// # Errors
    /// If the value does not serialise, nests more than 256 levels deep, or cannot be written.
    pub fn write<T: Serialize + ?Sized>(&self, value: &T) -> Result<()> {
        let mut locked = self.open_unchecked(Kind::Value, Access::Write)?;
        locked.commit(vec![locked.encode(value)?])
    }

    /// Forgets the record, or the results of a [`FileCache`](crate::FileCache), so that the next
    /// run is a first run.
    ///
    /// Outside a transaction, this also forgets the records that one committed together with it.
    ///
    /// # Errors
    /// If the store cannot be locked, or its files cannot be removed.
    #[doc(alias = "delete", alias = "clean")]
    pub fn clear(&self) -> Result<()> {
        disk::remove(&self.file_results())?;
        // Opening the store to write would create the cache directory, only to find it empty.
        if !disk::exists(&self.address.lock())
            && self.open_unchecked(Kind::Value, Access::Read)?.is_empty()
        {
            return Ok(());
        }
        self.open_unchecked(Kind::Value, Access::Write)?.clear()
    }

    /// Locks the store and reads its record, for the length of one tracker's call.
    pub(crate) fn open(&self, kind: Kind, access: Access) -> Result<LockedRecord<'_>> {
        self.open_as_any_of(&[kind], access)
    }

    /// As [`CacheStore::open`], for a reader that understands the records of several trackers.
    pub(crate) fn open_as_any_of(
        &self,
        kinds: &[Kind],
        access: Access,
    ) -> Result<LockedRecord<'_>> {
        Ok(self.open_unchecked(kinds[0], access)?.checked(kinds))
    }

    /// As [`CacheStore::open`], for a caller that replaces the record whatever it holds, and so
    /// wants no warning of a miss.
    fn open_unchecked(&self, kind: Kind, access: Access) -> Result<LockedRecord<'_>> {
        let transaction = self.transaction.as_deref();
        LockedRecord::open(&self.settings, &self.address, transaction, kind, access)
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The log that a `FileCache` keeps in this store.
    pub(crate) fn file_results(&self) -> PathBuf {
        self.address.data().join("results")
    }

    /// Creates and tags the cache directory if it can, before a file is put there without a lock.
    pub(crate) fn tag_directory(&self) {
        self.address.folder.as_ref().inspect(|folder| lock::create_top(folder, &self.settings));
    }

    pub(crate) fn is_in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    pub(crate) fn root(&self) -> Option<&Root> {
        self.settings.root.as_ref()
    }

    pub(crate) fn external_dirs(&self) -> &ExternalDirs {
        &self.settings.external_dirs
    }

    pub(crate) fn on_progress(&self) -> Option<&OnProgress> {
        self.settings.on_progress.as_ref()
    }

    /// The directory that holds this store's files, and perhaps a user's.
    pub(crate) fn directory(&self) -> &Path {
        let Address { stem, folder, .. } = &self.address;
        folder.as_ref().map_or_else(|| stem.parent().unwrap_or(stem), |folder| &folder.top)
    }

    /// The directory that holds the trash of this store's work.
    pub(crate) fn trash_parent(&self) -> &Path {
        self.settings.outer_cache.as_deref().unwrap_or(self.directory())
    }
}

impl fmt::Debug for CacheStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheStore")
            .field("file", &self.address.record())
            .field("in_transaction", &self.transaction.is_some())
            .finish_non_exhaustive()
    }
}
