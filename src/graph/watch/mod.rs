//! Running a plan again whenever its inputs change.
//!
//! The declared inputs are watched from the first run on, and those that the tasks discover are
//! added after each run.

use std::borrow::Cow;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::check::InputIndex;
use super::plan::Plan;
use super::plan_run::WatchHints;
use super::results::{Run, RunError};
use super::schedule;
use crate::error::Result;
use crate::find::Matcher;
use crate::platform;
use crate::stamp::ByteList;
use crate::task::define::Overlap;
use crate::task::stamps::SharedStamps;
use crate::task::{outputs, paths};
use crate::tracked_fs::reads::View;
use crate::watch::{Interest, WatchedReads, Watcher};

const MAX_TRACED_SAVES: usize = 64;

impl Plan<'_> {
    /// Runs now, and again after each change to an input. It needs the feature `watch`.
    ///
    /// `on_run` gets each result, and a failure does not end the watch. Outputs and the cache are
    /// not watched. A save during a run leads to one more run after it.
    ///
    /// Work that learns its inputs from a [depfile](crate::TrackedFs::depfile) should read that even
    /// if its compiler failed. If there is none, as when a header is missing, every file under the
    /// root that git does not ignore is watched until the work can say what it read.
    ///
    /// It returns when the plan or the watcher is cancelled, or when a file changes that you gave
    /// to `watcher` yourself. Give it the files that the graph is built from, and build the graph
    /// again each time this returns, in a loop of `while watcher.wait()?`.
    ///
    /// # Errors
    /// Those of [`Watcher::wait`].
    pub fn watch(
        &self,
        watcher: &mut Watcher,
        mut on_run: impl FnMut(Result<Run, RunError>),
    ) -> Result<()> {
        let mut inputs = WatchedInputs::new(self);
        watcher.begin_covering(&inputs)?;
        let mut hints = WatchHints::default();
        let mut is_forced = self.is_forced;
        let ended = loop {
            if let Some(error) = watcher.take_fallback() {
                let cache = &self.checked.project.cache;
                cache.warn(None, format_args!("polling for changes, since {error}"));
            }
            let result = schedule::run(self, std::mem::take(&mut is_forced), &mut hints);
            let finished = result.as_ref().unwrap_or_else(RunError::finished);
            hints.was_checked = finished.checked();
            inputs.note_named_outputs();
            let is_due = inputs.follow_discoveries(finished, &hints.was_checked, watcher);
            on_run(result);
            if is_due && !watcher.is_ending() && !self.is_cancelled() {
                hints = WatchHints::default();
                continue;
            }
            match watcher.wait_also_for(Some(&inputs), self.cancel.as_ref()) {
                Ok(true) if !watcher.keep_own_for_next_wait() => {}
                ended => break ended,
            }
            hints.saved_files =
                watcher.changed().iter().map(|path| inputs.normalize(path)).collect();
            // After a checkout most tasks are affected, and there is no gain in finding out which.
            let first_few = hints.saved_files.iter().take(MAX_TRACED_SAVES);
            hints.affected = first_few.flat_map(|path| inputs.readers_of(path)).collect();
            hints.affected.sort_unstable();
        };
        watcher.cover_also(None);
        ended.map(drop)
    }
}

/// What a plan's tasks read, less what any task writes.
struct WatchedInputs<'a> {
    plan: &'a Plan<'a>,
    /// For each named input and each start of a glob, the tasks that have it.
    readers: HashMap<&'a [u8], Vec<usize>>,
    index: InputIndex,
    /// The outputs that closures have named in their areas: after the last run, and before it. That
    /// run may have deleted some of the older ones, and those events must not start another run.
    named: [ByteList; 2],
    discovered: WatchedReads,
}

impl<'a> WatchedInputs<'a> {
    fn new(plan: &'a Plan) -> WatchedInputs<'a> {
        let mut readers = HashMap::<_, Vec<_>>::new();
        for &task in &plan.order {
            for path in plan.checked.tasks[task].inputs.top_paths() {
                readers.entry(path).or_default().push(task);
            }
        }
        let mut inputs = WatchedInputs {
            plan,
            readers,
            index: InputIndex::new(&plan.checked.tasks, &plan.order),
            named: Default::default(),
            discovered: WatchedReads::new(&plan.checked.project.root),
        };
        inputs.note_named_outputs();
        inputs
    }

    fn note_named_outputs(&mut self) {
        let checked = &self.plan.checked;
        let named =
            checked.tasks.iter().map(|task| outputs::last_named_outputs(&checked.project, task));
        let named = Vec::from_iter(named);
        self.named.swap(0, 1);
        self.named[0] = paths::sorted(named.iter().flat_map(ByteList::iter));
    }

    /// Starts to watch what the tasks of `run` discovered. Tells whether another run is due, as
    /// when such a file was saved after it was read and before its watch began.
    fn follow_discoveries(
        &mut self,
        run: &Run,
        was_checked: &[bool],
        watcher: &mut Watcher,
    ) -> bool {
        let project = &self.plan.checked.project;
        let discovered_by = |&task: &usize| match run.outcome_at(task) {
            Some(outcome) => Some(Cow::Borrowed(&outcome.details.state.discovered)),
            // A task that failed has no outcome, but its state has what it read.
            None if was_checked[task] => {
                let last = project.cache.states().last_run(self.plan.id(task)).ok()??;
                Some(Cow::Owned(last.state.discovered))
            }
            None => None,
        };
        let all = Vec::from_iter(self.plan.order.iter().filter_map(discovered_by));
        if !self.discovered.update(all.iter().flat_map(|trace| trace.iter())) {
            return false;
        }
        let is_declared = |path: &PathBuf| {
            !self.discovered.matches(path)
                || self.readers_of(&self.normalize(path)).next().is_some()
        };
        watcher.cover_also(Some(self)).iter().any(is_declared) || {
            let observer = SharedStamps::new(project, true).observer;
            let mut findings = all.iter().flat_map(|it| observer.check(it.iter(), View::default()));
            findings.any(|finding| !finding.holds)
        }
    }

    fn normalize(&self, path: &Path) -> Vec<u8> {
        match path.strip_prefix(&self.plan.checked.project.root) {
            Ok(relative) if relative.as_os_str().is_empty() => b".".to_vec(),
            relative => platform::slash_bytes(relative.unwrap_or(path)).into_owned(),
        }
    }

    fn is_written(&self, path: &[u8]) -> bool {
        self.plan.checked.writers.covering(path).any(|(_, output)| !output.is_area)
            || self.named.iter().any(|named| paths::covers(named, path))
            || self.plan.checked.readers.aliases.covering(path).any(|(_, output)| !output.is_area)
    }

    /// The tasks that name `path` or a directory above it, or whose glob starts there. There are
    /// none if a task writes `path`, since the plan's own writes must not start another run.
    fn tasks_with_input_above(&self, path: &[u8]) -> impl Iterator<Item = usize> {
        let top_paths = paths::ancestors(path).chain([path, b"."]);
        let top_paths = (!self.is_written(path)).then_some(top_paths).into_iter().flatten();
        top_paths.filter_map(|path| self.readers.get(path)).flatten().copied()
    }

    fn readers_of(&self, path: &[u8]) -> impl Iterator<Item = usize> {
        let readers = || self.index.readers_of(&self.plan.checked.tasks, path);
        (!self.is_written(path)).then(readers).into_iter().flatten()
    }
}

impl Interest for WatchedInputs<'_> {
    fn places(&self) -> Vec<PathBuf> {
        let top_paths = self.readers.keys().filter(|path| !self.is_written(path));
        let mut discovered = self.discovered.places();
        discovered.retain(|path| !self.is_written(&self.normalize(path)));
        top_paths.map(|path| self.plan.checked.project.absolute(path)).chain(discovered).collect()
    }

    fn top(&self) -> PathBuf {
        self.plan.checked.project.root.to_path_buf()
    }

    fn follows_symlinks(&self) -> bool {
        true
    }

    /// A task's glob never does, or the watch would hear of the outputs under other names.
    fn climbs(&self, symlink: &Path) -> bool {
        self.discovered.enters(symlink)
    }

    fn enters(&self, dir: &Path) -> bool {
        let path = self.normalize(dir);
        let reaches =
            |task: usize| self.plan.checked.tasks[task].inputs.overlap(&path) != Overlap::None;
        self.tasks_with_input_above(&path).any(|task| path == b"." || reaches(task))
            || (self.discovered.enters(dir) && !self.is_written(&path))
    }

    fn matches(&self, file: &Path) -> bool {
        let path = self.normalize(file);
        self.readers_of(&path).next().is_some()
            || (self.discovered.matches(file) && !self.is_written(&path))
    }

    fn reloads_for(&self, path: &Path) -> bool {
        self.discovered.reloads_for(path) && !self.is_written(&self.normalize(path))
    }

    fn searches(&self) -> Vec<&Matcher> {
        self.discovered.searches()
    }

    fn is_guess(&self, path: &Path) -> bool {
        self.discovered.is_guess(path) && self.readers_of(&self.normalize(path)).next().is_none()
    }
}
