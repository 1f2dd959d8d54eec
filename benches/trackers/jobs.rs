//! What is timed as a whole process, as git is.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::{Parser, ValueEnum};
use restamp::{CacheDir, PerFile, Style, TrackedFs, diff_inputs};

use crate::common::{self, Bench, Figure, Sample};
use crate::{file_cache, floors, list};

#[derive(Clone, Copy, ValueEnum)]
pub enum Job {
    Listed,
    Walked,
    Remembered,
    Tracked,
    GetAll,
    GetEach,
    GetOne,
    StatFloor,
    HashFloor,
    SliceFloor,
}

/// Some files, and the cache that tracks them.
pub struct Subject {
    pub root: PathBuf,
    pub list: PathBuf,
    pub cache: PathBuf,
    files: usize,
}

impl Subject {
    pub fn new(bench: &Bench, name: &str, root: &Path, names: &[PathBuf]) -> Subject {
        let [list, cache] = ["list", "cache"].map(|end| bench.scratch(&format!("{name}.{end}")));
        list::write(&list, names);
        fs::write(config_beside(&list), "limit = 100").unwrap();
        Subject { root: root.to_owned(), list, cache, files: names.len() }
    }

    pub fn in_cache_of(self, other: &Subject) -> Subject {
        Subject { cache: other.cache.clone(), ..self }
    }

    /// A tracker must report `modified` files, so that no wrong answer is ever timed.
    pub fn run(&self, job: Job, modified: usize) -> Sample {
        let job = job.to_possible_value().unwrap();
        let mut child = common::child([job.get_name(), &modified.to_string()]);
        common::run(child.args([&self.list, &self.cache]).current_dir(&self.root))
    }

    pub fn run_afresh(&self, job: Job) -> Sample {
        if self.cache.exists() {
            fs::remove_dir_all(&self.cache).unwrap();
        }
        self.run(job, self.files)
    }
}

/// The config that all the files of [`Job::Tracked`] share.
fn config_beside(list: &Path) -> PathBuf {
    list.with_extension("config")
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
    let ran = |count: usize| assert_eq!(count, args.modified, "the number of files that ran");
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
        Job::Tracked => ran(lint(&cache(), list::parse(&list()), &config_beside(&args.list))),
        Job::GetAll => ran(file_cache::get_all(&cache(), list::parse(&list()))),
        Job::GetEach => ran(file_cache::get_each(&cache(), &Vec::from_iter(list::parse(&list())))),
        Job::GetOne => {
            ran(file_cache::get_one(&cache(), list::parse(&list()).next().unwrap().as_ref()))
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

/// The work reads its file and the shared config, and looks for a config in each directory above.
fn lint(cache: &CacheDir, files: impl IntoIterator<Item: AsRef<Path>>, config: &Path) -> usize {
    let work = |file: &Path, fs: &TrackedFs| -> io::Result<_> {
        let configs = file.ancestors().skip(1).filter(|dir| fs.exists(dir.join(".lintrc")));
        Ok(fs.read(file)?.len() + fs.read(config)?.len() + configs.count())
    };
    let results = PerFile::new(&cache.store("tracked")).run_tracked(files, work).unwrap();
    assert_eq!(results.failed(), 0);
    results.ran()
}

/// `bytes` for the Linux tree, and in proportion for a larger one.
pub fn memory_limit(bytes: f64, names: &[PathBuf]) -> Figure {
    Figure::Bytes(bytes * (names.len() as f64 / 78_597.0).max(1.0))
}
