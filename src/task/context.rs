//! What a task's closure is handed.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::bounds::Bounds;
use super::trash::Trash;
use super::{Event, Job, Reason, outputs, tree};
use crate::error::{IoContext, Result};
use crate::platform::{self, FileKind};
use crate::stamp::{Keys, Scanner, Snapshot, Style, Table};
use crate::store::{CacheDir, disk};
use crate::threads::lock;

/// The running task, as its closure sees it. Threads that the closure starts can share it.
pub struct Context<'a> {
    job: &'a Job<'a>,
    reason: &'a Reason,
    cache_dir: CacheDir,
    input_keys: &'a Keys,
    /// The files in the areas that were there before the run, and are not the task's.
    strangers: Table,
    messages: Mutex<Vec<String>>,
    named: Mutex<Vec<Vec<u8>>>,
}

impl<'a> Context<'a> {
    /// `kept` are the outputs that an incremental task carries on from.
    pub(super) fn new(
        job: &'a Job,
        reason: &'a Reason,
        cache_dir: CacheDir,
        input_keys: &'a Keys,
        kept: &Keys,
    ) -> Result<Context<'a>> {
        let areas = stat_scanner(job).scan(&job.spec.areas, None)?.snapshot;
        let mut strangers = tree::Flat::of(&areas).0;
        strangers.retain(|(key, stamp)| {
            stamp.stat.kind != FileKind::Dir && tree::holder(kept, key).is_none()
        });
        let strangers = Table::new(
            strangers.iter().map(|(key, _)| key).collect(),
            strangers.iter().map(|(_, stamp)| *stamp),
        );
        Ok(Context {
            job,
            reason,
            cache_dir,
            input_keys,
            strangers,
            messages: Mutex::default(),
            named: Mutex::default(),
        })
    }

    /// The messages, and the outputs that the closure named.
    pub(super) fn finish(self) -> (Vec<String>, Vec<Vec<u8>>) {
        (std::mem::take(&mut lock(&self.messages)), std::mem::take(&mut lock(&self.named)))
    }

    /// The task's id.
    pub fn id(&self) -> &str {
        self.job.spec.id()
    }

    /// Why the task is running.
    pub fn reason(&self) -> &Reason {
        self.reason
    }

    /// The project's root, as an absolute path.
    pub fn root(&self) -> &Path {
        &self.cache_dir.root().given
    }

    /// Where a path that is relative to the root is.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root().join(path)
    }

    /// The files that the task names or that its globs matched: sorted, and relative to the root
    /// where they are under it. They are the very ones that its key covers.
    pub fn input_files(&self) -> impl Iterator<Item = &Path> {
        self.input_keys.iter().map(platform::as_path)
    }

    /// Sends a message to the observers now, and again on every hit.
    pub fn log(&self, message: impl fmt::Display) {
        let text = message.to_string();
        self.job.site.cache.emit(&Event::Message { id: self.id(), text: &text, replayed: false });
        lock(&self.messages).push(text);
    }

    /// Makes `path`, below an [area](super::Task::output_area), an output, and gives the path to
    /// write to. Its parent is made for you.
    ///
    /// Call it before or after writing. A file there that this run has not written, and that no run
    /// recorded, is moved to the trash.
    ///
    /// # Errors
    /// If `path` is in no area of the task, is reached through a link, or is one of its inputs.
    pub fn output(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let (Job { site, spec, .. }, key) = (self.job, self.job.site.key(path.as_ref())?);
        let path = self.path(platform::as_path(&key));
        if tree::holder(&spec.outputs, &key).is_none() {
            // Held throughout, so that two threads do not both clear one place.
            let mut named = lock(&self.named);
            Bounds::new(site).check_in_area(spec, &key, &Keys::default())?;
            self.remove_strangers(&key)?;
            named.push(key);
        }
        disk::create_parent(&path).cannot("create the directory of", &path)?;
        Ok(path)
    }

    fn remove_strangers(&self, key: &[u8]) -> Result<()> {
        let all = &self.strangers;
        let there: Vec<_> =
            all.keys.find(key).into_iter().chain(tree::below(&all.keys, key)).collect();
        for &index in &there {
            outputs::check_file(self.job, all.keys.get(index), &all.stamp(index))?;
        }
        let listed = Table::new(
            there.iter().map(|&index| all.keys.get(index)).collect(),
            there.iter().map(|&index| all.stamp(index)),
        );
        let before = Snapshot { style: Style::LastModified, listed, below: Vec::new() };
        let written = stat_scanner(self.job).scan(&before.listed.keys, Some(&before))?.moved;
        let mut trash = Trash::new(self.job.site, self.id());
        (0..there.len())
            .filter(|index| written.binary_search(index).is_err())
            .try_for_each(|index| trash.take(before.listed.keys.get(index)))
    }

    /// A cache of this task's own, for trackers inside it.
    ///
    /// It lasts from run to run only in an [incremental](super::Task::incremental) task, and only
    /// while it agrees with the outputs. When a named input or a variable changes, its records are
    /// misses, so that the trackers redo everything.
    pub fn cache_dir(&self) -> &CacheDir {
        &self.cache_dir
    }
}

fn stat_scanner<'a>(job: &'a Job) -> Scanner<'a> {
    Scanner { style: Style::LastModified, on_progress: None, ..job.site.output_scanner() }
}

impl fmt::Debug for Context<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("id", &self.id())
            .field("reason", self.reason)
            .finish_non_exhaustive()
    }
}
