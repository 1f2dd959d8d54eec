//! The per-file tracker's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::parallel::{OnProgress, Progress};
use crate::stamp::Style;
use crate::store::CacheStore;
use crate::value::{self, ValueError};

/// Work on each file by itself, as in a linter, formatter or converter, redone only where the
/// file changed.
///
/// The closure runs in parallel on the changed files, and [`run`](PerFile::run) gives every file's
/// result, remembered or new. A result must depend on that file and the [key](PerFile::key) alone.
/// If the work reads or writes other files, use [`run_tracked`](PerFile::run_tracked). Leave the
/// file's path out of a result: a remembered one would keep its old spelling, even after the
/// project has moved.
///
/// A file whose closure fails is tried again next time. The others keep their results, also after
/// a panic, and after a kill up to the last [checkpoint](PerFile::checkpoint_every).
///
/// With no change it costs one stat and one decoded result a file, and writes nothing.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// # let (a, b) = (temp.path().join("a.txt"), temp.path().join("b.txt"));
/// use restamp::PerFile;
/// use std::{fs, io};
///
/// fs::write(&a, "one two")?;
/// fs::write(&b, "three")?;
/// let tracker = PerFile::new(&cache.store("words")).key("words 1.0");
/// let count_words = || {
///     tracker.run([&a, &b], |file| -> io::Result<usize> {
///         Ok(fs::read_to_string(file)?.split_whitespace().count())
///     })
/// };
/// assert_eq!(count_words()?.ran(), 2);
///
/// fs::write(&b, "three four five")?;
/// let counts = count_words()?;
/// assert_eq!((counts.ran(), counts.remembered(), counts.failed()), (1, 1, 0));
/// assert_eq!(counts.into_values()?, [2, 3]);
/// # Ok::<(), io::Error>(())
/// ```
#[derive(Clone)]
#[must_use = "call `run` to do the work"]
pub struct PerFile {
    pub(super) store: CacheStore,
    pub(super) style: Style,
    pub(super) key: Result<[u8; 32], ValueError>,
    pub(super) rewrites: bool,
    pub(super) is_subset: bool,
    pub(super) jobs: usize,
    pub(super) checkpoint_every: Duration,
    pub(super) on_progress: Option<OnProgress>,
}

impl PerFile {
    /// Stamps by [`Style::Hash`], has no key, and works on all cores.
    pub fn new(store: &CacheStore) -> PerFile {
        PerFile {
            store: store.clone(),
            style: Style::Hash,
            key: Ok([0; 32]),
            rewrites: false,
            is_subset: false,
            jobs: 0,
            checkpoint_every: Duration::from_secs(1),
            on_progress: None,
        }
    }

    /// What counts as a change to a file.
    pub fn style(self, style: Style) -> PerFile {
        PerFile { style, ..self }
    }

    /// Anything else that the results depend on, such as settings and your tool's version. A new
    /// key redoes every file. Each call adds to the key.
    pub fn key(self, key: impl Serialize) -> PerFile {
        PerFile { key: self.key.and_then(|so_far| value::extend_key(so_far, &key)), ..self }
    }

    /// Whether the closure writes the file that it is given, as a formatter does. Off by default.
    ///
    /// Each file is then stamped right after its own work, so the next run does not count those
    /// writes as a change. An outside edit passes as the work's own only while that very file is
    /// being worked on.
    ///
    /// The result is remembered for the rewritten file. To count what this run rewrote, look only
    /// at the files that the [report](crate::FileResults::report) has as changed.
    ///
    /// This setting is part of the key, so a file that was only checked is not taken to be
    /// rewritten already. A file that is given under two names, as through a symlink, is worked on
    /// under one at a time.
    pub fn rewrites(self, rewrites: bool) -> PerFile {
        PerFile { rewrites, ..self }
    }

    /// Whether a run is given only some of the files, as by a pre-commit hook. Off by default.
    ///
    /// The other files are then neither examined nor removed, and what is known of them is kept.
    pub fn subset(self, is_subset: bool) -> PerFile {
        PerFile { is_subset, ..self }
    }

    /// How many files are worked on at once. 0, the default, means one for each core. With 1 the
    /// closure gets the files in the order of the results.
    #[doc(alias = "threads")]
    pub fn jobs(self, jobs: usize) -> PerFile {
        PerFile { jobs, ..self }
    }

    /// How often a long run stores its progress. The default is one second.
    ///
    /// A checkpoint writes the whole record. However short `interval` is, the next checkpoint waits
    /// twenty times as long as the last one took, so checkpoints cost at most a twentieth of one
    /// core. Inside a [transaction](crate::CacheDir::transaction), which is all or nothing, there
    /// are none.
    pub fn checkpoint_every(self, interval: Duration) -> PerFile {
        PerFile { checkpoint_every: interval, ..self }
    }

    /// Calls `on_progress`, one call at a time, before the work and after each file that is worked
    /// on. A run with nothing to do makes no call. The hashing before the work is reported to
    /// [`CacheDir::on_progress`](crate::CacheDir::on_progress).
    pub fn on_progress(self, on_progress: impl Fn(Progress) + Send + Sync + 'static) -> PerFile {
        PerFile { on_progress: Some(Arc::new(on_progress)), ..self }
    }
}

impl fmt::Debug for PerFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PerFile")
            .field("store", &self.store)
            .field("style", &self.style)
            .field("rewrites", &self.rewrites)
            .field("subset", &self.is_subset)
            .field("jobs", &self.jobs)
            .finish_non_exhaustive()
    }
}
