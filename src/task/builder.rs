//! The description of a task.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::{Serialize, de::DeserializeOwned};

use super::{CacheLevel, Context, Forecast, Job, Outcome, Site, Spec, TaskCache};
use crate::error::{Error, Result};
use crate::value::{self, ValueError};

/// What a piece of work reads and writes. All of it goes into the task's key.
///
/// Relative paths and globs are relative to the project's root. Building a task does no I/O, and
/// mistakes in it are reported by [`run`](Task::run). See the [module](super) for an example.
#[doc(alias = "cachedTask")]
#[derive(Clone, Debug)]
#[must_use = "call `run`, or add the task to a graph"]
pub struct Task {
    pub(super) id: String,
    pub(super) version: String,
    pub(super) is_versioned_by_executable: bool,
    pub(super) values: Vec<(String, Result<[u8; 32], ValueError>)>,
    pub(super) variables: Vec<String>,
    pub(super) files: Vec<PathBuf>,
    pub(super) globs: Vec<String>,
    pub(super) excluded_globs: Vec<String>,
    pub(super) outputs: Vec<(PathBuf, OutputKind)>,
    pub(super) used: Vec<Outcome>,
    pub(super) level: Option<CacheLevel>,
    pub(super) is_incremental: bool,
    pub(super) is_reproducible: bool,
    pub(super) is_portable: bool,
    pub(super) is_forced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OutputKind {
    Any,
    Dir,
    Area,
}

impl Task {
    /// A task called `id`, which is `module/task`, or a bare name for a task of no module.
    ///
    /// The id is part of the key, and says whose the outputs are: give each task its own.
    pub fn new(id: impl Into<String>) -> Task {
        Task {
            id: id.into(),
            version: String::new(),
            is_versioned_by_executable: false,
            values: Vec::new(),
            variables: Vec::new(),
            files: Vec::new(),
            globs: Vec::new(),
            excluded_globs: Vec::new(),
            outputs: Vec::new(),
            used: Vec::new(),
            level: None,
            is_incremental: false,
            is_reproducible: true,
            is_portable: false,
            is_forced: false,
        }
    }

    /// The id given to [`new`](Task::new).
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Stands for the closure, which cannot be hashed. **Change it whenever the work changes.**
    /// The [`CacheDir::version`](crate::CacheDir::version) counts too.
    pub fn version(mut self, version: impl Display) -> Task {
        self.version = version.to_string();
        self
    }

    /// Adds the hash of the running program to the version, so that every rebuild of it starts
    /// afresh. The program is read once a process.
    pub fn version_by_executable(mut self) -> Task {
        self.is_versioned_by_executable = true;
        self
    }

    /// A value that the work depends on, such as its settings. Only its digest is kept, and `name`
    /// appears in the [`Reason`](super::Reason). An absolute path in it ties the key to one checkout.
    pub fn input(mut self, name: impl Into<String>, value: impl Serialize) -> Task {
        self.values.push((name.into(), value::key_digest(&value)));
        self
    }

    /// An environment variable that the work reads. Unset differs from empty. Only a digest of its
    /// value is ever stored or logged.
    pub fn env(mut self, name: impl Into<String>) -> Task {
        self.variables.push(name.into());
        self
    }

    /// A file that the work reads, or a directory with all that is below it. Name, kind, executable
    /// bit and content count. A link is followed, and being absent is a state like any other.
    pub fn input_file(mut self, path: impl AsRef<Path>) -> Task {
        self.files.push(path.as_ref().to_owned());
        self
    }

    /// The files that match `glob` when the task runs, as in [`Files`](crate::Files). Links to
    /// directories are followed only before the first wildcard.
    pub fn input_glob(mut self, glob: impl AsRef<str>) -> Task {
        self.globs.push(glob.as_ref().to_owned());
        self
    }

    /// Takes the files that match, and those below a directory that matches, out of every
    /// [`input_glob`](Task::input_glob) under the root.
    pub fn exclude_glob(mut self, glob: impl AsRef<str>) -> Task {
        self.excluded_globs.push(glob.as_ref().to_owned());
        self
    }

    /// Makes the key depend on another task's [output hash](Outcome::output_hash), which covers
    /// its value and its files.
    pub fn uses<T>(mut self, outcome: &Outcome<T>) -> Task {
        self.used.push(outcome.with_value(()));
        self
    }

    /// A file, link or directory that the work must create. Its parent is made for you.
    ///
    /// **An output belongs to its task.** It is cleared before a run, and a hit makes it exactly
    /// what it was. Anything in it that no run recorded is moved to the cache's trash, with a warning.
    #[doc(alias = "output_file")]
    pub fn output(self, path: impl AsRef<Path>) -> Task {
        self.writes(path.as_ref(), OutputKind::Any)
    }

    /// As [`output`](Task::output), for a directory that is made for you.
    pub fn output_dir(self, path: impl AsRef<Path>) -> Task {
        self.writes(path.as_ref(), OutputKind::Dir)
    }

    /// A directory in which the closure names its outputs, with [`Context::output`]. It is made for
    /// you, and other files in it are left alone.
    pub fn output_area(self, path: impl AsRef<Path>) -> Task {
        self.writes(path.as_ref(), OutputKind::Area)
    }

    fn writes(mut self, path: &Path, kind: OutputKind) -> Task {
        self.outputs.push((path.to_owned(), kind));
        self
    }

    /// Keeps the outputs and [`Context::cache_dir`] from one run to the next, so that the work can
    /// redo only a part. The result must be what a run from nothing would give.
    ///
    /// Both are cleared all the same unless they are just as one run left them, as after a restore,
    /// a kill or an edit, and on a new version or a force. Trackers see only files, so a task that
    /// has any also starts afresh when a named input, a variable or a used task's value changes.
    ///
    /// In an [area](Task::output_area), an output stays only if each run names it again.
    pub fn incremental(mut self, incremental: bool) -> Task {
        self.is_incremental = incremental;
        self
    }

    /// Whether equal inputs give equal bytes, as is assumed. If not, as with a date in the output,
    /// the key stands for the output hash, so that a rerun spares the tasks that use this one.
    pub fn reproducible(mut self, reproducible: bool) -> Task {
        self.is_reproducible = reproducible;
        self
    }

    /// Whether machines with another operating system or architecture may share its results. Off
    /// by default.
    pub fn portable(mut self, portable: bool) -> Task {
        self.is_portable = portable;
        self
    }

    /// Where its results are kept, in place of the cache's [default](TaskCache::default_level).
    pub fn level(mut self, level: CacheLevel) -> Task {
        self.level = Some(level);
        self
    }

    /// Runs the work whatever is cached, and replaces that with the new result.
    pub fn force(mut self, force: bool) -> Task {
        self.is_forced = force;
        self
    }

    /// Returns the cached result for these inputs, with its files put back, or else runs `work`.
    ///
    /// A failure is never cached, nor is a run whose inputs changed under it. Threads and processes
    /// take turns on one task, and the one that waited gets the hit. With everything in place it
    /// costs one small read, and a stat for each input and output.
    ///
    /// # Errors
    /// The closure's own, or an input or output that cannot be read or replaced. A cache that
    /// cannot be written is only a warning. [`ErrorKind::Task`](crate::ErrorKind::Task) is for:
    /// - an output that is the root, lies outside it, or holds the cache or `.git`;
    /// - inputs that take in the task's own outputs;
    /// - a declared output that the work did not create.
    pub fn run<T, E>(
        &self,
        cache: &TaskCache,
        work: impl FnOnce(&Context) -> Result<T, E>,
    ) -> Result<Outcome<T>, E>
    where
        T: Serialize + DeserializeOwned,
        E: From<Error>,
    {
        let site = Site::new(cache)?;
        let spec = Spec::new(self, &site).inspect_err(|_| cache.report_refusal(&self.id))?;
        let outcome = Job::alone(&site, &spec).run(work);
        // A hit has nothing on its way, and need not wait for what other threads have.
        if outcome.as_ref().is_ok_and(|outcome| !outcome.status().is_hit()) {
            cache.finish_sharing();
        }
        outcome
    }

    /// Tells what [`run`](Task::run) would do, and why. It changes nothing, sends no event and
    /// asks no remote store.
    ///
    /// ```
    /// # use restamp::task::{Reason, Status, Task, TaskCache};
    /// # let temp = tempfile::tempdir()?;
    /// # let cache = TaskCache::new(&restamp::CacheDir::new(temp.path(), ".cache")?);
    /// let forecast = Task::new("app/test").input("filter", "unit").dry_run(&cache)?;
    /// assert_eq!((forecast.status(), forecast.reason()), (Status::Ran, &Reason::NoEarlierRun));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those that `run` would give before the work starts.
    pub fn dry_run(&self, cache: &TaskCache) -> Result<Forecast> {
        let site = Site::new(cache)?;
        Job::alone(&site, &Spec::new(self, &site)?).forecast().map(|(forecast, _)| forecast)
    }
}
