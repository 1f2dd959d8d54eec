//! The inputs that work has discovered so far.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::interest::Interest;
use crate::find::{Files, Matcher};
use crate::platform;
use crate::tracked_fs::reads::{self, Observation, Query, QueryKind};

/// Its queries only grow. A file that is no longer read costs a run that finds nothing to do.
pub struct WatchedReads {
    root: PathBuf,
    queries: HashSet<Query>,
    /// These count with all that is below them.
    read: HashSet<PathBuf>,
    looked_for: HashSet<PathBuf>,
    searches: Vec<Matcher>,
    /// The whole project, while some work cannot say what it read. A compiler that misses a header
    /// writes no depfile, so any new file may be the one that mends the build.
    guess: Option<Matcher>,
}

impl WatchedReads {
    pub fn new(root: &Path) -> WatchedReads {
        WatchedReads {
            root: root.to_owned(),
            queries: HashSet::new(),
            read: HashSet::new(),
            looked_for: HashSet::new(),
            searches: Vec::new(),
            guess: None,
        }
    }

    /// Takes in all that the last run observed. Tells whether there is more to watch than before.
    pub fn update<'a>(&mut self, observed: impl Iterator<Item = &'a Observation>) -> bool {
        let (known, was_guessing) = (self.queries.len(), self.guess.is_some());
        let mut lacks_reads = false;
        for seen in observed {
            lacks_reads |= seen.is_gap();
            self.add(&seen.query);
        }
        if lacks_reads != was_guessing {
            let everything = Files::new(&self.root).gitignore(true);
            self.guess = everything.matcher().ok().filter(|_| lacks_reads);
        }
        self.queries.len() > known || (lacks_reads && !was_guessing)
    }

    fn add(&mut self, query: &Query) {
        let Some(path) = query.path().filter(|_| !self.queries.contains(query)) else { return };
        self.queries.insert(query.clone());
        let path = platform::join(&self.root, path);
        match query.kind {
            QueryKind::Listing => {
                let files = reads::search_of(&query.name).map(|files| files.starting_at(&path));
                self.searches.extend(files.and_then(|files| files.matcher().ok()));
            }
            kind if kind.is_lookup() => _ = self.looked_for.insert(path),
            _ => _ = self.read.insert(path),
        }
    }

    fn matchers(&self) -> impl Iterator<Item = &Matcher> {
        self.searches.iter().chain(&self.guess)
    }

    fn was_asked_about(&self, file: &Path) -> bool {
        self.is_read(file)
            || self.looked_for.contains(file)
            || self.searches.iter().any(|search| search.matches(file))
    }

    fn is_read(&self, path: &Path) -> bool {
        !self.read.is_empty() && path.ancestors().any(|above| self.read.contains(above))
    }
}

impl Interest for WatchedReads {
    fn places(&self) -> Vec<PathBuf> {
        let starts = self.matchers().flat_map(Interest::places);
        self.read.iter().chain(&self.looked_for).cloned().chain(starts).collect()
    }

    fn top(&self) -> PathBuf {
        self.root.clone()
    }

    fn enters(&self, dir: &Path) -> bool {
        self.is_read(dir) || self.matchers().any(|matcher| matcher.enters(dir))
    }

    fn matches(&self, file: &Path) -> bool {
        self.was_asked_about(file) || self.guess.iter().any(|guess| guess.matches(file))
    }

    fn follows_symlinks(&self) -> bool {
        self.searches.iter().any(Interest::follows_symlinks)
    }

    fn reload(&self) {
        self.matchers().for_each(Matcher::reload);
    }

    fn reloads_for(&self, path: &Path) -> bool {
        self.matchers().any(|matcher| matcher.reloads_for(path))
    }

    fn rule_files(&self) -> Vec<PathBuf> {
        self.matchers().flat_map(Matcher::rule_files).collect()
    }

    fn is_guess(&self, path: &Path) -> bool {
        self.guess.is_some() && !self.was_asked_about(path)
    }
}
