//! The builder in which the user declares a task.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::cache::CacheLevel;
use crate::find;
use crate::task::report::Outcome;
use crate::value::{self, ValueError};

/// What a piece of work reads and writes. All of it goes into the task's key.
///
/// Relative paths and globs are relative to the project's root. Building a task does no I/O, and
/// mistakes in it are reported by [`run`](Task::run). See the [module](crate::task) for an example.
#[doc(alias = "cachedTask", alias = "action", alias = "rule")]
#[derive(Clone, Debug)]
#[must_use = "call `run`, or add the task to a graph"]
pub struct Task {
    pub(crate) id: String,
    pub(super) version: String,
    pub(super) is_versioned_by_executable: bool,
    pub(super) values: Vec<(String, Result<[u8; 32], ValueError>)>,
    pub(super) variables: Vec<String>,
    pub(super) files: Vec<PathBuf>,
    pub(super) globs: Vec<String>,
    pub(super) excluded_globs: Vec<String>,
    pub(super) outputs: Vec<(PathBuf, OutputKind)>,
    pub(crate) dependencies: Vec<Outcome>,
    pub(super) level: Option<CacheLevel>,
    pub(crate) is_incremental: bool,
    pub(crate) is_reproducible: bool,
    pub(super) is_portable: bool,
    pub(crate) is_forced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OutputKind {
    /// A file, symlink or directory that the work creates.
    Any,
    /// A directory that is created before the work.
    Dir,
    Area,
}

impl Task {
    /// A task called `id`, which is `module/task`, or a bare name for a task of no module.
    ///
    /// The id is part of the key, and outputs belong to an id, so give each task its own.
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
            dependencies: Vec::new(),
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

    /// The version of the work. A closure cannot be hashed, so **change the version whenever the
    /// work changes.** The [`CacheDir::version`](crate::CacheDir::version) is in the key too.
    pub fn version(mut self, version: impl Display) -> Task {
        self.version = version.to_string();
        self
    }

    /// Adds the hash of the running program to the version, so that the task runs again after every
    /// rebuild of that program. Each process reads its executable only once.
    pub fn version_by_executable(mut self) -> Task {
        self.is_versioned_by_executable = true;
        self
    }

    /// A value that the work depends on, such as its settings. Only its digest is kept, and `name`
    /// appears in the [`Reason`](crate::task::Reason). An absolute path in it ties the key to one
    /// checkout.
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

    /// A file that the work reads, or a directory with all that is below it. Each file's path,
    /// kind, executable bit and content are in the key. The file may be absent, and then its
    /// appearing is a change.
    ///
    /// A symlink is followed, except one below a directory that leads to another directory. That
    /// counts by its target's name alone: to enter it, use [`input_glob`](Task::input_glob).
    pub fn input_file(mut self, path: impl AsRef<Path>) -> Task {
        push_lean(&mut self.files, path.as_ref().to_owned());
        self
    }

    /// The files that match `glob` when the task runs, as in [`Files`](crate::Files). Symlinks to
    /// directories are followed, and a cycle of them is borne. But `app/**` does not follow one
    /// that leads above `app`, as a symlink to the root does. A glob that matches nothing gives a
    /// warning whenever the task is not up to date.
    pub fn input_glob(mut self, glob: impl AsRef<str>) -> Task {
        self.globs.push(find::with_slashes(glob.as_ref()));
        self
    }

    /// Excludes the files that match `glob`, and those below a directory that matches, from every
    /// [`input_glob`](Task::input_glob) and every named directory. A path that is given to
    /// [`input_file`](Task::input_file) stays an input even if it matches, and so does all that is
    /// below it.
    ///
    /// For an input outside the root, such as `../lib/**`, write `../lib/tmp` or `**/tmp`. The
    /// second is matched against what is below `../lib`.
    pub fn exclude_glob(mut self, glob: impl AsRef<str>) -> Task {
        self.excluded_globs.push(find::with_slashes(glob.as_ref()));
        self
    }

    /// Makes the key depend on another task's [output hash](Outcome::output_hash), which covers
    /// its value and its files.
    ///
    /// A symlink among those files counts only by the path that it holds. If this task reads
    /// through the symlink, also declare it with [`input_file`](Task::input_file).
    #[doc(alias = "depends_on", alias = "dependency")]
    pub fn uses<T>(mut self, outcome: &Outcome<T>) -> Task {
        self.dependencies.push(outcome.with_value(()));
        self
    }

    /// A file, symlink or directory that the work must create. Its parent is created for you.
    ///
    /// **An output belongs to its task.** It is cleared before the work runs, and a hit restores it
    /// exactly. A file in it that no run recorded is moved to the cache's trash, with a warning. If
    /// the work leaves a symlink with an absolute target in the project, restamp makes that target
    /// relative, so that the result holds in any checkout.
    ///
    /// A restore sets the executable bit, and keeps private what the work made private, as with
    /// mode 0600. The other permission bits follow the umask, and the files' times are those of the
    /// restore. If the cache cannot be written, the trash is in the root.
    ///
    /// If the task stops declaring an output, its next run deletes the files there that are as the
    /// task left them. Such a file stays if another task now makes it, if a task names it as an
    /// input, or if it matches the inputs of a task that does not run after this one.
    ///
    /// Say the output is `out/a`, and `out` is a file. restamp deletes `out` if it is just as some
    /// task left it, and otherwise refuses to run this task.
    #[doc(alias = "output_file")]
    pub fn output(self, path: impl AsRef<Path>) -> Task {
        self.writes(path.as_ref(), OutputKind::Any)
    }

    /// As [`output`](Task::output), for a directory that is made for you.
    ///
    /// It is emptied and never replaced, so it may be a mounted volume. If it is a symlink that the
    /// work did not make, the task is refused.
    pub fn output_dir(self, path: impl AsRef<Path>) -> Task {
        self.writes(path.as_ref(), OutputKind::Dir)
    }

    /// A directory in which the closure names its outputs, with
    /// [`Context::output`](crate::task::Context::output). It is made for you, and other files in it
    /// are left alone.
    pub fn output_area(self, path: impl AsRef<Path>) -> Task {
        self.writes(path.as_ref(), OutputKind::Area)
    }

    fn writes(mut self, path: &Path, kind: OutputKind) -> Task {
        push_lean(&mut self.outputs, (path.to_owned(), kind));
        self
    }

    /// Keeps the outputs and [`Context::cache_dir`](crate::task::Context::cache_dir) from one run
    /// to the next, so that the work can redo only a part. The result must be what a run from
    /// nothing would give.
    ///
    /// The task resumes only if both are exactly as one run left them. It restarts from scratch
    /// after a restore, a kill or an edit of an output, and when it has a new version or is forced.
    /// If it keeps trackers in its private cache, it also restarts when a named input, an
    /// environment variable or a dependency's value changes. A file tracker would not notice those.
    ///
    /// In an [area](Task::output_area), an output stays only if each run names it again.
    ///
    /// The task can resume after a failed run, with two exceptions. One is a run that wrote a file
    /// in an area without naming it. The other is a run whose result restamp refused, as when a
    /// declared output was missing.
    pub fn incremental(mut self, incremental: bool) -> Task {
        self.is_incremental = incremental;
        self
    }

    /// Whether equal inputs give equal outputs, which is the default.
    ///
    /// If the output differs on every run, like an archive with a timestamp, set this to `false`.
    /// Dependent tasks then use this task's key in place of its output hash, so they do not run
    /// again merely because this task did.
    pub fn reproducible(mut self, reproducible: bool) -> Task {
        self.is_reproducible = reproducible;
        self
    }

    /// Whether machines with another operating system or architecture may share this task's
    /// results. Off by default.
    pub fn portable(mut self, portable: bool) -> Task {
        self.is_portable = portable;
        self
    }

    /// Where its results are kept, in place of the cache's
    /// [default](super::TaskCache::default_level).
    pub fn level(mut self, level: CacheLevel) -> Task {
        self.level = Some(level);
        self
    }

    /// Runs the work even if a result is cached, and replaces that result with the new one.
    pub fn force(mut self, force: bool) -> Task {
        self.is_forced = force;
        self
    }
}

/// Most lists of a task have one item, and `push` would make room for four. In a large graph that
/// memory costs more to touch than the tasks do to check.
pub fn push_lean<T>(list: &mut Vec<T>, item: T) {
    if list.is_empty() {
        list.reserve_exact(1);
    }
    list.push(item);
}

/// Splits a task's id into its module, which may be empty, and its name.
pub fn split_id(id: &str) -> (&str, &str) {
    id.rsplit_once('/').unwrap_or(("", id))
}
