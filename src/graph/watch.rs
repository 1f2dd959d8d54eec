//! Running a plan again whenever its inputs change.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::schedule::{self, Hints};
use super::{Plan, Run, RunError};
use crate::error::Result;
use crate::platform;
use crate::stamp::Keys;
use crate::task::{Overlap, Spec, tree};
use crate::watch::{Interest, Watcher};

impl Plan<'_> {
    /// Runs now, and again after each change to an input. It needs the feature `watch`.
    ///
    /// `on_run` gets each result, and a failure does not end the watch. Outputs and the cache are
    /// not watched. A save during a run leads to one more run after it.
    ///
    /// It returns when the plan or the watcher is cancelled, or when a file changes that you gave
    /// to `watcher` yourself. Give it those that the graph is made from, and make it anew:
    ///
    /// ```
    /// use restamp::{Cancel, Watcher, graph::Graph, task::Task};
    /// # let temp = tempfile::tempdir()?;
    /// # let project = temp.path();
    /// # let cache = restamp::task::TaskCache::new(&restamp::CacheDir::new(project, ".cache")?);
    ///
    /// let cancel = Cancel::new();
    /// let mut watcher = Watcher::new().path(project.join("build.toml")).cancel_on(&cancel);
    /// while watcher.wait()? {
    ///     let mut graph = Graph::new();
    ///     graph.add(Task::new("app/check").input_glob("src/**"), |_| std::io::Result::Ok(()));
    ///     graph.plan(&cache, ["app/check"])?.watch(&mut watcher, |run| {
    ///         println!("{}", if run.is_ok() { "all is well" } else { "it failed" });
    ///         # cancel.cancel();
    ///     })?;
    /// }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`Watcher::wait`].
    pub fn watch(
        &self,
        watcher: &mut Watcher,
        mut on_run: impl FnMut(Result<Run, RunError>),
    ) -> Result<()> {
        let mut inputs = Inputs::new(self);
        watcher.cover_also(Some(&inputs));
        let (mut hints, mut is_forced) = (Hints::default(), self.is_forced);
        let ended = loop {
            if let Some(error) = watcher.take_fallback() {
                self.site.cache.warn(None, format_args!("polling for changes, since {error}"));
            }
            let result = schedule::run(self, std::mem::take(&mut is_forced), &hints);
            let run = result.as_ref().unwrap_or_else(RunError::run);
            hints.was_seen = run.seen();
            inputs.leave_out(run);
            on_run(result);
            match watcher.wait_also_for(Some(&inputs), self.cancel.as_ref()) {
                Ok(true) if !watcher.keep_own_for_next_wait() => {}
                ended => break ended,
            }
            hints.edited = watcher.changed().iter().map(|path| inputs.key(path)).collect();
        };
        watcher.cover_also(None);
        ended.map(drop)
    }
}

/// What a plan's tasks read, less what any task writes.
struct Inputs<'a> {
    plan: &'a Plan<'a>,
    /// The tasks whose inputs are at or below each place.
    readers: HashMap<&'a [u8], Vec<&'a Spec<'a>>>,
    outputs: Keys,
    /// The outputs that closures have named in their areas.
    named: Keys,
}

impl<'a> Inputs<'a> {
    fn new(plan: &'a Plan) -> Inputs<'a> {
        let mut readers = HashMap::<_, Vec<_>>::new();
        for spec in plan.order.iter().map(|&task| &plan.specs[task]) {
            spec.inputs.places().for_each(|place| readers.entry(place).or_default().push(spec));
        }
        let outputs = tree::sorted(plan.specs.iter().flat_map(|spec| spec.outputs.iter()));
        Inputs { plan, readers, outputs, named: Keys::default() }
    }

    fn leave_out(&mut self, run: &Run) {
        if self.plan.specs.iter().any(|spec| !spec.areas.is_empty()) {
            let written =
                run.outcomes().flat_map(|outcome| outcome.outputs()).map(platform::as_bytes);
            self.named = tree::sorted(self.named.iter().chain(written));
        }
    }

    fn key(&self, path: &Path) -> Vec<u8> {
        match path.strip_prefix(self.plan.site.base()) {
            Ok(relative) if relative.as_os_str().is_empty() => b".".to_vec(),
            relative => platform::key_bytes(relative.unwrap_or(path)).into_owned(),
        }
    }

    fn is_written(&self, key: &[u8]) -> bool {
        tree::holder(&self.outputs, key).or_else(|| tree::holder(&self.named, key)).is_some()
    }

    fn any_reader(&self, path: &Path, reads: impl Fn(&Spec, &[u8]) -> bool) -> bool {
        let key = self.key(path);
        let places = tree::parents(&key).chain([&key[..], b"."]);
        !self.is_written(&key)
            && places
                .filter_map(|place| self.readers.get(place))
                .flatten()
                .any(|spec| reads(spec, &key))
    }
}

impl Interest for Inputs<'_> {
    fn places(&self) -> Vec<PathBuf> {
        let places = self.readers.keys().filter(|place| !self.is_written(place));
        places.map(|place| self.plan.site.path_of(place)).collect()
    }

    fn top(&self) -> PathBuf {
        self.plan.site.base().to_owned()
    }

    fn enters(&self, dir: &Path) -> bool {
        self.any_reader(dir, |spec, key| key == b"." || spec.inputs.overlap(key) != Overlap::None)
    }

    fn takes(&self, file: &Path) -> bool {
        self.any_reader(file, |spec, key| spec.inputs.takes(key))
    }
}
