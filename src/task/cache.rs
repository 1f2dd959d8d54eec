//! Where tasks keep their results, and who hears of them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use super::{DiskStore, Event, Store};
use crate::store::{CacheDir, disk, names};

/// Where a task's results are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CacheLevel {
    /// Nowhere: the task always runs. It still has an output hash, which can spare its users.
    Off,
    /// On disk.
    Local,
    /// On disk, and in the remote store if there is one.
    #[default]
    Shared,
}

/// The cache that [`Task`](super::Task)s run against. A clone is cheap, and can be used from any thread.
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
pub struct TaskCache(Arc<Options>);

type Observer = Arc<dyn Fn(&Event) + Send + Sync>;

#[derive(Clone)]
struct Options {
    dir: CacheDir,
    path: PathBuf,
    states: PathBuf,
    store: DiskStore,
    /// Where the store is, if not in `dir`.
    store_parent: Option<PathBuf>,
    level: CacheLevel,
    remote: Option<Arc<dyn Store>>,
    threshold: Duration,
    observers: Vec<Observer>,
}

impl TaskCache {
    /// Keeps results in `dir`, and takes its root, version, lock time-out and progress callback.
    /// Trackers may use `dir` too, but tasks take no part in its transactions.
    pub fn new(dir: &CacheDir) -> TaskCache {
        let path = dir.path();
        TaskCache(Arc::new(Options {
            dir: dir.clone(),
            states: path.join(["tasks", names::DATA].concat()),
            store: DiskStore::new(&path),
            path,
            store_parent: None,
            level: CacheLevel::default(),
            remote: None,
            threshold: Duration::ZERO,
            observers: Vec::new(),
        }))
    }

    fn with(mut self, change: impl FnOnce(&mut Options)) -> TaskCache {
        change(Arc::make_mut(&mut self.0));
        self
    }

    /// Keeps the results in `dir`, which other checkouts may use too. What concerns this checkout
    /// alone stays in its own cache. A relative `dir` is under the root.
    #[must_use]
    pub fn store_in(self, dir: impl AsRef<Path>) -> TaskCache {
        self.with(|options| {
            let dir = options.dir.root().given.join(dir);
            (options.store, options.store_parent) = (DiskStore::new(&dir), Some(dir));
        })
    }

    /// The level of the tasks that name none. It is [`CacheLevel::Shared`] unless set.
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

    /// Keeps a task out of the remote store while its work takes less time than this.
    #[must_use]
    pub fn share_threshold(self, threshold: Duration) -> TaskCache {
        self.with(|options| options.threshold = threshold)
    }

    /// Adds an observer. It is called on the thread that runs the task, so calls may overlap.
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

    /// The directory of what this checkout knows of each task.
    pub(crate) fn states(&self) -> &Path {
        &self.0.states
    }

    /// Tags the directories before the first write.
    pub(crate) fn create(&self) {
        if !disk::exists(self.states()) {
            self.0.dir.create();
        }
        if let Some(dir) = self.0.store_parent.as_ref().filter(|_| !disk::exists(&self.store().dir))
        {
            self.0.dir.with_dir(dir).create();
        }
    }

    pub(super) fn store(&self) -> &DiskStore {
        &self.0.store
    }

    pub(super) fn shares_store(&self) -> bool {
        self.0.store_parent.is_some()
    }

    pub(super) fn level(&self) -> CacheLevel {
        self.0.level
    }

    pub(super) fn threshold(&self) -> Duration {
        self.0.threshold
    }

    pub(super) fn remote_for(&self, level: CacheLevel) -> Option<&dyn Store> {
        self.0.remote.as_deref().filter(|_| level == CacheLevel::Shared)
    }

    pub(crate) fn finish_sharing(&self) {
        if let Some(Err(error)) = self.0.remote.as_ref().map(|remote| remote.finish()) {
            self.warn_of_remote(&error);
        }
    }

    pub(crate) fn emit(&self, event: &Event) {
        self.0.observers.iter().for_each(|observer| observer(event));
    }

    pub(super) fn report_refusal(&self, id: &str) {
        self.emit(&Event::Failed { id, duration: Duration::ZERO });
    }

    pub(crate) fn warn(&self, id: Option<&str>, text: fmt::Arguments) {
        tracing::warn!(task = id, "{text}");
        self.emit(&Event::Warning { id, text: &text.to_string() });
    }

    pub(super) fn warn_of_remote(&self, error: &io::Error) {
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
