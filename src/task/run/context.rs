//! What a task's closure is handed.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::resume::Start;
use super::up_to_date::Check;
use super::work_fs::WorkFs;
use crate::error::{IoContext, Result};
use crate::parallel::threads::lock;
use crate::platform;
use crate::stamp::ByteList;
use crate::store::{CacheDir, disk};
use crate::task::outputs::{Areas, Owner};
use crate::task::paths;
use crate::task::report::{Event, Reason};
use crate::tracked_fs::TrackedFs;

/// The running task, as its closure sees it. Threads that the closure starts can share it.
pub struct Context<'a> {
    owner: Owner<'a>,
    root: &'a Path,
    reason: &'a Reason,
    cache_dir: &'a CacheDir,
    input_paths: &'a ByteList,
    work_fs: &'a WorkFs,
    messages: Mutex<Vec<String>>,
    /// `None` for a task with no area.
    areas: Option<Box<dyn SharedAreas + 'a>>,
}

/// A `Mutex<Areas<'a>>` behind a trait object. As a plain field it would make `Context` invariant
/// in `'a`, and a graph could not lend it to the closure for a shorter lifetime.
trait SharedAreas: Sync {
    fn name(&self, path: Vec<u8>) -> Result<()>;
    fn is_foreign(&self, path: &[u8]) -> bool;
    fn named(&self) -> ByteList;
    fn has_unnamed_writes(&self, kept: &ByteList) -> bool;
}

impl SharedAreas for Mutex<Areas<'_>> {
    fn name(&self, path: Vec<u8>) -> Result<()> {
        lock(self).name(path)
    }

    fn is_foreign(&self, path: &[u8]) -> bool {
        lock(self).is_foreign(path)
    }

    fn named(&self) -> ByteList {
        lock(self).named()
    }

    fn has_unnamed_writes(&self, kept: &ByteList) -> bool {
        lock(self).has_unnamed_writes(kept)
    }
}

impl<'a> Context<'a> {
    pub(super) fn new(
        owner: Owner<'a>,
        check: &'a Check,
        start: &'a Start,
        work_fs: &'a WorkFs,
    ) -> Result<Context<'a>> {
        let areas = (!owner.task.areas.is_empty()).then(|| {
            Areas::scan(owner, &start.kept.listed.paths, &check.inputs, check.files.journal())
        });
        Ok(Context {
            owner,
            root: owner.project.root_for_work(),
            reason: &check.reason,
            cache_dir: &start.private_cache,
            input_paths: &check.inputs.listed.paths,
            work_fs,
            messages: Mutex::default(),
            areas: areas.transpose()?.map(|areas| Box::new(Mutex::new(areas)) as _),
        })
    }

    pub(super) fn name_in_area(&self, path: Vec<u8>) -> Result<()> {
        let Owner { project, task, .. } = self.owner;
        let areas = self.areas.as_ref().ok_or_else(|| task.in_no_area(&path))?;
        // A read of an output is left out of the key, so a user's file must not become one.
        if areas.is_foreign(&path) && self.work_fs.has_read(&path) {
            return Err(task.reads_own_output(&path));
        }
        self.work_fs.before_write(&project.absolute(&path));
        areas.name(path)
    }

    pub(super) fn has_unnamed_writes(&self, kept: &ByteList) -> bool {
        self.areas.as_ref().is_some_and(|areas| areas.has_unnamed_writes(kept))
    }

    /// The messages, and the outputs that the closure named.
    pub(super) fn finish(self) -> (Vec<String>, ByteList) {
        let named = self.areas.as_ref().map(|areas| areas.named());
        (std::mem::take(&mut lock(&self.messages)), named.unwrap_or_default())
    }

    /// The task's id.
    pub fn id(&self) -> &str {
        self.owner.task.id()
    }

    /// Why the task is running.
    pub fn reason(&self) -> &Reason {
        self.reason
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
        self.input_paths.iter().map(platform::as_path)
    }

    /// The file system, for work that finds its inputs as it goes, as a C compiler finds headers.
    ///
    /// What the work reads through it becomes part of the key, and so does a file that it looks for
    /// and does not find. A relative path is under the root. A path that it writes must be a
    /// declared output or lie in an area. A read outside the root ties the result to this checkout.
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
        &self.work_fs.fs
    }

    /// Sends a message to the observers now, and again on every hit.
    pub fn log(&self, message: impl fmt::Display) {
        let text = message.to_string();
        let cache = &self.owner.project.cache;
        cache.emit(&Event::Message { id: self.id(), text: &text, replayed: false });
        lock(&self.messages).push(text);
    }

    /// Makes `path`, below an [area](crate::task::Task::output_area), an output, and gives the path
    /// to write to. Its parent is made for you.
    ///
    /// Call it before writing where you can. If a file of the user's is at `path`, it is then moved
    /// to the trash and not overwritten. For a tool that picks its own names, call it afterwards.
    ///
    /// An [incremental](crate::task::Task::incremental) task must name **every output on every
    /// run**, even one that it leaves as it is. An output that it does not name again is deleted.
    ///
    /// # Errors
    /// If `path` is in no area of the task, is reached through a symlink, or is one of its inputs.
    pub fn output(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let Owner { project, task, .. } = self.owner;
        let output = project.normalize(path.as_ref())?;
        let path = self.path(platform::as_path(&output));
        if !paths::covers(&task.outputs, &output) {
            self.name_in_area(output)?;
        }
        disk::create_parent(&path).cannot("create the directory of", &path)?;
        Ok(path)
    }

    /// A cache of this task's own, for trackers inside it.
    ///
    /// It starts empty, unless the task is [incremental](crate::task::Task::incremental) and
    /// resumes from its last run. What those trackers read is not in the task's key, even with
    /// [`tracked`](crate::tracked): declare it, or read it through [`fs`](Context::fs).
    pub fn cache_dir(&self) -> &CacheDir {
        self.cache_dir
    }
}

impl fmt::Debug for Context<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("id", &self.id())
            .field("reason", self.reason)
            .finish_non_exhaustive()
    }
}
