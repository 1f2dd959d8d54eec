//! Forgetting chosen tasks.

use std::collections::BTreeSet;

use globset::{GlobBuilder, GlobMatcher};

use super::state::{Home, State};
use super::{Site, TaskCache, outputs, split_id};
use crate::error::{Error, ErrorKind, Result};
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
        let (module, task, site) = (pattern(module)?, pattern(task)?, Site::new(self)?);
        let is_chosen = |id: &String| {
            let (its_module, its_name) = split_id(id);
            module.is_match(its_module) && task.is_match(its_name)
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
        }
        if !ids.is_empty() {
            self.remove_entries(|entries| {
                entries.iter().map(|entry| entry.id.as_ref().is_some_and(is_chosen)).collect()
            })?;
        }
        Ok(ids.into_iter().collect())
    }
}

fn pattern(text: &str) -> Result<GlobMatcher> {
    let mut pieces: Vec<_> = text.split(['%', '*']).map(globset::escape).collect();
    // Two stars in a row would be a glob's own `**`.
    let last = pieces.len() - 1;
    let mut index = 0..;
    pieces.retain(|piece| {
        index.next().is_some_and(|index| !piece.is_empty() || index == 0 || index == last)
    });
    let glob = GlobBuilder::new(&pieces.join("*")).backslash_escape(false).build();
    let bad = |cause| {
        Error::new(ErrorKind::Glob, format_args!("cannot use the pattern `{text}`: {cause}"))
    };
    Ok(glob.map_err(bad)?.compile_matcher())
}
