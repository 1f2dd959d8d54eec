//! The files that must not be deleted, known by identity so that no spelling hides one.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

use crate::platform::{Identity, Routes, Step};

#[derive(Default)]
pub struct Spared {
    routes: Routes,
    /// The spared files, and the symlinks and directories by which they are reached.
    entries: HashSet<Identity>,
    /// The directories that are spared with all that is below them.
    trees: HashSet<Identity>,
}

impl Spared {
    /// Spares `path` and its route. Gives where it leads, if that is a directory.
    pub fn add_entry(&mut self, path: &Path) -> Option<PathBuf> {
        let mut is_dir = true;
        let resolved = self.routes.follow(path, &mut |step: Step| {
            is_dir = step.found.as_ref().is_ok_and(|found| found.is_dir()) || !step.is_last;
            self.entries.extend(step.identity());
        });
        resolved.filter(|_| is_dir)
    }

    /// Also spares what is below `path`, and what the symlinks there lead to.
    pub fn add_tree(&mut self, path: &Path) {
        let mut waiting = vec![path.to_owned()];
        while let Some(path) = waiting.pop() {
            let Some(dir) = self.add_entry(&path) else { continue };
            // A directory is walked once, which ends a cycle of symlinks.
            if Identity::of_entry(&dir).is_ok_and(|identity| self.trees.insert(identity)) {
                let below = WalkDir::new(dir).into_iter().flatten();
                let symlinks = below.filter(|entry| entry.file_type().is_symlink());
                waiting.extend(symlinks.map(walkdir::DirEntry::into_path));
            }
        }
    }

    /// Whether deleting the directory entry `path` would remove a spared file, or the way to one.
    pub fn covers(&self, path: &Path) -> bool {
        let is_tree = |dir| Identity::of_entry(dir).is_ok_and(|dir| self.trees.contains(&dir));
        let parent = path.parent().filter(|_| !self.trees.is_empty());
        let parent = parent.and_then(|parent| parent.canonicalize().ok());
        Identity::of_entry(path).is_ok_and(|identity| self.entries.contains(&identity))
            || parent.as_ref().is_some_and(|parent| parent.ancestors().any(is_tree))
    }
}
