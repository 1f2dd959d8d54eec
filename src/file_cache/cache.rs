//! `FileCache`, the handle that a tool holds. It turns each call into a request to the search.

use std::fmt;
use std::marker::PhantomData;
use std::path::Path;
use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};

use serde::{Serialize, de::DeserializeOwned};

use super::entry::{NO_KEY, UseTime};
use super::miss::{self, Lookup};
use super::search::{Requests, Search};
use super::storage::{CheckoutStamps, SharedStorage, Storage, Trouble};
use crate::changes::PathNormalizer;
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::threads::{self, read_lock, write_lock};
use crate::stamp::ByteListBuilder;
use crate::store::CacheStore;
use crate::tracked_fs::reads::ReadLog;
use crate::value;

/// A stat of the log for each hit would double its cost. A result is right however old the log is,
/// so this delays only what a `clear` does to an open handle.
const OUTLOOK_LIFETIME: Duration = Duration::from_millis(1);
/// For this many files, it pays to read the log on another thread while they are listed.
const MANY_FILES: usize = 1024;

/// A cache of one value for each file, for a tool that has its own loop and threads.
///
/// ```
/// use restamp::{CacheDir, FileCache};
/// # let temp = tempfile::tempdir()?;
/// # let project = temp.path();
/// # let file = project.join("notes.txt");
/// # std::fs::write(&file, "some words")?;
///
/// let counts = FileCache::open(&CacheDir::new(project, ".cache")?.store("words"));
/// let separator = ' ';
/// let words = counts.get(&file, separator).or_run(|fs| {
///     std::io::Result::Ok(fs.read_to_string(&file)?.split(separator).count())
/// })?;
/// assert_eq!(words, 2);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// A result belongs to the file's path under the root, its content and executable bit, the key, the
/// [version](crate::CacheDir::version), and what the work read through its `fs`. Earlier results
/// stay, so another branch, another key and an undo all hit again. A path keeps its 16 latest, and
/// none that has been unused for 30 days.
///
/// Each call looks at the disk afresh, so a handle may stay open for days. No lock is held while
/// you work, and any number of handles and processes can use one store at once. Clones share their
/// results. Those are saved about once a second, and when the last clone or
/// [`Miss`](super::Miss) is dropped. A transaction does not hold them back.
///
/// Trouble with the cache is never your error. If it is read-only, full or damaged, the work runs
/// and `tracing` gets one warning. Only [`save`](FileCache::save) returns such an error.
pub struct FileCache<T> {
    /// This is `None` if the cache is disabled.
    open: Option<Arc<OpenCache>>,
    is_forced: bool,
    value: PhantomData<fn(T) -> T>,
}

struct OpenCache {
    storage: Arc<SharedStorage>,
    outlook: RwLock<Option<Arc<Outlook>>>,
}

/// Where the root and the working directory are. Calls that follow each other closely share one.
struct Outlook {
    normalizer: PathNormalizer,
    stamps: CheckoutStamps,
    made: Instant,
}

impl<T: Serialize + DeserializeOwned> FileCache<T> {
    /// The cache in `store`. Nothing is read until the first lookup.
    pub fn open(store: &CacheStore) -> FileCache<T> {
        let storage = Arc::new(SharedStorage(Arc::new(Storage::new(store))));
        let open = OpenCache { storage, outlook: RwLock::default() };
        FileCache { open: Some(Arc::new(open)), ..FileCache::disabled() }
    }

    /// A cache that always misses and stores nothing, for `--no-cache`.
    pub fn disabled() -> FileCache<T> {
        FileCache { open: None, is_forced: false, value: PhantomData }
    }

    /// Makes each lookup through this handle miss, for `--force`. The new results replace the old.
    /// If you find a hit out of date by a check of your own, ask again through a forced clone.
    #[must_use]
    pub fn force(self, on: bool) -> FileCache<T> {
        FileCache { is_forced: on, ..self }
    }

    /// Looks for the result of the file at `path`, as it is now. `key` stands for all else that the
    /// result depends on, such as the file's settings. Pass `()` if there is nothing.
    ///
    /// A missing, unreadable or special file is always a miss, so that you meet the error yourself.
    ///
    /// Read the file only after this call, since it may have been saved just before. If you have
    /// read it already, use [`get_with_contents`](FileCache::get_with_contents).
    pub fn get(&self, path: impl AsRef<Path>, key: impl Serialize) -> Lookup<T> {
        self.look_up([(path, key)].into_iter(), None).swap_remove(0)
    }

    /// As [`get`](FileCache::get), as if the file held `contents`. This is for standard input and
    /// unsaved buffers. The file need not exist, and if it has these bytes, both share a result.
    ///
    /// Work on `contents` itself: the `fs` of a miss still reads what is on disk.
    pub fn get_with_contents(
        &self,
        path: impl AsRef<Path>,
        contents: &[u8],
        key: impl Serialize,
    ) -> Lookup<T> {
        let hash = self.open.as_ref().map(|_| blake3::hash(contents).into());
        self.look_up([(path, key)].into_iter(), hash).swap_remove(0)
    }

    /// As [`get`](FileCache::get) for each path and key, in one parallel pass. A config that many
    /// results depend on is checked once. The answers are in the order given.
    pub fn get_all<P: AsRef<Path>, K: Serialize>(
        &self,
        files: impl IntoIterator<Item = (P, K)>,
    ) -> Vec<Lookup<T>> {
        self.look_up(files.into_iter(), None)
    }

    /// Saves the new results now. Call it before `std::process::exit`, which drops nothing.
    ///
    /// # Errors
    /// For as long as a result cannot be written, or another process keeps the cache locked. That
    /// is waited for until the [`lock_timeout`](crate::CacheDir::lock_timeout), or else for 10 s.
    pub fn save(&self) -> Result<()> {
        self.open.as_ref().map_or(Ok(()), |open| open.storage.save())
    }

    fn look_up<P: AsRef<Path>>(
        &self,
        files: impl Iterator<Item = (P, impl Serialize)>,
        buffer: Option<[u8; 32]>,
    ) -> Vec<Lookup<T>> {
        let Some((outlook, is_new)) = self.open.as_deref().and_then(OpenCache::outlook) else {
            return miss::miss_all(files.map(|(path, _)| path));
        };
        let Outlook { normalizer, stamps, .. } = &*outlook;
        let has_many = files.size_hint().1.is_none_or(|most| most >= MANY_FILES);
        let list = || Requests { buffer, ..requests(files, normalizer, &stamps.storage) };
        let requests = match is_new {
            true => threads::both(has_many, list, || stamps.storage.refresh()).0,
            false => list(),
        };
        let (is_forced, now, observer) = (self.is_forced, UseTime::now(), Default::default());
        let outer = ReadLog::enclosing();
        Search { normalizer, stamps, is_forced, outer, now, observer }.answer(&requests)
    }
}

impl OpenCache {
    /// The outlook for a call, and whether it is a new one. There is none if the root is gone.
    fn outlook(&self) -> Option<(Arc<Outlook>, bool)> {
        let last = read_lock(&self.outlook).clone();
        let holds =
            |it: &Arc<Outlook>| it.made.elapsed() < OUTLOOK_LIFETIME && it.normalizer.is_current();
        if let Some(last) = last.filter(holds) {
            return Some((last, false));
        }
        let storage = &self.storage;
        let normalizer = PathNormalizer::of(&storage.store);
        let normalizer = normalizer.inspect_err(|error| storage.warn(Trouble::Disk, error)).ok()?;
        let stamps = CheckoutStamps::new(storage, &normalizer);
        let outlook = Arc::new(Outlook { normalizer, stamps, made: Instant::now() });
        *write_lock(&self.outlook) = Some(outlook.clone());
        Some((outlook, true))
    }
}

fn requests<P: AsRef<Path>>(
    files: impl Iterator<Item = (P, impl Serialize)>,
    normalizer: &PathNormalizer,
    storage: &Storage,
) -> Requests<P> {
    let (mut given, mut keys, mut paths) = (Vec::new(), Vec::new(), ByteListBuilder::default());
    let mut cursor = normalizer.cursor();
    // Files in a row tend to have one key, which is then hashed once.
    let mut last = (Vec::new(), NO_KEY);
    for (path, key) in files {
        match value::encode_key(&key) {
            Ok(encoded) if encoded == last.0 => {}
            Ok(encoded) => {
                let hash = blake3::keyed_hash(&storage.store.settings().version, &encoded);
                last = (encoded, hash.as_bytes().as_chunks().0[0]);
            }
            Err(cause) => {
                let error = Error::at(ErrorKind::Value, "use the key for", path.as_ref(), cause);
                storage.warn(Trouble::Serializing, &error);
                last = (Vec::new(), NO_KEY);
            }
        }
        let (prefix, name) = cursor.normalize(path.as_ref()).unwrap_or_default();
        paths.push_joined(prefix, name);
        keys.push(last.1);
        given.push(path);
    }
    Requests { given, paths: paths.finish(), keys, buffer: None }
}

impl<T> Clone for FileCache<T> {
    fn clone(&self) -> FileCache<T> {
        FileCache { open: self.open.clone(), ..*self }
    }
}

impl<T> fmt::Debug for FileCache<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let store = self.open.as_ref().map(|open| &open.storage.store);
        f.debug_struct("FileCache").field("store", &store).finish_non_exhaustive()
    }
}
