//! Running a plan again whenever its inputs change.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::schedule::{self, Hints};
use super::{Plan, Run, RunError};
use crate::error::Result;
use crate::platform;
use crate::stamp::ByteList;
use crate::task::{Overlap, tree};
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
        watcher.begin_covering(&inputs)?;
        let (mut hints, mut is_forced) = (Hints::default(), self.is_forced);
        let ended = loop {
            if let Some(error) = watcher.take_fallback() {
                self.site.cache.warn(None, format_args!("polling for changes, since {error}"));
            }
            let result = schedule::run(self, std::mem::take(&mut is_forced), &hints);
            hints.was_seen = result.as_ref().unwrap_or_else(RunError::finished).seen();
            inputs.note_named_outputs();
            on_run(result);
            match watcher.wait_also_for(Some(&inputs), self.cancel.as_ref()) {
                Ok(true) if !watcher.keep_own_for_next_wait() => {}
                ended => break ended,
            }
            hints.edited = watcher.changed().iter().map(|path| inputs.key(path)).collect();
            hints.affected = hints.edited.iter().flat_map(|key| inputs.readers_of(key)).collect();
        };
        watcher.end_covering();
        ended.map(drop)
    }
}

/// What a plan's tasks read, less what any task writes.
struct Inputs<'a> {
    plan: &'a Plan<'a>,
    /// The tasks whose inputs are at or below each place.
    readers: HashMap<&'a [u8], Vec<usize>>,
    /// The outputs that closures have named in their areas, now and before the last run. That run
    /// may have removed some.
    named: [ByteList; 2],
}

impl<'a> Inputs<'a> {
    fn new(plan: &'a Plan) -> Inputs<'a> {
        let mut readers = HashMap::<_, Vec<_>>::new();
        for &task in &plan.order {
            for place in plan.specs[task].inputs.places() {
                readers.entry(place).or_default().push(task);
            }
        }
        let mut inputs = Inputs { plan, readers, named: Default::default() };
        inputs.note_named_outputs();
        inputs
    }

    fn note_named_outputs(&mut self) {
        let Plan { specs, site, .. } = self.plan;
        let named = Vec::from_iter(specs.iter().map(|spec| spec.named_outputs(site)));
        self.named.swap(0, 1);
        self.named[0] = tree::sorted(named.iter().flat_map(ByteList::iter));
    }

    fn key(&self, path: &Path) -> Vec<u8> {
        match path.strip_prefix(self.plan.site.base()) {
            Ok(relative) if relative.as_os_str().is_empty() => b".".to_vec(),
            relative => platform::slash_bytes(relative.unwrap_or(path)).into_owned(),
        }
    }

    fn is_written(&self, key: &[u8]) -> bool {
        self.plan.places.holding(key).any(|(_, place)| !place.is_area)
            || self.named.iter().any(|named| tree::holder(named, key).is_some())
            || self.plan.readers.is_alias_of_output(key)
    }

    /// The tasks with inputs at or above `key`, unless a task writes it.
    fn near(&self, key: &[u8]) -> impl Iterator<Item = usize> {
        let places = tree::parents(key).chain([key, b"."]);
        let places = (!self.is_written(key)).then_some(places).into_iter().flatten();
        places.filter_map(|place| self.readers.get(place)).flatten().copied()
    }

    fn readers_of(&self, key: &[u8]) -> impl Iterator<Item = usize> {
        self.near(key).filter(|&task| self.plan.specs[task].inputs.takes(key))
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
        let key = self.key(dir);
        let reaches = |task: usize| self.plan.specs[task].inputs.overlap(&key) != Overlap::None;
        self.near(&key).any(|task| key == b"." || reaches(task))
    }

    fn matches(&self, file: &Path) -> bool {
        self.readers_of(&self.key(file)).next().is_some()
    }
}
