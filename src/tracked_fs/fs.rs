//! The type through which the work reads and writes.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use super::cause::RerunCause;
use super::depfile;
use super::reads::{QueryKind, ReadLog};
use super::writes::OutputWriter;
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::find::{FileSet, Files};
use crate::platform;

/// The file system, for work that tracks itself.
///
/// Write `fs.read(..)` where you would write `std::fs::read(..)`, and restamp learns the work's
/// inputs and outputs. It skips the work while they are as they were, makes a lost output again,
/// and removes one that is no longer made. Get one from [`tracked`](crate::tracked) or
/// [`PerFile::run_tracked`](crate::PerFile::run_tracked), or in a task from
/// [`Context::fs`](crate::task::Context::fs). The first two have examples. Threads that the work
/// starts can share it.
///
/// # Paths
/// In a task, a relative path is under the root.
/// In a tracker it means what it does to [`File::open`](std::fs::File::open), so work that uses one
/// runs again from another working directory. Work that uses a path outside the root runs again
/// when the project moves, and the outputs that it had there are left alone. A read below an
/// [external directory](crate::CacheDir::external_dir) does not have that effect.
///
/// An I/O error keeps its [`ErrorKind`](io::ErrorKind), and its message names the path.
///
/// # Nesting
/// Say the work calls [`tracked`](crate::tracked), [`run_tracked`](crate::PerFile::run_tracked) or
/// [`Task::run`](crate::task::Task::run) on its own thread. What that inner work read then counts
/// for the outer work too, even if the inner work was skipped. If it failed, the outer work runs
/// again next time. Other trackers and a graph pass nothing on.
pub struct TrackedFs {
    reads: Arc<ReadLog>,
    writer: Arc<dyn OutputWriter>,
    cause: RerunCause,
}

impl TrackedFs {
    pub(crate) fn new(
        reads: ReadLog,
        writer: Arc<dyn OutputWriter>,
        cause: RerunCause,
    ) -> TrackedFs {
        TrackedFs { reads: Arc::new(reads), writer, cause }
    }

    pub(crate) fn reads(&self) -> &ReadLog {
        &self.reads
    }

    /// Calls `work`. Tracked work that it starts on this thread passes its reads on to this one.
    pub(crate) fn enclose<T>(&self, work: impl FnOnce() -> T) -> T {
        self.reads.enclose(work)
    }

    /// Why the work is running.
    pub fn cause(&self) -> &RerunCause {
        &self.cause
    }

    /// Reads a file, and records the hash of exactly the bytes that it returns.
    ///
    /// # Errors
    /// As [`std::fs::read`], and for a FIFO. If the file is absent, that is recorded, so the work
    /// runs again when it appears. If it cannot be read, the work runs again next time.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        let path = path.as_ref();
        Ok(self.reads.read(&self.reads.locate(path)?).cannot("read", path)?)
    }

    /// As [`read`](TrackedFs::read), for text.
    ///
    /// # Errors
    /// As `read`, and [`InvalidData`](io::ErrorKind::InvalidData) if the file is not UTF-8.
    pub fn read_to_string(&self, path: impl AsRef<Path>) -> io::Result<String> {
        let text = String::from_utf8(self.read(&path)?);
        let text = text.map_err(|cause| io::Error::new(io::ErrorKind::InvalidData, cause));
        Ok(text.cannot("read", path.as_ref())?)
    }

    /// Whether `path` leads to anything. Only that answer is recorded, so an edit of the file does
    /// not make the work run again.
    pub fn exists(&self, path: impl AsRef<Path>) -> bool {
        self.reads.look_up(QueryKind::Exists, path.as_ref())
    }

    /// Whether `path` leads to a plain file. As with [`exists`](TrackedFs::exists), only that answer
    /// is recorded.
    pub fn is_file(&self, path: impl AsRef<Path>) -> bool {
        self.reads.look_up(QueryKind::IsFile, path.as_ref())
    }

    /// Whether `path` leads to a directory. Only that answer is recorded, and not what is in it.
    pub fn is_dir(&self, path: impl AsRef<Path>) -> bool {
        self.reads.look_up(QueryKind::IsDir, path.as_ref())
    }

    /// Finds a program as [`Command`](std::process::Command) would, and gives its absolute path.
    ///
    /// The work runs again when that name leads to other content: after an upgrade, say, or when
    /// another program comes earlier on `PATH`. Where the program is does not count, so machines
    /// with the same compiler share a result. Keep the path out of that result.
    ///
    /// A name with a slash is not looked up on `PATH`. It is a [path](TrackedFs#paths) like any
    /// other. On Windows the extensions in `PATHEXT` are tried, so `npm` finds `npm.cmd`.
    ///
    /// Only this one file counts, and not its libraries or the programs that it starts. For a
    /// wrapper such as rustup's `rustc`, also put what `rustc -V` prints in the key.
    ///
    /// ```no_run
    /// # let store = restamp::CacheDir::new(".", ".cache")?.store("version");
    /// let version = restamp::tracked(&store, (), |fs| {
    ///     std::process::Command::new(fs.program("cc")?).arg("--version").output().map(|it| it.stdout)
    /// })?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`NotFound`](io::ErrorKind::NotFound), or [`PermissionDenied`](io::ErrorKind::PermissionDenied)
    /// if what has that name is not executable. That is recorded, so the work runs again when the
    /// program appears.
    #[doc(alias = "which")]
    pub fn program(&self, name: impl AsRef<OsStr>) -> io::Result<PathBuf> {
        let name = Path::new(&name);
        Ok(self.reads.program(name).cannot("find the program", name)?)
    }

    /// Finds files, and records their names. Their content counts only if the work reads them.
    ///
    /// # Errors
    /// As [`Files::find`]. If the directory to search is absent, the work runs again when it
    /// appears.
    pub fn find(&self, files: &Files) -> Result<FileSet> {
        self.reads.find(files)
    }

    /// Reads an environment variable. Only a digest of its value is stored.
    pub fn env(&self, name: &str) -> Option<OsString> {
        self.reads.variable(name)
    }

    /// Writes a file in one step, and makes its parent directories. A file that already holds these
    /// bytes is left untouched, so that Cargo, make and dev servers see no change.
    ///
    /// The file becomes an *output* of this work, and is removed once the work no longer makes it.
    /// If it replaces a file that the work did not leave there, the trash keeps that for a week.
    /// If another program then changes or removes it for the work, first give its path to
    /// [`output`](TrackedFs::output). Otherwise that counts as an edit, and the work runs again.
    ///
    /// A formatter writes the file that it was given. Such a file is *rewritten*: it is never
    /// removed, and the next run does not count the write as a change. The same holds for a user's
    /// file that the work read first, and for one that it writes through a user's symlink. The file
    /// keeps its mode, its owner and its hard links, but not its extended attributes. An output
    /// becomes a user's file if someone edits it, and the work reads it and then writes anything
    /// but its earlier content.
    ///
    /// # Errors
    /// As [`std::fs::write`], or if the path cannot be noted in the store's journal.
    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
        let target = self.reads.locate(path.as_ref())?;
        Ok(self.writer.write(&target, contents.as_ref(), &self.reads)?)
    }

    /// Records that another program or library reads `path`, or looks for it. Call it before or
    /// after that happens. A directory stands for everything below it, so one that holds an output
    /// makes the work run every time. There, [`find`](TrackedFs::find) the files and name each.
    ///
    /// The file is stamped when the work ends. If it may have changed since the run began, or a
    /// symlink or directory on the way to it may have, the result is returned and the work runs
    /// again next time. That is judged by the clock of the cache's file system, so it can miss an
    /// edit on a network drive whose clock is behind.
    pub fn input(&self, path: impl AsRef<Path>) {
        self.reads.input(path.as_ref());
    }

    /// Calls [`input`](TrackedFs::input) for each prerequisite in a depfile, as gcc and clang write
    /// with `-MD`, and rustc with `--emit=dep-info`. The variables that rustc lists count too.
    ///
    /// Relative names in it mean what they do to `input`. If a prerequisite does not exist, as when
    /// a name has a space that is not escaped, the work runs again next time, with a warning. A C++
    /// module that the source imports counts by its file in `gcm.cache`. The depfile itself is not
    /// an input: give its path to [`output`](TrackedFs::output).
    ///
    /// Call it even if the compiler failed, so that a watch hears the edit that mends the build.
    ///
    /// # Errors
    /// If the depfile cannot be read, is malformed, or has no rule. For the last two, the message
    /// gives the line.
    pub fn depfile(&self, path: impl AsRef<Path>) -> Result<()> {
        self.depfile_in("", path)
    }

    /// As [`depfile`](TrackedFs::depfile), for a compiler that ran in `dir`. The relative names in
    /// the depfile are under `dir`, and `path` itself is not.
    ///
    /// # Errors
    /// As `depfile`.
    pub fn depfile_in(&self, dir: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<()> {
        const ACTION: &str = "read the depfile";
        let path = path.as_ref();
        let listed = platform::read_plain_file(&self.reads.locate(path)?.absolute)
            .cannot(ACTION, path)
            .and_then(|text| {
                depfile::parse(&text)
                    .map_err(|cause| Error::at(ErrorKind::Depfile, ACTION, path, cause))
            })
            // Work that ignores this error has inputs that nobody knows.
            .inspect_err(|_| self.reads.distrust(path))?;
        let required = listed.prerequisites.iter().map(|name| (name, true));
        for (name, is_required) in required.chain(listed.optional.iter().map(|it| (it, false))) {
            let name = dir.as_ref().join(platform::as_path(name));
            if self.reads.locate(&name).is_ok_and(|target| target.absolute.exists()) {
                self.input(name);
            } else if is_required {
                // The compiler read a file that is not there, so its name was misunderstood.
                tracing::warn!(name = %name.display(), "a depfile lists {}", depfile::ABSENT);
                self.reads.distrust(&name);
            }
        }
        listed.variables.iter().for_each(|name| drop(self.env(name)));
        Ok(())
    }

    /// Keeps a directive for Cargo, such as `cargo::rustc-link-lib=z`. You may leave out `cargo::`.
    ///
    /// Work that is skipped prints nothing, so a build script must not print its directives from
    /// inside the work. Give them to this, and print [`cargo_directives`](crate::cargo_directives)
    /// afterwards, as in its example. It has them in the same order whether the work ran or not.
    ///
    /// # Errors
    /// If it is not one line of the form `KEY=VALUE`, or if the work is a task's.
    pub fn cargo(&self, directive: &str) -> Result<()> {
        let prefix = if directive.starts_with("cargo:") { "" } else { "cargo::" };
        let problem = if directive.contains(['\n', '\r']) || !directive.contains('=') {
            "it must be one line of the form KEY=VALUE"
        } else if !self.reads.directive(format!("{prefix}{directive}").as_bytes()) {
            "a task must return it in its value"
        } else {
            return Ok(());
        };
        let message = format_args!("cannot keep the directive {directive:?}: {problem}");
        Err(Error::new(ErrorKind::Misuse, message))
    }

    /// Records that another program or library is about to write `path`, makes its parent
    /// directories, and gives the path to write to. [`write`](TrackedFs::write) says what becomes
    /// of the file.
    ///
    /// The file from an earlier run is removed first, so a program that adds to what it finds, as
    /// `ar` does, starts afresh. If someone had edited it, it goes to the trash. To keep it for the
    /// program, read it or give it to [`input`](TrackedFs::input) before this call.
    ///
    /// `path` may be a directory or a symlink. What an earlier run left there is then removed
    /// first, and each file that appears below a directory during the work becomes an output,
    /// whoever made it. So two sources cannot share such a directory. Any other file that was there
    /// stays a user's, even if the program writes it.
    ///
    /// If the process is killed during the work, nothing proves whose file is at `path`. If a later
    /// run must remove that file, it moves it to the trash in the cache directory.
    ///
    /// # Errors
    /// If a directory cannot be made, or the path cannot be noted in the store's journal.
    pub fn output(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let target = self.reads.locate(path.as_ref())?;
        self.writer.announce(&target, &self.reads)
    }
}

impl fmt::Debug for TrackedFs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TrackedFs").field("cause", &self.cause).finish_non_exhaustive()
    }
}
