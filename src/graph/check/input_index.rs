//! Which tasks read a path, without asking every task.

use std::collections::HashMap;

use crate::task::define::CheckedTask;
use crate::task::paths;

/// The tasks by the paths that they name and the starts of their globs.
pub struct InputIndex(HashMap<Vec<u8>, Vec<AlikeReaders>>);

/// The tasks that have one search, or one task that names the path.
struct AlikeReaders {
    /// The search's index in the first task.
    search: Option<usize>,
    tasks: Vec<usize>,
}

impl InputIndex {
    pub fn new(tasks: &[CheckedTask], chosen: &[usize]) -> InputIndex {
        let mut by_path = HashMap::<_, Vec<_>>::new();
        let mut by_search = HashMap::new();
        for &task in chosen {
            for path in tasks[task].inputs.named() {
                let group = AlikeReaders { search: None, tasks: vec![task] };
                by_path.entry(path.to_vec()).or_default().push(group);
            }
            for (index, search) in tasks[task].inputs.searches().iter().enumerate() {
                let new =
                    || (&search.start, AlikeReaders { search: Some(index), tasks: Vec::new() });
                by_search.entry(search.name()).or_insert_with(new).1.tasks.push(task);
            }
        }
        for (start, group) in by_search.into_values() {
            by_path.entry(start.clone()).or_default().push(group);
        }
        InputIndex(by_path)
    }

    /// The tasks for which a file at `path` would be an input. One may come more than once.
    pub fn readers_of(&self, tasks: &[CheckedTask], path: &[u8]) -> impl Iterator<Item = usize> {
        let above = paths::ancestors(path).chain([path, b".", b"/"]);
        let reads = move |group: &&AlikeReaders| {
            let inputs = &tasks[group.tasks[0]].inputs;
            group.search.map_or_else(
                || inputs.is_named(path, false),
                |it| inputs.searches()[it].matches(path),
            )
        };
        let groups = above.filter_map(|path| self.0.get(path)).flatten();
        groups.filter(reads).flat_map(|group| &group.tasks).copied()
    }
}
