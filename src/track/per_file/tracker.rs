//! The per-file tracker as its users see it.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Serialize, de::DeserializeOwned};

use super::results::FileResults;
use super::run::{PerFileOptions, run};
use super::workers::{Writes, work_on_due};
use crate::error::Result;
use crate::parallel::Progress;
use crate::stamp::Style;
use crate::store::{CacheStore, Kind};
use crate::tracked_fs::TrackedFs;
use crate::value;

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
    options: PerFileOptions,
}

impl PerFile {
    /// Stamps by [`Style::Hash`], has no key, and works on all cores.
    pub fn new(store: &CacheStore) -> PerFile {
        PerFile { options: PerFileOptions::new(store) }
    }

    /// What counts as a change to a file.
    pub fn style(self, style: Style) -> PerFile {
        PerFile { options: PerFileOptions { style, ..self.options } }
    }

    /// Anything else that the results depend on, such as settings and your tool's version. A new
    /// key redoes every file. Each call adds to the key.
    pub fn key(self, key: impl Serialize) -> PerFile {
        PerFile {
            options: PerFileOptions {
                key: self.options.key.and_then(|so_far| value::extend_key(so_far, &key)),
                ..self.options
            },
        }
    }

    /// Whether the closure writes the file that it is given, as a formatter does. Off by default.
    ///
    /// Each file is then stamped right after its own work, so the next run does not count those
    /// writes as a change. An outside edit passes as the work's own only while that very file is
    /// being worked on.
    ///
    /// The result is remembered for the rewritten file. To count what this run rewrote, look only
    /// at the files that the [report](FileResults::report) has as changed.
    ///
    /// This setting is part of the key, so a file that was only checked is not taken to be
    /// rewritten already. A file that is given under two names, as through a symlink, is worked on
    /// under one at a time.
    pub fn rewrites(self, rewrites: bool) -> PerFile {
        PerFile { options: PerFileOptions { rewrites, ..self.options } }
    }

    /// Whether a run is given only some of the files, as by a pre-commit hook. Off by default.
    ///
    /// The other files are then neither examined nor removed, and what is known of them is kept.
    pub fn subset(self, is_subset: bool) -> PerFile {
        PerFile { options: PerFileOptions { is_subset, ..self.options } }
    }

    /// How many files are worked on at once. 0, the default, means one for each core. With 1 the
    /// closure gets the files in the order of the results.
    #[doc(alias = "threads")]
    pub fn jobs(self, jobs: usize) -> PerFile {
        PerFile { options: PerFileOptions { jobs, ..self.options } }
    }

    /// How often a long run stores its progress. The default is one second.
    ///
    /// A checkpoint writes the whole record. However short `interval` is, the next checkpoint waits
    /// twenty times as long as the last one took, so checkpoints cost at most a twentieth of one
    /// core. Inside a [transaction](crate::CacheDir::transaction), which is all or nothing, there
    /// are none.
    pub fn checkpoint_every(self, interval: Duration) -> PerFile {
        PerFile { options: PerFileOptions { checkpoint_every: interval, ..self.options } }
    }

    /// Calls `on_progress`, one call at a time, before the work and after each file that is worked
    /// on. A run with nothing to do makes no call. The hashing before the work is reported to
    /// [`CacheDir::on_progress`](crate::CacheDir::on_progress).
    pub fn on_progress(self, on_progress: impl Fn(Progress) + Send + Sync + 'static) -> PerFile {
        PerFile {
            options: PerFileOptions { on_progress: Some(Arc::new(on_progress)), ..self.options },
        }
    }

    /// Runs `work` on each of `files` that changed, and gives the results of all.
    ///
    /// # Errors
    /// The closure's own errors are **in the results**, each with its file. A file that cannot be
    /// read is given to the closure in every run, and so is one whose result cannot be stored, with
    /// a warning. The call itself fails if the key does not serialise, if the store cannot be
    /// locked, or if there is a change and the store cannot be written.
    pub fn run<O, E>(
        &self,
        files: impl IntoIterator<Item: AsRef<Path>>,
        work: impl Fn(&Path) -> Result<O, E> + Sync,
    ) -> Result<FileResults<O, E>>
    where
        O: Serialize + DeserializeOwned + Send,
        E: Send,
    {
        let writes = if self.options.rewrites { Writes::Possibly } else { Writes::Never };
        run(&self.options, Kind::PerFile, files, |run, locked| {
            work_on_due(run, locked, writes, |index| run.work_on(index, &work))
        })
    }

    /// As [`run`](PerFile::run), for work that reads or writes more than its own file. It does that
    /// through a [`TrackedFs`], and runs again when the file, something else that it read, or one
    /// of its outputs changes.
    ///
    /// The outputs of a file that is no longer given are removed before any work, and those that
    /// the work no longer makes are removed after it. With no change it costs one stat for each
    /// distinct path, however many files read it.
    ///
    /// Files are worked on in no fixed order. So if the work on one reads what the work on another
    /// writes, it may see the old content, and is put right only in the next run. Give such steps a
    /// store each, and run them in turn.
    ///
    /// ```
    /// # let temp = tempfile::tempdir()?;
    /// # let project = temp.path();
    /// # let cache = restamp::CacheDir::new(project, ".cache")?;
    /// use restamp::{Files, PerFile};
    /// use std::io;
    ///
    /// std::fs::write(project.join("frame.txt"), "<p>{}</p>")?;
    /// std::fs::write(project.join("a.md"), "hello")?;
    /// let build = || {
    ///     let pages = Files::new(project).include("*.md").find()?;
    ///     PerFile::new(&cache.store("site")).run_tracked(&pages, |page, fs| -> io::Result<_> {
    ///         let frame = fs.read_to_string(project.join("frame.txt"))?;
    ///         fs.write(page.with_extension("html"), frame.replace("{}", &fs.read_to_string(page)?))
    ///     })
    /// };
    /// assert_eq!((build()?.ran(), build()?.ran()), (1, 0));
    ///
    /// std::fs::remove_file(project.join("a.md"))?;
    /// build()?.into_values()?;
    /// assert!(!project.join("a.html").exists());
    /// # Ok::<(), io::Error>(())
    /// ```
    ///
    /// # Errors
    /// As `run`. It also fails if a former output cannot be removed, and with
    /// [`ErrorKind::Conflict`](crate::ErrorKind::Conflict) if two files have the same output.
    pub fn run_tracked<O, E>(
        &self,
        files: impl IntoIterator<Item: AsRef<Path>>,
        work: impl Fn(&Path, &TrackedFs) -> Result<O, E> + Sync,
    ) -> Result<FileResults<O, E>>
    where
        O: Serialize + DeserializeOwned + Send,
        E: Send,
    {
        run(&self.options, Kind::TrackedPerFile, files, |run, locked| {
            work_on_due(run, locked, Writes::Possibly, |index| run.track_work_on(index, &work))
        })
    }
}

impl fmt::Debug for PerFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PerFile")
            .field("store", &self.options.store)
            .field("style", &self.options.style)
            .field("rewrites", &self.options.rewrites)
            .field("subset", &self.options.is_subset)
            .field("jobs", &self.options.jobs)
            .finish_non_exhaustive()
    }
}
