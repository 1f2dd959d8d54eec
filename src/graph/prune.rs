//! Forgetting the tasks that a graph no longer has.

use std::collections::HashSet;

use super::builder::Graph;
use super::check::{CheckedGraph, Edges};
use crate::error::Result;
use crate::store::log::Compaction;
use crate::task::define::Project;
use crate::task::{TaskCache, outputs, upkeep};

impl Graph<'_> {
    /// Forgets the tasks of `cache` that this graph does not have, and removes their outputs. Gives
    /// their ids, sorted.
    ///
    /// Say a graph has a task for each source, and a source is deleted. Its object file stays, and
    /// a glob still finds it, until you prune. So prune before you run, and only with a graph that
    /// has **all** the tasks that use this cache.
    ///
    /// An output stays, with a warning, if it was changed since its task left it, or lies behind a
    /// symlink that the task did not write through. One that an unfinished run left goes to the
    /// trash. An output also stays if a task of the graph has written it since, or names it with
    /// `input_file`. Directories above outputs stay. Stored results stay too, so a task that comes
    /// back is restored.
    ///
    /// ```
    /// use restamp::{graph::Graph, task::Task};
    /// # let temp = tempfile::tempdir()?;
    /// # let project = temp.path();
    /// # let cache = restamp::task::TaskCache::new(&restamp::CacheDir::new(project, ".cache")?);
    ///
    /// Task::new("app/old").output("old.txt").run(&cache, |task| task.fs().write("old.txt", ""))?;
    /// assert_eq!(Graph::new().prune(&cache)?, ["app/old"]);
    /// assert!(!project.join("old.txt").exists());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`plan`](Graph::plan), if there is anything to forget; a task that cannot be
    /// locked; or a file that cannot be removed.
    pub fn prune(&self, cache: &TaskCache) -> Result<Vec<String>> {
        self.prune_where(cache, |_| true)
    }

    /// As [`prune`](Graph::prune), for a cache that other tasks use too. It forgets a task only if
    /// `may_forget` is true of its id.
    ///
    /// # Errors
    /// Those of `prune`.
    pub fn prune_where(
        &self,
        cache: &TaskCache,
        may_forget: impl Fn(&str) -> bool,
    ) -> Result<Vec<String>> {
        let ids: HashSet<_> = self.ids().collect();
        let stays = |id: &str| ids.contains(id) || !may_forget(id);
        let gone = upkeep::known_ids(cache, |id| !stays(id))?;
        if gone.is_empty() {
            return Ok(gone);
        }
        let edges = Edges::new(&self.declared)?;
        let project = Project::new(cache)?;
        let tasks = self.declared.check_each(&project)?;
        let graph = CheckedGraph::new(project, tasks, edges)?;
        let mut remover = outputs::remover(&graph.project, None);
        // A glob or a named directory spares no file: it matched the file as an output, and a clean
        // build would not have that.
        for task in &graph.tasks {
            remover.spared.add_entries(task.inputs.named().collect());
        }
        let others = cache.states().ids(|id| !ids.contains(id) && !may_forget(id))?;
        for id in self.ids().chain(others.iter().map(String::as_str)) {
            if let Ok(Some(last)) = cache.states().last_run(id) {
                remover.spared.add_trees(last.state.outputs.listed.paths);
            }
        }
        outputs::spare_running_tasks(&graph.project, &mut remover, stays);
        for id in &gone {
            upkeep::forget(&graph.project, id, &mut remover)?;
        }
        cache.states().compact(Compaction::IfDue)?;
        Ok(gone)
    }
}
