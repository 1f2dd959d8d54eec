//! Forgetting chosen tasks.

use std::collections::BTreeSet;

use super::state::{Home, State};
use super::{Site, TaskCache, outputs, split_id};
use crate::error::Result;
use crate::stamp::{Snapshot, Table};
use crate::store::disk;

impl TaskCache {
    /// Forgets the tasks whose module and name match these patterns, and gives their ids. In a
    /// pattern, `%` and `*` stand for any run of characters.
    ///
    /// It removes their results from the store on disk, and the output files that they recorded
    /// and nobody has changed. Each then really runs again, even if a remote store has its result.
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
    /// If the cache cannot be locked, or a file cannot be removed.
    pub fn clean(&self, module: &str, task: &str) -> Result<Vec<String>> {
        let site = Site::new(self)?;
        let is_chosen = |id: &String| {
            let (its_module, its_name) = split_id(id);
            matches(module, its_module) && matches(task, its_name)
        };
        let states = Home::all(self)?.into_iter().filter_map(|home| home.read().ok().flatten());
        let mut ids: BTreeSet<_> =
            states.map(|stored| stored.state.head.id).filter(is_chosen).collect();
        ids.extend(
            self.store().entries()?.into_iter().filter_map(|entry| entry.id).filter(is_chosen),
        );
        for id in &ids {
            let home = Home::of(self, id);
            let _lock = home.lock(self)??;
            let mut cleaned = State::blank(id);
            cleaned.head.is_cleaned = true;
            // The outputs stay on record, for a removal that fails halfway.
            if let Ok(Some(last)) = home.read() {
                cleaned.outputs = last.state.outputs;
            }
            home.write(&cleaned)?;
            disk::remove_all(&home.private_dir())?;
            outputs::remove_recorded(&site, &cleaned.outputs)?;
            // Whatever comes to an emptied place from now on is not the task's.
            if !cleaned.outputs.listed.paths.is_empty() {
                home.write(&State { outputs: still_there(&site, &cleaned.outputs), ..cleaned })?;
            }
        }
        if !ids.is_empty() {
            self.remove_entries(|entries| {
                entries.iter().map(|entry| entry.id.as_ref().is_some_and(is_chosen)).collect()
            })?;
        }
        Ok(ids.into_iter().collect())
    }
}

/// The record of those outputs of which something is left.
fn still_there(site: &Site, recorded: &Snapshot) -> Snapshot {
    let Table { paths: keys, .. } = &recorded.listed;
    let is_there = |index: &usize| disk::exists(&site.path_of(keys.get(*index)));
    let kept = Vec::from_iter((0..keys.len()).filter(is_there));
    let below = |(new, old): (usize, &usize)| Some((new, recorded.below(*old)?.clone()));
    Snapshot {
        style: recorded.style,
        listed: Table::new(
            kept.iter().map(|&index| keys.get(index)).collect(),
            kept.iter().map(|&index| recorded.listed.stamp(index)),
        ),
        below: kept.iter().enumerate().filter_map(below).collect(),
    }
}

/// Whether `pattern` matches the whole of `text`.
fn matches(pattern: &str, text: &str) -> bool {
    let mut pieces = pattern.split(['%', '*']);
    let Some(rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    let rest = pieces.try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1));
    rest.is_some_and(|rest| rest.ends_with(last))
}
