//! The content-addressed store on disk.

use std::collections::{BTreeSet, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::blobs::{self, Fault};
use super::entry::Blob;
use super::fingerprint::Hash;
use super::{Entry, Store};
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::platform::{self, hooks};
use crate::store::lock::{Lock, Sharing};
use crate::store::record::Record;
use crate::store::{disk, names};
use crate::value::Digest;

pub(super) const BLOBS: &str = "blobs";
pub(super) const ENTRIES: &str = "entries";
pub(super) const RUNNING: &str = "running";
pub(super) const TEMPORARY: &str = "temp";

/// Entries and blobs in a directory, which any number of checkouts and processes may share.
///
/// A [`TaskCache`](super::TaskCache) makes its own. You meet one when you implement [`Store`], as
/// the source and the destination of blobs. It is a `Store` itself, so that a directory on a shared
/// drive can serve as the remote.
#[derive(Clone, Debug)]
pub struct DiskStore {
    pub(super) dir: Arc<Path>,
}

/// Whether a blob that is already there is taken on trust.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Existing {
    Keep,
    Replace,
}

impl DiskStore {
    /// A store within `dir`, which is created when it is first written.
    pub fn new(dir: impl AsRef<Path>) -> DiskStore {
        let dir = dir.as_ref().join(["content", names::DATA].concat());
        DiskStore { dir: std::path::absolute(&dir).unwrap_or(dir).into() }
    }

    /// Opens a blob. Its content is not checked here.
    ///
    /// # Errors
    /// If it is not in the store, or cannot be opened.
    pub fn open_blob(&self, digest: Digest) -> Result<File> {
        let path = self.path(BLOBS, digest.padded());
        platform::open_to_read(&path).cannot("read", &path)
    }

    /// Stores all that `content` yields, in constant memory, and gives its digest.
    ///
    /// # Errors
    /// If `content` fails or the store cannot be written. Nothing is kept then.
    pub fn add_blob(&self, content: impl Read) -> Result<Digest> {
        self.add_blob_through(content, &mut vec![0; blobs::BUFFER_BYTES / 4]).map(Digest::blake3)
    }

    pub(crate) fn add_blob_through(&self, content: impl Read, buffer: &mut [u8]) -> Result<Hash> {
        let temp = self.temp();
        let file = disk::create(&temp).cannot("create", &temp)?;
        let added = match blobs::pour(content, file, buffer, None) {
            Ok(hash) => self.adopt(&temp, &hash).map(|()| hash),
            Err(Fault::Source(error)) => Err(error.into()),
            Err(Fault::Target(error)) => Err(Error::io("write", &temp, error)),
        };
        added.inspect_err(|_| drop(fs::remove_file(&temp)))
    }

    pub(super) fn path(&self, folder: &str, hash: &Hash) -> PathBuf {
        let hex = blake3::Hash::from(*hash).to_hex();
        [&self.dir, Path::new(folder), Path::new(&hex[..2]), Path::new(&hex[..])].iter().collect()
    }

    /// Readers and writers share it. A collection holds it alone.
    pub(super) fn lock_path(&self) -> PathBuf {
        self.dir.join("lock")
    }

    /// A name that no other writer has, on this machine or another.
    fn temp(&self) -> PathBuf {
        let random = platform::unique_number();
        self.dir.join(TEMPORARY).join(format!("{random:016x}"))
    }

    fn adopt(&self, temp: &Path, hash: &Hash) -> Result<()> {
        let path = self.path(BLOBS, hash);
        let renamed = disk::rename(temp, &path).or_else(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                disk::create_parent(&path).and_then(|()| disk::rename(temp, &path))
            }
            io::ErrorKind::IsADirectory => {
                fs::remove_dir_all(&path).and_then(|()| disk::rename(temp, &path))
            }
            _ => Err(error),
        });
        renamed.inspect_err(|_| drop(fs::remove_file(temp))).cannot("write", &path)
    }

    pub(crate) fn has(&self, blob: Blob) -> bool {
        platform::lstat(&self.path(BLOBS, &blob.hash))
            .is_ok_and(|stat| stat.kind == platform::FileKind::File && stat.size == blob.size)
    }

    /// Copies in the files of `entry`, each from where `source` says.
    pub(super) fn add_files(
        &self,
        entry: &Entry,
        existing: Existing,
        source: impl Fn(&[u8], Blob) -> PathBuf + Sync,
    ) -> Result<()> {
        let mut seen = HashSet::new();
        let files: Vec<_> = entry.files().filter(|(_, blob)| seen.insert(blob.hash)).collect();
        let temporary = self.dir.join(TEMPORARY);
        fs::create_dir_all(&temporary).cannot("create", &temporary)?;
        blobs::for_each(&files, |copier, key, blob| {
            if existing == Existing::Keep && self.has(blob) {
                return Ok(());
            }
            let (from, temp) = (source(key, blob), self.temp());
            match copier.copy(&from, &temp, blob, false) {
                Ok(()) => self.adopt(&temp, &blob.hash),
                Err(Fault::Source(error)) => Err(Error::io("store", &from, error)),
                Err(Fault::Target(error)) => Err(Error::io("write", &temp, error)),
            }
        })
    }

    pub(super) fn read_entry(&self, key: &Hash) -> Result<Option<Entry>> {
        let path = self.path(ENTRIES, key);
        let unusable =
            |cause: &dyn std::fmt::Display| Error::at(ErrorKind::Value, "use", &path, cause);
        let record = Record::read(&path).map_err(|miss| unusable(&miss))?;
        record.map(|record| Entry::of(&record).map_err(|error| unusable(&error))).transpose()
    }

    /// Its blobs must be there already.
    pub(super) fn write_entry(&self, key: &Hash, entry: &Entry) -> Result<()> {
        let path = self.path(ENTRIES, key);
        disk::create_parent(&path).cannot("write", &path)?;
        if path.is_dir() {
            disk::remove_all(&path)?;
        }
        entry.to_record().write(&path, &self.temp())?;
        self.note_use(key);
        Ok(())
    }

    pub(super) fn note_use(&self, key: &Hash) {
        touch(&self.path(ENTRIES, key));
    }

    /// Reads every blob of `entry`, since damage seldom stops at one file. Best effort.
    pub(super) fn drop_damaged_blobs(&self, entry: &Entry) {
        let hashes: BTreeSet<_> = entry.files().map(|(_, blob)| blob.hash).collect();
        let mut buffer = vec![0; blobs::BUFFER_BYTES];
        for hash in hashes {
            let path = self.path(BLOBS, &hash);
            // One that cannot be opened may be sound.
            let Ok(file) = platform::open_to_read(&path) else { continue };
            let is_sound = file.metadata().is_ok_and(|metadata| metadata.is_file())
                && blobs::pour(file, io::sink(), &mut buffer, None).is_ok_and(|it| it == hash);
            if !is_sound {
                let _ = disk::remove_all(&path);
            }
        }
    }

    fn take_from(&self, other: &DiskStore, entry: &Entry) -> Result<()> {
        self.add_files(entry, Existing::Keep, |_, blob| other.path(BLOBS, &blob.hash))
    }
}

/// Best effort: a note of use only orders a collection.
pub(super) fn touch(path: &Path) {
    let _ = hooks::step("touch", path)
        .and_then(|()| platform::open_to_touch(path))
        .and_then(|file| file.set_modified(hooks::now()));
}

impl Store for DiskStore {
    fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>> {
        let Some(entry) = self.read_entry(key.padded())? else { return Ok(None) };
        if let Err(error) = local.take_from(self, &entry) {
            // So that the run which follows publishes a sound one.
            self.drop_damaged_blobs(&entry);
            return Err(error.into());
        }
        self.note_use(key.padded());
        Ok(Some(entry))
    }

    fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()> {
        let _lock = Lock::acquire(&self.lock_path(), Sharing::Shared, None)?;
        self.take_from(local, entry)?;
        Ok(self.write_entry(key.padded(), entry)?)
    }
}
