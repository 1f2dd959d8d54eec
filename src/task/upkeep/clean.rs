//! Forgetting chosen tasks.

use std::collections::BTreeSet;

use super::sweep::{self, Builds};
use crate::error::Result;
use crate::stamp::Snapshot;
use crate::store::disk;
use crate::task::define::{Project, TaskCache, split_id};
use crate::task::outputs::{self, OthersOutputs};
use crate::task::storage::TaskState;

impl TaskCache {
    /// Forgets the tasks whose module and name match these patterns, and gives their ids. In a
    /// pattern, `%` and `*` stand for any run of characters.
    ///
    /// It removes their results from the store on disk, and the output files that they recorded and
    /// nobody has changed or taken over. Each task's work then runs again, even if a remote store
    /// has its result.
    /// It reads every entry in the store, and waits for a chosen task that is running.
    ///
    /// ```
    /// # use restamp::task::{Reason, Task, TaskCache};
    /// # let temp = tempfile::tempdir()?;
    /// # let cache = TaskCache::new(&restamp::CacheDir::new(temp.path(), ".cache")?);
    /// let test = || Task::new("app/test").run(&cache, |_| std::io::Result::Ok(()));
    /// test()?;
    /// assert_eq!(cache.clean("%", "te%")?, ["app/test"]);
    /// assert_eq!(test()?.reason(), &Reason::Cleaned);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the cache cannot be locked, or a file cannot be removed. The rest is cleaned all the
    /// same.
    pub fn clean(&self, module: &str, task: &str) -> Result<Vec<String>> {
        let project = Project::new(self)?;
        let is_chosen = |id: &str| {
            let (its_module, its_name) = split_id(id);
            matches(module, its_module) && matches(task, its_name)
        };
        let mut ids = BTreeSet::from_iter(self.states().ids(is_chosen)?);
        let entries = sweep::list_entries(self.store())?;
        ids.extend(entries.into_iter().filter_map(|entry| entry.id).filter(|id| is_chosen(id)));
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let others = OthersOutputs::read(&project, None, |id| !ids.contains(id))?;
        // Nothing stops at a failure, or the results that remained would be hits again later.
        let cleaned = Vec::from_iter(ids.iter().map(|id| clean_task(&project, id, &others)));
        let swept = sweep::remove_entries(self, Builds::KeptOut, |entries| {
            entries.iter().map(|entry| entry.id.as_deref().is_some_and(is_chosen)).collect()
        });
        cleaned.into_iter().collect::<Result<()>>().and(swept)?;
        Ok(ids.into_iter().collect())
    }
}

/// Marks one task's state as cleaned, and deletes its private cache and its unchanged outputs.
fn clean_task(project: &Project, id: &str, others: &OthersOutputs) -> Result<()> {
    let states = project.cache.states();
    let files = states.files(id);
    let _lock = project.cache.lock_task(&files)??;
    let mut cleaned = TaskState::blank(id);
    cleaned.header.is_cleaned = true;
    // The outputs stay recorded while they are deleted. If that fails halfway, the next run can
    // still tell that the rest are the task's own.
    if let Ok(Some(last)) = states.last_run(id) {
        cleaned.outputs = last.state.outputs;
    }
    states.save(&cleaned)?;
    disk::remove_all(&files.private_dir())?;
    outputs::delete_recorded(project, &cleaned.outputs, others)?;
    // The deleted outputs are then forgotten, since a file that appears there later is the user's.
    if !cleaned.outputs.listed.paths.is_empty() {
        states.save(&TaskState { outputs: still_there(project, &cleaned.outputs), ..cleaned })?;
    }
    Ok(())
}

/// The part of `recorded` whose top-level outputs still exist.
fn still_there(project: &Project, recorded: &Snapshot) -> Snapshot {
    let paths = &recorded.listed.paths;
    let is_there = |index: &usize| disk::exists(&project.absolute(paths.get(*index)));
    recorded.select(&Vec::from_iter((0..paths.len()).filter(is_there)))
}

/// Whether `pattern` matches the whole of `text`.
fn matches(pattern: &str, text: &str) -> bool {
    let mut pieces = pattern.split(['%', '*']);
    let Some(rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    let rest = pieces.try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1));
    rest.is_some_and(|rest| rest.ends_with(last))
}
