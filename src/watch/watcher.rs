//! `Watcher`, in which a caller says what to watch and then waits for a change.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::change_source::ChangeSource;
use super::interest::{Interest, Interests};
use super::reads::{LastReads, WatchedReads};
use crate::changes::PathNormalizer;
use crate::error::{Error, IoContext, Result};
use crate::find::Files;
use crate::parallel::Cancel;
use crate::store::CacheStore;

/// Waits for files to change. It needs the feature `watch`.
///
/// The first [`wait`](Watcher::wait) starts watching and returns at once, so one loop does the
/// first run and all the others. A save during the work ends the next wait at once. Reads,
/// restamp's own files and empty directories are no change. Leave your outputs out of the set.
///
/// ```
/// use restamp::{CacheDir, Cancel, Files, Style, Watcher, diff_inputs};
/// use std::io;
/// # let temp = tempfile::tempdir()?;
/// # let project = temp.path();
///
/// let cache = CacheDir::new(project, ".cache")?;
/// let cancel = Cancel::new();
/// let sources = Files::new(project).include("**/*.md");
/// let mut watcher = Watcher::new().files(&sources).cancel_on(&cancel);
/// while watcher.wait()? {
///     diff_inputs(&cache.store("docs"), Style::Hash, &sources.find()?, |report| -> io::Result<_> {
///         println!("{report}");
///         # if report.checked().is_empty() { std::fs::write(project.join("a.md"), "")? } else { cancel.cancel() }
///         Ok(())
///     })?;
/// }
/// # Ok::<(), io::Error>(())
/// ```
///
/// It uses one of the system's watches for each directory that it enters, and no CPU while idle. If
/// the watches run out, it warns through `tracing`, naming the limit, and polls twice a second.
///
/// If a watched symlink, or a directory on the way to its target, is replaced, that is a change,
/// and the watcher follows the symlink to its new target. If the system drops events, the watcher
/// counts everything that it watches as changed.
#[derive(Default)]
#[must_use = "call `wait`"]
pub struct Watcher {
    own: OwnInterests,
    /// The first bad glob or path, which `wait` reports.
    error: Option<Error>,
    cancel: Option<Cancel>,
    source: ChangeSource,
    /// Whether the interests are covered, and the caller has been told to do its first run.
    is_started: bool,
    /// Whether the caller has yet to hear of `changed`.
    is_pending: bool,
    changed: Vec<PathBuf>,
}

impl Watcher {
    /// A watcher of nothing yet.
    pub fn new() -> Watcher {
        Watcher::default()
    }

    /// Also watches the files that `files` finds, now or later.
    pub fn files(self, files: &Files) -> Watcher {
        self.with(files.matcher())
    }

    /// Also watches a file, or all that is below a directory. It need not exist yet.
    pub fn path(self, path: impl AsRef<Path>) -> Watcher {
        let path = path.as_ref();
        self.with(std::path::absolute(path).cannot("watch", path))
    }

    /// Also watches what the [tracked work](crate::TrackedFs) in `store` last read, looked for or
    /// was given, even if it failed. Each wait reads the store again, so call `wait` outside the work.
    ///
    /// The store cannot know of a source that is yet to come, so pass your search for sources to
    /// [`files`](Watcher::files) too.
    ///
    /// ```
    /// # let temp = tempfile::tempdir()?;
    /// # let (project, cancel) = (temp.path(), restamp::Cancel::new());
    /// let store = restamp::CacheDir::new(project, ".cache")?.store("greet");
    /// let mut watcher = restamp::Watcher::new().store(&store).cancel_on(&cancel);
    /// while watcher.wait()? {
    ///     match restamp::tracked(&store, (), |fs| fs.read_to_string(project.join("name.txt"))) {
    ///         Ok(name) => println!("hello, {name}"),
    ///         Err(error) => eprintln!("{error}"),
    ///     }
    ///     # cancel.cancel();
    /// }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn store(mut self, store: &CacheStore) -> Watcher {
        match PathNormalizer::of(store) {
            Ok(it) => self.own.stores.push((store.clone(), WatchedReads::new(&it.path_of(b".")))),
            Err(error) => drop(self.error.get_or_insert(error)),
        }
        Watcher { is_started: false, ..self }
    }

    fn with(mut self, interest: Result<impl Interest + Send + 'static>) -> Watcher {
        match interest {
            Ok(interest) => self.own.given.push(Box::new(interest)),
            Err(error) => drop(self.error.get_or_insert(error)),
        }
        Watcher { is_started: false, ..self }
    }

    /// How long things must be quiet before a wait ends, so that a save in several steps is one
    /// change. It is 20 ms unless set.
    pub fn debounce(mut self, quiet: Duration) -> Watcher {
        self.source.debounce = Some(quiet);
        self
    }

    /// Stats every file at this interval, in place of using the system's events. Events miss writes
    /// by other machines, and writes through a memory mapping or through a hard link elsewhere.
    pub fn poll_every(mut self, interval: Duration) -> Watcher {
        self.source.poll_every(interval);
        Watcher { is_started: false, ..self }
    }

    /// Ends the wait, and every later one, once `cancel` is switched.
    pub fn cancel_on(self, cancel: &Cancel) -> Watcher {
        Watcher { cancel: Some(cancel.clone()), ..self }
    }

    /// Returns `true` when there is work to do: at once the first time, and then after each change.
    /// It returns `false` once cancelled.
    ///
    /// If the work rewrites a watched file with the same content every time, it does not wake
    /// itself for ever. After three such rounds there is a warning, and the wait continues.
    ///
    /// # Errors
    /// If a glob or a path that it was given is bad, or a store cannot be locked.
    pub fn wait(&mut self) -> Result<bool> {
        self.wait_also_for(None, None)
    }

    /// The absolute paths that ended the last wait. Anything below a directory among them may have
    /// changed. After the first wait, and after the system has lost events, they are all the
    /// watched files and directories as you gave them.
    pub fn changed(&self) -> &[PathBuf] {
        &self.changed
    }

    pub(crate) fn wait_also_for(
        &mut self,
        extra: Option<&dyn Interest>,
        cancel: Option<&Cancel>,
    ) -> Result<bool> {
        self.check()?;
        self.follow_stores(extra)?;
        let cancels: Vec<_> = self.cancel.iter().chain(cancel).collect();
        cancels.iter().for_each(|cancel| cancel.wake(self.source.queue.clone()));
        let is_cancelled = || cancels.iter().any(|cancel| cancel.is_cancelled());
        let interests = self.own.and(extra);
        if is_cancelled() {
            return Ok(false);
        }
        if !std::mem::replace(&mut self.is_started, true) {
            self.source.cover(&interests);
            self.changed = interests.places();
        } else if !std::mem::take(&mut self.is_pending) {
            self.changed = self.source.next(&interests, &is_cancelled);
        }
        Ok(!is_cancelled())
    }

    /// Starts to watch what the work of each store has come to read. If such a file was saved before
    /// its watch began, the next wait ends at once.
    fn follow_stores(&mut self, extra: Option<&dyn Interest>) -> Result<()> {
        let mut grown = Vec::new();
        for (store, reads) in &mut self.own.stores {
            grown.extend(LastReads::of(store)?.filter(|last| reads.update(last.trace.iter())));
        }
        if self.is_started && !grown.is_empty() {
            let mut changed = self.source.cover(&self.own.and(extra));
            // Polling takes each file that is new to the watch for a change.
            let is_new = |path: &PathBuf| self.own.stores.iter().any(|(_, it)| it.matches(path));
            let is_given = |path: &PathBuf| self.own.given.iter().any(|it| it.matches(path));
            changed.retain(|path| is_given(path) || !is_new(path));
            changed.extend(grown.iter().flat_map(LastReads::changed));
            if !changed.is_empty() {
                (self.changed, self.is_pending) = (changed, true);
            }
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        self.error.as_ref().map_or(Ok(()), |error| Err(error.duplicate()))
    }

    /// Also watches `extra`. The caller must have dealt with every change so far, since those are
    /// dropped.
    pub(crate) fn begin_covering(&mut self, extra: &dyn Interest) -> Result<()> {
        self.check()?;
        self.is_pending = false;
        self.cover_also(Some(extra));
        Ok(())
    }

    /// Whether the watcher is cancelled, or one of its own files has changed.
    pub(crate) fn is_ending(&self) -> bool {
        self.is_pending || self.cancel.as_ref().is_some_and(Cancel::is_cancelled)
    }

    /// Watches the watcher's own interests and `extra`. The caller does a first run for `extra`
    /// anyway, so only changes to the watcher's own files are kept for the next wait. Gives the
    /// changes that no wait for `extra` will report, which under polling include each new file.
    pub(crate) fn cover_also(&mut self, extra: Option<&dyn Interest>) -> &[PathBuf] {
        let seen = self.source.cover(&self.own.and(extra));
        self.is_started = true;
        if !self.is_pending {
            self.changed = seen;
            self.keep_own_for_next_wait();
        }
        &self.changed
    }

    /// Returns whether one of the watcher's own files has changed. If so, the next wait reports it
    /// at once.
    pub(crate) fn keep_own_for_next_wait(&mut self) -> bool {
        let own = self.own.and(None);
        let places = own.places();
        let is_own = |path: &PathBuf| {
            own.matches(path)
                || own.enters(path)
                || places.iter().any(|place| place.starts_with(path))
        };
        self.is_pending |= self.changed.iter().any(is_own);
        self.is_pending
    }

    pub(crate) fn take_fallback(&mut self) -> Option<Error> {
        self.source.fallback.take()
    }
}

/// What the caller gave to a watcher.
#[derive(Default)]
struct OwnInterests {
    given: Vec<Box<dyn Interest + Send>>,
    stores: Vec<(CacheStore, WatchedReads)>,
}

impl OwnInterests {
    fn and<'a>(&'a self, extra: Option<&'a dyn Interest>) -> Interests<'a> {
        let given = self.given.iter().map(|interest| &**interest as &dyn Interest);
        let read = self.stores.iter().map(|(_, reads)| reads as _);
        Interests(given.chain(read).chain(extra).collect())
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = self.own.and(None).places();
        f.debug_struct("Watcher").field("places", &places).finish_non_exhaustive()
    }
}
