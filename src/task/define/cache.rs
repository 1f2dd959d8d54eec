//! Where tasks keep their results and states, how much of that is kept, and which observers hear of
//! them.

use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io, thread};

use crate::error::Result;
use crate::outputs::trash;
use crate::store::lock::{Lock, Locker, Sharing, unless_unwritable};
use crate::store::{CacheDir, disk, names};
use crate::task::report::Event;
use crate::task::storage::{DiskStore, States, Store, TaskFiles};

/// Where a task's results are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CacheLevel {
    /// Nowhere: the task always runs. It still has an output hash, so if its result is the same,
    /// the tasks that depend on it stay up to date.
    Off,
    /// On disk.
    Local,
    /// On disk, and in the remote store if there is one.
    #[default]
    Shared,
}

/// The cache that [`Task`](super::Task)s run against. A clone is cheap, and can be used from any
/// thread. It keeps what it has read of the tasks' last runs, and perhaps their file open, so use
/// one for many tasks.
///
/// ```
/// use restamp::task::{Summary, Task, TaskCache};
/// # let temp = tempfile::tempdir()?;
/// # let project = temp.path();
///
/// let summary = Summary::new();
/// let cache = TaskCache::new(&restamp::CacheDir::new(project, ".cache")?).on_event(summary.observer());
/// for _ in 0..2 {
///     Task::new("math/square").input("n", 12).run(&cache, |_| std::io::Result::Ok(12 * 12))?;
/// }
/// assert_eq!(summary.to_string(), "cache 50%, 1 disk hit, 0 remote hits, 1 task run, 0 errors");
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct TaskCache(pub(crate) Arc<CacheOptions>);

type OnEvent = Arc<dyn Fn(&Event) + Send + Sync>;

#[derive(Clone)]
pub(crate) struct CacheOptions {
    dir: CacheDir,
    path: PathBuf,
    states: Arc<States>,
    store: DiskStore,
    /// The directory given to `store_in`, which other checkouts may share.
    store_parent: Option<PathBuf>,
    pub level: CacheLevel,
    remote: Option<Arc<dyn Store>>,
    pub threshold: Duration,
    pub verifies: bool,
    pub retention: Option<Retention>,
    pub observers: Vec<OnEvent>,
}

impl TaskCache {
    /// Keeps results in `dir`, and uses its root, version, lock time-out and progress callback.
    /// Trackers may use `dir` too, but tasks take no part in its transactions.
    pub fn new(dir: &CacheDir) -> TaskCache {
        let path = dir.path();
        let states_dir = path.join(["tasks", names::DATA].concat());
        TaskCache(Arc::new(CacheOptions {
            dir: dir.clone(),
            states: Arc::new(States::new(states_dir, &dir.settings().locker)),
            store: DiskStore::new(&path).with_locker(&dir.settings().locker).packing(),
            path,
            store_parent: None,
            level: CacheLevel::default(),
            remote: None,
            threshold: Duration::ZERO,
            verifies: false,
            retention: None,
            observers: Vec::new(),
        }))
    }

    fn with(mut self, change: impl FnOnce(&mut CacheOptions)) -> TaskCache {
        change(Arc::make_mut(&mut self.0));
        self
    }

    /// Keeps the results in `dir`, which other checkouts may use too. The record of each task's
    /// last run stays in this checkout's own cache. A relative `dir` is under the root.
    #[must_use]
    pub fn store_in(self, dir: impl AsRef<Path>) -> TaskCache {
        self.with(|options| {
            let dir = options.dir.root().given.join(dir);
            options.store = DiskStore::new(&dir).with_locker(&options.dir.settings().locker);
            options.store_parent = Some(dir);
        })
    }

    /// The level of the tasks that set none. It is [`CacheLevel::Shared`] unless set.
    #[must_use]
    pub fn default_level(self, level: CacheLevel) -> TaskCache {
        self.with(|options| options.level = level)
    }

    /// Looks in `store` for what is not on disk, and gives it the results of tasks that run. Only
    /// tasks at the shared level take part.
    #[must_use]
    pub fn remote(self, store: impl Store + 'static) -> TaskCache {
        self.with(|options| options.remote = Some(Arc::new(store)))
    }

    /// Keeps a task out of the remote store if its work takes less time than `threshold`.
    #[must_use]
    pub fn share_threshold(self, threshold: Duration) -> TaskCache {
        self.with(|options| options.threshold = threshold)
    }

    /// Whether a task that would hit is run from scratch, and compared with its cached result. Off
    /// by default. This is how you find an input that is not in a task's key.
    ///
    /// A difference is an error of the kind [`Mismatch`](crate::ErrorKind::Mismatch), which names
    /// the value or the outputs that differ. The cached result stays in the store, and the new
    /// outputs stay in place for you to look at. A task that passes has
    /// [`Reason::Verifying`](crate::task::Reason). Tasks with
    /// [`reproducible(false)`](crate::task::Task::reproducible) hit as usual.
    #[must_use]
    pub fn verify(self, on: bool) -> TaskCache {
        self.with(|options| options.verifies = on)
    }

    /// Has the cache keep to `retention` by itself, so that nobody needs to call
    /// [`collect`](TaskCache::collect).
    ///
    /// A run that stored a result then ends with a collection, unless the store has had one in the
    /// last day. That collection waits for no build, and builds wait only while it rewrites the
    /// files that hold small results. Its failure is a warning. A build that needs a result at the moment of its removal runs the work instead.
    ///
    /// ```
    /// # use restamp::task::{Retention, TaskCache};
    /// # let temp = tempfile::tempdir()?;
    /// # let dir = restamp::CacheDir::new(temp.path(), ".cache")?;
    /// let cache = TaskCache::new(&dir).auto_collect(Retention::new().max_size(5 << 30));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias = "auto_gc")]
    #[must_use]
    pub fn auto_collect(self, retention: Retention) -> TaskCache {
        self.with(|options| options.retention = Some(retention))
    }

    /// Adds an observer. It is called on the thread that runs the task, so calls may overlap. If it
    /// panics, that is a panic of the task.
    #[must_use]
    pub fn on_event(self, observer: impl Fn(&Event) + Send + Sync + 'static) -> TaskCache {
        self.with(|options| options.observers.push(Arc::new(observer)))
    }

    pub(crate) fn dir(&self) -> &CacheDir {
        &self.0.dir
    }

    /// The directories that no output may hold.
    pub(crate) fn directories(&self) -> impl Iterator<Item = &Path> {
        std::iter::once(&self.0.path).chain(&self.0.store_parent).map(PathBuf::as_path)
    }

    /// The directory of this checkout's task states.
    pub(crate) fn states_dir(&self) -> &Path {
        &self.0.states.dir
    }

    pub(crate) fn states(&self) -> &States {
        &self.0.states
    }

    pub(crate) fn task_files(&self, id: &str) -> TaskFiles {
        self.states().files(id)
    }

    /// Creates and tags the cache's directories. This must come before the first write to them,
    /// which would create them without their tags.
    pub(crate) fn create(&self) {
        if !disk::exists(self.states_dir()) {
            self.0.dir.create();
        }
        if let Some(dir) = self.0.store_parent.as_ref().filter(|_| !self.store().exists()) {
            self.0.dir.with_dir(dir).create();
        }
    }

    pub(crate) fn locker(&self) -> &Locker {
        &self.dir().settings().locker
    }

    /// Waits for the lock at `path`. The inner error means that the cache cannot be written.
    pub(crate) fn lock_if_writable(&self, path: &Path, sharing: Sharing) -> Result<Result<Lock>> {
        unless_unwritable(self.locker().acquire(path, sharing))
    }

    /// Waits for the lock under which a task's outputs and state change. See `lock_if_writable`.
    pub(crate) fn lock_task(&self, id: &str) -> Result<Result<Lock>> {
        self.create();
        let lock = self.lock_after_other_run(&self.task_files(id).lock_path())?;
        let Ok(own) = &lock else { return Ok(lock) };
        let waited = self.states().wait_for_workers(id, own, || self.emit(&Event::Waiting {}));
        unless_unwritable(waited.and(lock))
    }

    /// As `lock_if_writable`, for a lock that another run holds for as long as its work takes. So a
    /// wait is announced.
    pub(crate) fn lock_after_other_run(&self, path: &Path) -> Result<Result<Lock>> {
        let lock = self.locker().acquire_if_free(path, Sharing::Exclusive).transpose();
        self.warn_of_no_locks();
        let lock = lock.unwrap_or_else(|| {
            self.emit(&Event::Waiting {});
            self.locker().acquire(path, Sharing::Exclusive)
        });
        unless_unwritable(lock.map(Lock::transient))
    }

    pub(crate) fn warn_of_no_locks(&self) {
        if let Some(text) = self.locker().take_warning() {
            self.emit(&Event::Warning { id: None, text });
        }
    }

    pub(crate) fn store(&self) -> &DiskStore {
        &self.0.store
    }

    pub(crate) fn shares_store(&self) -> bool {
        self.0.store_parent.is_some()
    }

    pub(crate) fn remote_for(&self, level: CacheLevel) -> Option<&dyn Store> {
        self.0.remote.as_deref().filter(|_| level == CacheLevel::Shared)
    }

    /// Waits for the uploads to the remote store.
    pub(crate) fn finish_sharing(&self) {
        if let Some(Err(error)) = self.0.remote.as_ref().map(|remote| remote.finish()) {
            self.warn_of_remote(&error);
        }
    }

    /// Ends a run in which some task was not up to date, if the cache is durable.
    ///
    /// Tasks need no flush between their writes. Their outputs, blobs and private caches are all
    /// checked by content, so a record that outlives one of those causes no hit.
    pub(crate) fn flush(&self) {
        if let Err(error) = self.dir().settings().flush(self.directories()) {
            self.warn(None, format_args!("the run may not be on the disk: {error}"));
        }
    }

    pub(crate) fn emit(&self, event: &Event) {
        for observer in &self.0.observers {
            if thread::panicking() {
                // A destructor sends this event, and a second panic out of it would abort.
                let _ = panic::catch_unwind(AssertUnwindSafe(|| observer(event)));
            } else {
                observer(event);
            }
        }
    }

    pub(crate) fn warn(&self, id: Option<&str>, text: fmt::Arguments) {
        tracing::warn!(task = id, "{text}");
        self.emit(&Event::Warning { id, text: &text.to_string() });
    }

    pub(crate) fn warn_of_remote(&self, error: &io::Error) {
        self.warn(None, format_args!("the remote cache failed: {error}"));
    }
}

impl fmt::Debug for TaskCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskCache")
            .field("dir", &self.0.dir)
            .field("store", &self.0.store)
            .field("level", &self.0.level)
            .field("has_remote", &self.0.remote.is_some())
            .finish_non_exhaustive()
    }
}

/// How much a [collection](TaskCache::collect) keeps. With no limit set, it keeps every
/// undamaged result, and what went to the trash in the last week.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Retention {
    pub(crate) max_size: Option<u64>,
    pub(crate) max_age: Option<Duration>,
    pub(crate) trash_age: Duration,
}

impl Default for Retention {
    fn default() -> Retention {
        Retention { max_size: None, max_age: None, trash_age: trash::DEFAULT_AGE }
    }
}

impl Retention {
    /// A retention with no limit on results.
    pub fn new() -> Retention {
        Retention::default()
    }

    /// Keeps only as many results as take this much space on disk. What has a file of its own
    /// counts in whole blocks of 4 KiB, and the store's directories, about 2 MiB at most, do not count.
    pub fn max_size(self, bytes: u64) -> Retention {
        Retention { max_size: Some(bytes), ..self }
    }

    /// Keeps only the results that were used within this time. An up-to-date task notes its use at
    /// most once an hour.
    pub fn max_age(self, age: Duration) -> Retention {
        Retention { max_age: Some(age), ..self }
    }

    /// Keeps a file in the trash for this long, which is a week unless set. Zero empties the trash.
    ///
    /// A run that adds to the trash ages it too: by a week, or by the longer age that the last
    /// collection was given.
    ///
    /// The other limits never apply to the trash, since it may hold a user's only copy of a file.
    pub fn trash_age(self, age: Duration) -> Retention {
        Retention { trash_age: age, ..self }
    }
}
