//! What is timed as a whole process, as git is.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::{Parser, ValueEnum};
use restamp::{CacheDir, Style, diff_inputs};

use crate::common::{self, Bench, Sample};
use crate::{floors, list};

#[derive(Clone, Copy, ValueEnum)]
pub enum Job {
    Listed,
    Walked,
    Remembered,
    StatFloor,
    HashFloor,
    SliceFloor,
}

/// Some files, and the cache that tracks them.
pub struct Subject {
    pub root: PathBuf,
    pub list: PathBuf,
    cache: PathBuf,
    files: usize,
}

impl Subject {
    pub fn new(bench: &Bench, name: &str, root: &Path, names: &[PathBuf]) -> Subject {
        let [list, cache] = ["list", "cache"].map(|end| bench.scratch(&format!("{name}.{end}")));
        list::write(&list, names);
        Subject { root: root.to_owned(), list, cache, files: names.len() }
    }

    /// A tracker must report `modified` files, so that no wrong answer is ever timed.
    pub fn run(&self, job: Job, modified: usize) -> Sample {
        let job = job.to_possible_value().unwrap();
        let mut child = common::child([job.get_name(), &modified.to_string()]);
        common::run(child.args([&self.list, &self.cache]).current_dir(&self.root))
    }

    pub fn run_afresh(&self) -> Sample {
        if self.cache.exists() {
            fs::remove_dir_all(&self.cache).unwrap();
        }
        self.run(Job::Listed, self.files)
    }
}

#[derive(Parser)]
#[command(no_binary_name = true)]
struct Args {
    job: Job,
    modified: usize,
    list: PathBuf,
    cache: PathBuf,
}

/// Runs in the child, whose working directory is the root.
pub fn serve(args: &[OsString]) {
    let args = Args::parse_from(args);
    let list = || fs::read(&args.list).unwrap();
    let cache = || CacheDir::new(".", &args.cache).unwrap();
    let finder = list::finder(Path::new("."));
    match args.job {
        Job::Listed => track(&cache(), list::parse(&list()), args.modified),
        Job::Walked => track(&cache(), finder.find().unwrap().iter(), args.modified),
        Job::Remembered => {
            let cache = cache();
            track(
                &cache,
                finder.remember(&cache.store("listings")).find().unwrap().iter(),
                args.modified,
            )
        }
        Job::StatFloor => floors::stat(&Vec::from_iter(list::parse(&list()))),
        Job::HashFloor => floors::hash(&Vec::from_iter(list::parse(&list()))),
        Job::SliceFloor => list::parse(&list()).for_each(floors::hash_in_slices),
    }
}

fn track(cache: &CacheDir, files: impl IntoIterator<Item: AsRef<Path>>, expected: usize) {
    let modified = diff_inputs(&cache.store("files"), Style::Hash, files, |report| {
        io::Result::Ok(report.modified().len())
    });
    assert_eq!(modified.unwrap(), expected, "the number of modified files");
}
