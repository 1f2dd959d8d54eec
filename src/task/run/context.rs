//! What a task's closure is handed.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::resume::Start;
use super::up_to_date::Check;
use crate::error::{IoContext, Result};
use crate::parallel::threads::lock;
use crate::platform;
use crate::stamp::ByteList;
use crate::store::{CacheDir, disk};
use crate::task::outputs::{Areas, Owner};
use crate::task::paths;
use crate::task::report::{Event, Reason};

/// The running task, as its closure sees it. Threads that the closure starts can share it.
pub struct Context<'a> {
    owner: Owner<'a>,
    reason: &'a Reason,
    cache_dir: &'a CacheDir,
    input_paths: &'a ByteList,
    messages: Mutex<Vec<String>>,
    /// `None` for a task with no area.
    areas: Option<Box<dyn SharedAreas + 'a>>,
}

/// A `Mutex<Areas<'a>>` behind a trait object. As a plain field it would make `Context` invariant
/// in `'a`, and a graph could not lend it to the closure for a shorter lifetime.
trait SharedAreas: Sync {
    fn name(&self, path: Vec<u8>) -> Result<()>;
    fn named(&self) -> ByteList;
    fn has_unnamed_writes(&self, kept: &ByteList) -> bool;
}

impl SharedAreas for Mutex<Areas<'_>> {
    fn name(&self, path: Vec<u8>) -> Result<()> {
        lock(self).name(path)
    }

    fn named(&self) -> ByteList {
        lock(self).named()
    }

    fn has_unnamed_writes(&self, kept: &ByteList) -> bool {
        lock(self).has_unnamed_writes(kept)
    }
}

impl<'a> Context<'a> {
    pub(super) fn new(owner: Owner<'a>, check: &'a Check, start: &'a Start) -> Result<Context<'a>> {
        let areas = (!owner.task.areas.is_empty())
            .then(|| Areas::scan(owner, &start.kept.listed.paths, check.files.journal()));
        Ok(Context {
            owner,
            reason: &check.reason,
            cache_dir: &start.private_cache,
            input_paths: &check.inputs.listed.paths,
            messages: Mutex::default(),
            areas: areas.transpose()?.map(|areas| Box::new(Mutex::new(areas)) as _),
        })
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
        &self.cache_dir.root().given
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
            let areas = self.areas.as_ref().ok_or_else(|| task.in_no_area(&output))?;
            areas.name(output)?;
        }
        disk::create_parent(&path).cannot("create the directory of", &path)?;
        Ok(path)
    }

    /// A cache of this task's own, for trackers inside it.
    ///
    /// It starts empty, unless the task is [incremental](crate::task::Task::incremental) and
    /// resumes from its last run.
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
