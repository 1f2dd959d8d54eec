//! The inputs that work has discovered so far.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::interest::Interest;
use crate::changes::{PathNormalizer, StoredFiles};
use crate::error::Result;
use crate::find::{Files, Matcher};
use crate::platform;
use crate::store::{Access, CacheStore, Kind};
use crate::tracked_fs::reads::{
    self, Answer, Observation, Observer, Query, QueryKind, Trace, View,
};
use crate::tracked_fs::stored::StoredTracking;

/// Its queries only grow. A file that is no longer read costs a run that finds nothing to do.
#[derive(Default)]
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
        WatchedReads { root: root.to_owned(), ..WatchedReads::default() }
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
        if self.queries.contains(query) {
            return;
        }
        self.queries.insert(query.clone());
        self.looked_for.extend(query.program_places());
        let Some(path) = query.path() else { return };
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

/// What the tracked work of a store read in its last run, whether that succeeded or not.
pub struct LastReads {
    pub trace: Trace,
    observer: Observer,
}

impl LastReads {
    pub fn of(store: &CacheStore) -> Result<Option<LastReads>> {
        let normalizer = PathNormalizer::of(store)?;
        let locked = store.open_as_any_of(&[Kind::Tracked, Kind::TrackedPerFile], Access::Read)?;
        Ok(locked.sections_even_if_miss().and_then(|mut sections| {
            let StoredTracking { observer, traces, .. } =
                StoredTracking::read(sections, &normalizer)?;
            let stamps = StoredFiles::read(&mut sections)?.snapshot;
            let sources = &stamps.listed.paths;
            // The gap that is named after a source only says that its work failed.
            let is_failure =
                |seen: &Observation| seen.is_gap() && sources.find(&seen.query.name).is_some();
            let read =
                traces.observations().iter().filter(|it| it.query.is_a_read() && !is_failure(it));
            let given = sources.iter().enumerate().filter(|(_, path)| !path.is_empty());
            let given = given.map(|(index, path)| {
                let (kind, answer) = match Answer::of_row(path, &stamps.row(index)) {
                    // Of a source with no hash, only its presence can be checked.
                    Answer::Unknown => (QueryKind::Exists, Answer::Present),
                    answer => (QueryKind::File, answer),
                };
                Observation::new(kind, sources.share(index), answer)
            });
            let trace = observer.to_trace(read.cloned().chain(given).collect());
            Some(LastReads { trace, observer })
        }))
    }

    /// The paths that are no longer as the work found them.
    pub fn changed(&self) -> Vec<PathBuf> {
        let findings =
            self.trace.iter().zip(self.observer.check(self.trace.iter(), View::default()));
        let paths = findings.filter(|(_, it)| !it.holds).filter_map(|(seen, _)| seen.query.path());
        paths.map(|path| self.observer.normalizer.path_of(path)).collect()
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

    fn searches(&self) -> Vec<&Matcher> {
        self.matchers().collect()
    }

    fn is_guess(&self, path: &Path) -> bool {
        self.guess.is_some() && !self.was_asked_about(path)
    }
}
