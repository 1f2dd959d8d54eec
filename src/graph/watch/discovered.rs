//! The inputs that a watched plan's tasks have discovered so far.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::find::Matcher;
use crate::task::define::Project;
use crate::tracked_fs::reads::{self, Query, QueryKind, Trace};
use crate::watch::Interest;

/// It only grows. A file that is no longer read costs a run in which every task is up to date.
#[derive(Default)]
pub struct WatchedReads {
    queries: HashSet<Query>,
    /// These count with all that is below them.
    read: HashSet<PathBuf>,
    looked_for: HashSet<PathBuf>,
    searches: Vec<Matcher>,
}

impl WatchedReads {
    /// Tells whether any of the queries is new.
    pub fn add(&mut self, project: &Project, discovered: &Trace) -> bool {
        let known = self.queries.len();
        for query in discovered.queries() {
            let Some(path) = query.path().filter(|_| !self.queries.contains(query)) else {
                continue;
            };
            self.queries.insert(query.clone());
            let path = project.absolute(path);
            match query.kind {
                QueryKind::Listing => {
                    let files = reads::search_of(&query.name).map(|files| files.starting_at(&path));
                    self.searches.extend(files.and_then(|files| files.matcher().ok()));
                }
                QueryKind::Exists => _ = self.looked_for.insert(path),
                _ => _ = self.read.insert(path),
            }
        }
        self.queries.len() > known
    }

    fn is_read(&self, path: &Path) -> bool {
        !self.read.is_empty() && path.ancestors().any(|above| self.read.contains(above))
    }
}

impl Interest for WatchedReads {
    fn places(&self) -> Vec<PathBuf> {
        let starts = self.searches.iter().flat_map(Interest::places);
        self.read.iter().chain(&self.looked_for).cloned().chain(starts).collect()
    }

    fn enters(&self, dir: &Path) -> bool {
        self.is_read(dir) || self.searches.iter().any(|search| search.enters(dir))
    }

    fn matches(&self, file: &Path) -> bool {
        self.is_read(file)
            || self.looked_for.contains(file)
            || self.searches.iter().any(|search| search.matches(file))
    }

    fn reloads_for(&self, path: &Path) -> bool {
        // Every search must get the chance to reload, so this does not stop at the first.
        self.searches.iter().filter(|search| search.reloads_for(path)).count() > 0
    }
}
