//! Looking files up, and seeing why they missed.

use std::io;
use std::path::PathBuf;

use restamp::{FileCache, Lookup, TrackedFs};

use crate::common::{Project, with_slashes};

pub type Cache = FileCache<String>;

/// What [`Project::lint`] gives for a hit.
pub const HIT: &str = "hit";

impl Project {
    pub fn file_cache(&self) -> Cache {
        FileCache::open(&self.store("lint"))
    }

    /// Looks a file up in a new handle, as a new process would, with its text as the value.
    pub fn lint(&self, name: &str) -> String {
        self.lint_in(&self.file_cache(), name)
    }

    /// Gives the cause of the miss, and checks the value.
    pub fn lint_in(&self, cache: &Cache, name: &str) -> String {
        let file = self.path(name);
        let (value, cause) = run(cache.get(&file, ()), |fs| fs.read_to_string(&file));
        assert_eq!(value, self.read(name));
        cause
    }

    /// The file that holds the results of [`Project::file_cache`].
    pub fn log(&self) -> PathBuf {
        let mut paths = self.disk_state(".cache").into_keys();
        paths.find(|path| path.ends_with("results")).expect("the cache has a log")
    }
}

/// The value, and the cause of the miss or [`HIT`].
pub fn run(
    lookup: Lookup<String>,
    work: impl FnOnce(&TrackedFs) -> io::Result<String>,
) -> (String, String) {
    let cause = cause_of(&lookup);
    (lookup.or_run(work).unwrap(), cause)
}

pub fn cause_of<T>(lookup: &Lookup<T>) -> String {
    match lookup {
        Lookup::Hit(_) => HIT.into(),
        Lookup::Miss(miss) => with_slashes(miss.fs().cause()),
    }
}

#[track_caller]
pub fn miss<T>(lookup: Lookup<T>) -> restamp::file_cache::Miss<T> {
    match lookup {
        Lookup::Hit(_) => panic!("the lookup hit"),
        Lookup::Miss(miss) => miss,
    }
}
