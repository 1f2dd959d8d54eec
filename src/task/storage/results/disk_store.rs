//! The content-addressed store on disk.

use std::collections::{BTreeSet, HashMap};
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::blobs::{self, BlobCheck, BlobContent, CopyError};
use super::entry::{Blob, Entry, Hash};
use super::packs::{self, MAX_PACKED_BYTES, PackCursor, Packs, Place};
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::platform::{self, FileKind, Privacy, Stat, Time, hooks};
use crate::store::lock::Locker;
use crate::store::record::{Kind, Record};
use crate::store::{Miss, disk, names};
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
    pub(crate) packs: Arc<Packs>,
    /// Only a checkout's own store does. Appending needs locks that work, and one user's rights.
    pub(super) writes_packs: bool,
    has_packs: Arc<OnceLock<bool>>,
    has_no_entry_files: Arc<AtomicBool>,
}

/// An entry or a blob, as upkeep sees it.
pub struct StoredItem {
    /// Its file, or its pack.
    pub path: PathBuf,
    /// Its pack, and its offset there.
    pub packed_at: Option<(u32, u64)>,
    /// Its key or hash, unless it is a stray file.
    pub hash: Option<Hash>,
    pub size: u64,
    /// When it was written, or as an entry last used.
    pub used: Time,
}

impl StoredItem {
    /// The space that it takes on disk. Most file systems give a file whole blocks of 4 KiB.
    pub fn space(&self) -> u64 {
        match self.packed_at {
            Some(_) => self.size.saturating_add(packs::HEAD_BYTES + packs::ROW_BYTES),
            None => self.size.div_ceil(4096).saturating_mul(4096),
        }
    }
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
        let dir = std::path::absolute(&dir).unwrap_or(dir);
        DiskStore {
            packs: Arc::new(Packs::new(dir.join("packs"), &Locker::default())),
            writes_packs: false,
            has_packs: Arc::default(),
            has_no_entry_files: Arc::default(),
            dir: dir.into(),
            has_grown: Arc::default(),
            no_reflinks: Arc::default(),
            locker: Locker::default(),
        }
    }

    pub(crate) fn with_locker(self, locker: &Locker) -> DiskStore {
        let packs = Arc::new(Packs::new(self.packs.dir.clone(), locker));
        DiskStore { locker: locker.clone(), packs, ..self }
    }

    pub(crate) fn packing(self) -> DiskStore {
        DiskStore { writes_packs: true, ..self }
    }

    /// Opens a blob. Its content may not have been checked. One that shares a file with others is
    /// first copied to a temporary file.
    ///
    /// # Errors
    /// If it is not in the store, or cannot be opened.
    pub fn open_blob(&self, digest: Digest) -> Result<File> {
        let path = self.blob_path(digest.padded());
        let cause = match platform::open_to_read(&path) {
            Ok(file) => return Ok(file),
            Err(cause) => cause,
        };
        let packed = self.read_packed(Kind::PackedBlob, digest.padded());
        let packed = packed.map_err(|(pack, miss)| Error::at(ErrorKind::Io, "use", &pack, miss))?;
        let bytes = packed.ok_or(cause).cannot("read", &path)?;
        let extract = || {
            let mut file = self.unnamed_file().or_else(|_| tempfile::tempfile())?;
            file.write_all(&bytes).and_then(|()| file.rewind()).map(|()| file)
        };
        extract().cannot("extract", &path)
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
    pub(super) fn add_file(
        &self,
        write: impl FnOnce(&Path) -> Result<(StoreFolder, Hash)>,
    ) -> Result<Hash> {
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

    fn blob_path(&self, hash: &Hash) -> PathBuf {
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

    /// Call this before a run first uses the store, and after it has. It mends the index of the
    /// packs, and spares each task the search for an entry's file if there are none.
    pub(crate) fn prepare(&self) -> Result<()> {
        if !self.writes_packs {
            return Ok(());
        }
        self.has_no_entry_files.store(!disk::exists(&self.folder(StoreFolder::Entries)), Relaxed);
        self.packs.mend()
    }

    /// The packs, unless there can be none. Any store may be some checkout's own.
    fn readable_packs(&self) -> Option<&Packs> {
        let exist = || *self.has_packs.get_or_init(|| self.packs.dir.is_dir());
        (self.writes_packs || exist()).then_some(&self.packs)
    }

    /// Where the entry would be as a file. That is newer than a packed one, since writing to a pack
    /// removes it.
    fn entry_file(&self, key: &Hash) -> Option<PathBuf> {
        (!self.has_no_entry_files.load(Relaxed)).then(|| self.entry_path(key))
    }

    fn find_packed(&self, kind: Kind, hash: &Hash) -> Option<Place> {
        self.readable_packs()?.find(&(kind as u8, *hash))
    }

    fn read_packed(&self, kind: Kind, hash: &Hash) -> Result<Option<Bytes>, (PathBuf, Miss)> {
        self.readable_packs()
            .map_or(Ok(None), |packs| packs.read(&(kind as u8, *hash), &PackCursor::default()))
    }

    pub(crate) fn has_entry(&self, key: &Hash) -> bool {
        self.entry_file(key).is_some_and(|path| disk::exists(&path))
            || self.find_packed(Kind::PackedEntry, key).is_some()
    }

    pub(crate) fn content_of(&self, blob: Blob, cursor: &PackCursor) -> BlobContent {
        let read =
            || self.readable_packs()?.read(&(Kind::PackedBlob as u8, blob.hash), cursor).ok()?;
        let packed = (blob.size <= MAX_PACKED_BYTES).then(read).flatten();
        BlobContent { path: self.blob_path(&blob.hash), packed }
    }

    /// Whether the store has a sound `blob`.
    pub(crate) fn has(&self, blob: Blob, check: &BlobCheck) -> bool {
        let BlobContent { path, packed } = self.content_of(blob, &check.packs);
        packed.is_some_and(|bytes| bytes.len() as u64 == blob.size) || check.holds(&path, blob)
    }

    /// As `has`, but nothing is read.
    pub(crate) fn may_have(&self, blob: Blob) -> bool {
        self.find_packed(Kind::PackedBlob, &blob.hash).is_some()
            || self.blob_path(&blob.hash).exists()
    }

    /// All the entries, or all the blobs.
    pub(crate) fn list(&self, folder: StoreFolder) -> Result<Vec<StoredItem>> {
        let of_file = |(path, stat): (PathBuf, Stat)| {
            let hash =
                path.file_name().and_then(|it| blake3::Hash::from_hex(it.as_encoded_bytes()).ok());
            let hash = hash.map(Hash::from).filter(|hash| path == self.sharded_path(folder, hash));
            StoredItem { path, packed_at: None, hash, size: stat.size, used: stat.mtime }
        };
        let mut items =
            Vec::from_iter(disk::files_below(&self.folder(folder))?.into_iter().map(of_file));
        let kind =
            if matches!(folder, StoreFolder::Blobs) { Kind::PackedBlob } else { Kind::PackedEntry };
        let packed = self.packs.list()?.into_iter().filter(|(key, _)| key.0 == kind as u8);
        items.extend(packed.map(|((_, hash), place)| StoredItem {
            path: self.packs.path(place.pack),
            packed_at: Some((place.pack, place.offset)),
            hash: Some(hash),
            size: place.length.saturating_sub(packs::HEAD_BYTES),
            used: place.used().into(),
        }));
        Ok(items)
    }

    /// The frame of an entry that `list` gave.
    pub(crate) fn read_listed(&self, item: &StoredItem) -> Result<Option<Record>, Miss> {
        let Some(key) = item.packed_at.and(item.hash) else { return Record::read(&item.path) };
        let packed = self
            .packs
            .read(&(Kind::PackedEntry as u8, key), &PackCursor::default())
            .map_err(|(_, miss)| miss)?;
        packed.map(Record::parse).transpose()
    }

    /// Hides the blobs of a downloaded entry's private files, which came without a mode.
    pub(crate) fn make_blobs_private(&self, entry: &Entry) {
        for (hash, privacy) in blob_privacies(entry) {
            // This fails only for a blob that another user stored, and so can read already.
            let _ = platform::make_private(&self.blob_path(&hash), privacy);
        }
    }

    pub(crate) fn read_entry(&self, key: &Hash) -> Result<Option<Entry>> {
        let unusable =
            |path: &Path, cause: &dyn Display| Error::at(ErrorKind::Value, "use", path, cause);
        if let Some(path) = self.entry_file(key)
            && let Some(record) = Record::read(&path).map_err(|miss| unusable(&path, &miss))?
        {
            return Entry::from_record(&record).map(Some).map_err(|error| unusable(&path, &error));
        }
        let packed = self
            .read_packed(Kind::PackedEntry, key)
            .map_err(|(path, miss)| unusable(&path, &miss))?;
        packed
            .map(|it| Entry::from_bytes(&it).map_err(|error| unusable(&self.packs.dir, &error)))
            .transpose()
    }

    /// The entry's blobs must be stored first, or a reader would find the entry damaged.
    pub(crate) fn write_entry(&self, key: &Hash, entry: &Entry) -> Result<()> {
        self.write_entry_after(Vec::new(), key, entry)
    }

    /// There are `frames` of blobs only if this store writes packs.
    pub(super) fn write_entry_after(
        &self,
        mut frames: Vec<Record>,
        key: &Hash,
        entry: &Entry,
    ) -> Result<()> {
        let bytes = entry.to_record().to_bytes();
        if self.writes_packs {
            frames.push(packs::frame(Kind::PackedEntry, key, bytes));
            self.packs.append(&frames)?;
            self.entry_file(key).map_or(Ok(()), |older| disk::remove_all(&older))?;
        } else {
            let write = |temp: &Path| {
                let mut file = disk::create(temp)?;
                hooks::step("write", temp)?;
                file.write_all(&bytes)?;
                // An entry's age is judged by this machine's clock, which a file server may not share.
                let _ = file.set_modified(hooks::now());
                Ok((StoreFolder::Entries, *key))
            };
            self.add_file(|temp| write(temp).cannot("write", temp))?;
        }
        self.has_grown.store(true, Relaxed);
        Ok(())
    }

    pub(crate) fn note_use(&self, key: &Hash) {
        self.entry_file(key).inspect(|path| set_time(path, hooks::now()));
        self.note_packed_use(key, hooks::now(), |_| true);
    }

    /// Notes a use at `time`, unless the entry has had one since.
    pub(crate) fn note_use_at(&self, key: &Hash, time: SystemTime) {
        let is_due = |last| time.duration_since(last).is_ok_and(|gap| gap > USE_PRECISION);
        let last_use = |path: &PathBuf| platform::lstat(path).ok()?.mtime.to_system();
        self.entry_file(key)
            .filter(|it| last_use(it).is_some_and(is_due))
            .inspect(|it| set_time(it, time));
        self.note_packed_use(key, time, is_due);
    }

    fn note_packed_use(&self, key: &Hash, time: SystemTime, is_due: impl Fn(SystemTime) -> bool) {
        if self.find_packed(Kind::PackedEntry, key).is_some_and(|place| is_due(place.used())) {
            // As in `set_time`, a failure only changes when the result is collected.
            let _ = self.packs.set_used(&(Kind::PackedEntry as u8, *key), time);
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
}

/// Who may read each blob: whoever may read one of the files that have its content.
pub(super) fn blob_privacies(entry: &Entry) -> HashMap<Hash, Privacy> {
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
