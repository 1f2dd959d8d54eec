//! The content-addressed store on disk.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use super::blobs::{self, BlobCheck, CopyError};
use super::entry::{Blob, Entry, Hash};
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::platform::{self, FileKind, Privacy, hooks};
use crate::store::lock::Locker;
use crate::store::record::Record;
use crate::store::{disk, names};
use crate::value::Digest;

/// A run notes its tasks' uses when it ends, which is a little after it wrote their entries.
const USE_PRECISION: Duration = Duration::from_secs(600);

/// The folders of a store.
#[derive(Clone, Copy)]
pub enum StoreFolder {
    Blobs,
    Entries,
    KeyLocks,
    Temporary,
}

impl StoreFolder {
    fn name(self) -> &'static str {
        ["blobs", "entries", "running", "temp"][self as usize]
    }
}

/// Entries and blobs in a directory, which any number of checkouts and processes may share.
///
/// A [`TaskCache`](crate::task::TaskCache) makes its own. You meet one when you implement
/// [`Store`](super::Store), as the source and the destination of blobs. It is a `Store` itself, so
/// that a directory on a shared drive can serve as the remote.
#[doc(alias = "cas")]
#[derive(Clone, Debug)]
pub struct DiskStore {
    dir: Arc<Path>,
    /// Whether this handle or a clone has written an entry. Only then can a collection be due.
    has_grown: Arc<AtomicBool>,
    pub(crate) no_reflinks: Arc<AtomicBool>,
    /// That of the cache whose store this is. It also says how long to wait for a remote `DiskStore`.
    pub(super) locker: Locker,
}

/// What to do with a blob that the store already has. It is replaced if it may be damaged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ExistingBlobs {
    Keep,
    Replace,
}

impl DiskStore {
    /// A store within `dir`, which is created when it is first written.
    pub fn new(dir: impl AsRef<Path>) -> DiskStore {
        let dir = dir.as_ref().join(["content", names::DATA].concat());
        DiskStore {
            dir: std::path::absolute(&dir).unwrap_or(dir).into(),
            has_grown: Arc::default(),
            no_reflinks: Arc::default(),
            locker: Locker::default(),
        }
    }

    pub(crate) fn with_locker(self, locker: &Locker) -> DiskStore {
        DiskStore { locker: locker.clone(), ..self }
    }

    /// Opens a blob. Its content is not checked here.
    ///
    /// # Errors
    /// If it is not in the store, or cannot be opened.
    pub fn open_blob(&self, digest: Digest) -> Result<File> {
        let path = self.blob_path(digest.padded());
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
        self.add_file(|temp| {
            let file = disk::create(temp).cannot("create", temp)?;
            match blobs::copy_and_hash(content, file, buffer, None) {
                Ok(hash) => Ok((StoreFolder::Blobs, hash)),
                Err(CopyError::Source(error)) => Err(error.into()),
                Err(CopyError::Target(error)) => Err(Error::io("write", temp, error)),
            }
        })
    }

    /// Has `write` make a temporary file and say where it belongs, and then renames it there. So no
    /// reader sees a partial blob or entry.
    fn add_file(&self, write: impl FnOnce(&Path) -> Result<(StoreFolder, Hash)>) -> Result<Hash> {
        // No other writer has this name, on this machine or another.
        let name = format!("{:016x}", platform::unique_number());
        let temp = self.folder(StoreFolder::Temporary).join(name);
        let added = write(&temp).and_then(|(folder, hash)| {
            let path = self.sharded_path(folder, &hash);
            let renamed = disk::with_parent(&path, || match disk::rename(&temp, &path) {
                Err(error) if error.kind() == io::ErrorKind::IsADirectory => {
                    fs::remove_dir_all(&path).and_then(|()| disk::rename(&temp, &path))
                }
                renamed => renamed,
            });
            renamed.cannot("write", &path).map(|()| hash)
        });
        added.inspect_err(|_| drop(fs::remove_file(&temp)))
    }

    /// A file that is gone once it is closed. The system's own folder for those may be in memory.
    #[cfg(feature = "bucket")]
    pub(crate) fn unnamed_file(&self) -> io::Result<File> {
        let folder = self.folder(StoreFolder::Temporary);
        fs::create_dir_all(&folder).and_then(|()| tempfile::tempfile_in(folder))
    }

    pub(crate) fn exists(&self) -> bool {
        disk::exists(&self.dir)
    }

    pub(crate) fn folder(&self, folder: StoreFolder) -> PathBuf {
        self.dir.join(folder.name())
    }

    pub(crate) fn blob_path(&self, hash: &Hash) -> PathBuf {
        self.sharded_path(StoreFolder::Blobs, hash)
    }

    fn entry_path(&self, key: &Hash) -> PathBuf {
        self.sharded_path(StoreFolder::Entries, key)
    }

    fn sharded_path(&self, folder: StoreFolder, hash: &Hash) -> PathBuf {
        let hex = blake3::Hash::from(*hash).to_hex();
        let folder = Path::new(folder.name());
        [&self.dir, folder, Path::new(&hex[..2]), Path::new(&hex[..])].iter().collect()
    }

    pub(crate) fn key_lock_path(&self, key: &Hash) -> PathBuf {
        self.folder(StoreFolder::KeyLocks).join(&*blake3::Hash::from(*key).to_hex())
    }

    /// Builds hold this lock shared while they store or restore, and a collection holds it
    /// exclusively.
    pub(crate) fn lock_path(&self) -> PathBuf {
        self.dir.join("lock")
    }

    /// An empty file, whose modification time is when the last automatic collection began.
    pub(crate) fn collected_path(&self) -> PathBuf {
        self.dir.join("collected")
    }

    pub(crate) fn take_has_grown(&self) -> bool {
        self.has_grown.swap(false, Relaxed)
    }

    pub(crate) fn has_entry(&self, key: &Hash) -> bool {
        disk::exists(&self.entry_path(key))
    }

    pub(crate) fn has(&self, blob: Blob, check: &BlobCheck) -> bool {
        check.holds(&self.blob_path(&blob.hash), blob)
    }

    /// Stores the files of `entry` as blobs. `source` gives the path to read each file from.
    pub(crate) fn add_files(
        &self,
        entry: &Entry,
        existing: ExistingBlobs,
        source: impl Fn(&[u8], Blob) -> PathBuf + Sync,
    ) -> Result<()> {
        let mut privacies = blob_privacies(entry);
        let once = |(path, blob): (_, Blob)| Some(((path, privacies.remove(&blob.hash)?), blob));
        let files: Vec<_> = entry.files().filter_map(once).collect();
        let temporary = self.folder(StoreFolder::Temporary);
        if !temporary.is_dir() {
            fs::create_dir_all(&temporary).cannot("create", &temporary)?;
        }
        let check = BlobCheck::default();
        blobs::for_each(&files, &self.no_reflinks, |copier, &(path, privacy), blob| {
            if existing == ExistingBlobs::Keep && self.has(blob, &check) {
                return Ok(());
            }
            let from = source(path, blob);
            let copied =
                self.add_file(|temp| match copier.copy(&from, temp, blob, false, privacy) {
                    Ok(()) => Ok((StoreFolder::Blobs, blob.hash)),
                    Err(CopyError::Source(error)) => Err(Error::io("store", &from, error)),
                    Err(CopyError::Target(error)) => Err(Error::io("write", temp, error)),
                });
            copied.map(drop)
        })
    }

    /// Hides the blobs of a downloaded entry's private files, which came without a mode.
    pub(crate) fn make_blobs_private(&self, entry: &Entry) {
        for (hash, privacy) in blob_privacies(entry) {
            // This fails only for a blob that another user stored, and so can read already.
            let _ = platform::make_private(&self.blob_path(&hash), privacy);
        }
    }

    pub(crate) fn read_entry(&self, key: &Hash) -> Result<Option<Entry>> {
        let path = self.entry_path(key);
        let unusable =
            |cause: &dyn std::fmt::Display| Error::at(ErrorKind::Value, "use", &path, cause);
        let record = Record::read(&path).map_err(|miss| unusable(&miss))?;
        record
            .map(|record| Entry::from_record(&record).map_err(|error| unusable(&error)))
            .transpose()
    }

    /// The entry's blobs must be stored first, or a reader would find the entry damaged.
    pub(crate) fn write_entry(&self, key: &Hash, entry: &Entry) -> Result<()> {
        let write = |temp: &Path| {
            let mut file = disk::create(temp)?;
            hooks::step("write", temp)?;
            file.write_all(&entry.to_record().to_bytes())?;
            // An entry's age is judged by this machine's clock, which a file server may not share.
            let _ = file.set_modified(hooks::now());
            Ok((StoreFolder::Entries, *key))
        };
        self.add_file(|temp| write(temp).cannot("write", temp))?;
        self.has_grown.store(true, Relaxed);
        Ok(())
    }

    pub(crate) fn note_use(&self, key: &Hash) {
        set_time(&self.entry_path(key), hooks::now());
    }

    /// Notes a use at `time`, unless the entry has had one since.
    pub(crate) fn note_use_at(&self, key: &Hash, time: SystemTime) {
        let path = self.entry_path(key);
        let last = platform::lstat(&path).ok().and_then(|stat| stat.mtime.to_system());
        if last.is_some_and(|last| time.duration_since(last).is_ok_and(|gap| gap > USE_PRECISION)) {
            set_time(&path, time);
        }
    }

    /// Removes the blobs of `entry` that do not match their digests, so that the next run stores
    /// them again. It reads them all, since damage seldom stops at one file. Errors are ignored.
    pub(crate) fn drop_damaged_blobs(&self, entry: &Entry) {
        for blob in BTreeSet::from_iter(entry.files().map(|(_, blob)| blob)) {
            let path = self.blob_path(&blob.hash);
            // A blob that cannot be read may still be sound, so it stays.
            if platform::stat(&path).is_ok_and(|stat| stat.kind != FileKind::File)
                || blobs::has_content(&path, blob).is_ok_and(|is_sound| !is_sound)
            {
                disk::tidy(&path);
            }
        }
    }

    pub(super) fn copy_blobs_from(&self, other: &DiskStore, entry: &Entry) -> Result<()> {
        self.add_files(entry, ExistingBlobs::Keep, |_, blob| other.blob_path(&blob.hash))
    }
}

/// Who may read each blob: whoever may read one of the files that have its content.
fn blob_privacies(entry: &Entry) -> HashMap<Hash, Privacy> {
    let is_public = entry.nodes().iter().all(|node| node.privacy == Privacy::Public);
    let mut privacies = HashMap::new();
    for (path, blob) in entry.files() {
        let privacy = if is_public { Privacy::Public } else { entry.privacy_of(path) };
        let least = privacies.entry(blob.hash).or_insert(privacy);
        *least = privacy.min(*least);
    }
    privacies
}

/// Sets a file's modification time. A failure is ignored, since the time only decides when a result
/// is collected.
pub fn set_time(path: &Path, time: SystemTime) {
    let _ = hooks::step("touch", path)
        .and_then(|()| platform::open_to_touch(path))
        .and_then(|file| file.set_modified(time));
}
