//! The same hazards for work that tracks itself, under `tracked` and `PerFile::run_tracked`.

mod crashes;
mod model;
mod stale;

use std::io;
use std::path::{Path, PathBuf};

use restamp::{CacheDir, PerFile, TrackedFs};

use crate::common::Project;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Tracker {
    /// `tracked`, as one piece of work that goes through all the sources.
    Whole,
    PerFile,
}

impl Tracker {
    const ALL: [Tracker; 2] = [Tracker::Whole, Tracker::PerFile];

    fn run(
        self,
        cache: &CacheDir,
        sources: &[PathBuf],
        work: impl Fn(&Path, &TrackedFs) -> io::Result<()> + Sync,
    ) -> io::Result<()> {
        let store = cache.store("tracked");
        match self {
            Tracker::Whole => {
                let names = Vec::from_iter(sources.iter().map(|source| source.file_name()));
                restamp::tracked(&store, names, |fs| sources.iter().try_for_each(|it| work(it, fs)))
            }
            Tracker::PerFile => {
                PerFile::new(&store).jobs(1).run_tracked(sources, work)?.into_values().map(drop)
            }
        }
    }
}

/// Every file and directory at or below `out`.
fn outputs(project: &Project) -> Vec<String> {
    if project.exists("out") { project.names(project.disk_state("out").keys()) } else { Vec::new() }
}
