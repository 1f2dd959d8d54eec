//! What a task's closure is handed.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::resume::Start;
use super::up_to_date::Check;
use crate::error::Result;
use crate::parallel::threads::lock;
use crate::platform;
use crate::store::CacheDir;
use crate::task::outputs::Owner;
use crate::task::report::{Event, Reason, messages};
use crate::tracked_fs::TrackedFs;

/// The running task, as its closure sees it. Threads that the closure starts can share it.
pub struct Context<'a> {
    pub(super) owner: Owner<'a>,
    pub(super) check: &'a Check,
    pub(super) root: &'a Path,
    pub(super) start: &'a Start,
    pub(super) fs: &'a TrackedFs,
    pub(super) messages: &'a Mutex<Vec<String>>,
}

impl<'a> Context<'a> {
    /// The task's id.
    pub fn id(&self) -> &str {
        self.owner.task.id()
    }

    /// Why the task is running.
    pub fn reason(&self) -> &Reason {
        &self.check.reason
    }

    /// The project's root, as an absolute path.
    pub fn root(&self) -> &Path {
        self.root
    }

    /// Joins `path` to the root, which gives the path to open.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root().join(path)
    }

    /// The files that the task names or that its globs matched: sorted, and relative to the root
    /// where they are under it. These are exactly the files that its key covers.
    ///
    /// The paths are the same in any checkout, so they may go in a value or a message. **To open
    /// one, pass it to [`path`](Context::path)**, since the working directory need not be the root.
    pub fn input_names(&self) -> impl Iterator<Item = &Path> {
        self.check.inputs.snapshot.listed.paths.iter().map(platform::as_path)
    }

    /// The file system, for work that finds its inputs as it goes, as a C compiler finds headers.
    ///
    /// What the work reads through it becomes part of the key, and so does a file that it looks for
    /// and does not find. A relative path is under the root. A path that it writes must be a
    /// declared output or lie in an area. A read outside the root ties the result to this checkout,
    /// unless it is below an [external directory](CacheDir::external_dir).
    ///
    /// ```
    /// use restamp::task::{Status, Task, TaskCache};
    /// # let temp = tempfile::tempdir()?;
    /// # let project = temp.path();
    /// # let cache = TaskCache::new(&restamp::CacheDir::new(project, ".cache")?);
    /// # std::fs::write(project.join("main.txt"), "part.txt")?;
    ///
    /// let expand = |part: &str| {
    ///     std::fs::write(project.join("part.txt"), part)?;
    ///     Task::new("docs/expand").input_file("main.txt").output("out.txt").run(&cache, |task| {
    ///         let included = task.fs().read_to_string("main.txt")?;
    ///         task.fs().write("out.txt", task.fs().read(included)?)
    ///     })
    /// };
    /// assert_eq!(expand("one")?.status(), Status::Ran);
    /// assert_eq!(expand("two")?.status(), Status::Ran);
    /// assert_eq!(expand("one")?.status(), Status::Restored);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn fs(&self) -> &TrackedFs {
        self.fs
    }

    /// Sends a message to the observers now, and again on every hit. If it has an absolute path in
    /// the project, a hit in another checkout shows the path in that checkout.
    pub fn log(&self, message: impl fmt::Display) {
        let text = message.to_string();
        let cache = &self.owner.project.cache;
        cache.emit(&Event::Message { id: self.id(), text: &text, replayed: false });
        lock(self.messages).push(messages::to_stored(&text, cache.dir().root()));
    }

    /// Makes `path`, below an [area](crate::task::Task::output_area), an output, and gives the path
    /// to write to. Its parent is made for you.
    ///
    /// Call it before writing where you can. If a file of the user's is at `path`, it is then moved
    /// to the trash and not overwritten. For a tool that picks its own names, call it afterwards.
    /// That costs a passing copy of the file, which a user may have saved during the run.
    ///
    /// An [incremental](crate::task::Task::incremental) task must name **every output on every
    /// run**, even one that it leaves as it is. An output that it does not name again is deleted.
    ///
    /// # Errors
    /// If `path` is in no area of the task, is reached through a symlink, or is one of its inputs.
    pub fn output(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        self.fs.output(path)
    }

    /// A cache of this task's own, for trackers inside it.
    ///
    /// It starts empty, unless the task is [incremental](crate::task::Task::incremental) and
    /// resumes from its last run. What [tracked work](TrackedFs#nesting) reads joins the task's
    /// key. What another tracker reads does not: declare it, or read it through
    /// [`fs`](Context::fs).
    pub fn cache_dir(&self) -> &CacheDir {
        &self.start.private_cache(&self.owner.project.cache, &self.check.files).0
    }
}

impl fmt::Debug for Context<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("id", &self.id())
            .field("reason", self.reason())
            .finish_non_exhaustive()
    }
}
