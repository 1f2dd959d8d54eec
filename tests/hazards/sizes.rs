//! Costs that must grow no faster than the job, counted at two sizes.

#![cfg(target_os = "linux")]

use std::{fs, io};

use restamp::{CacheDir, PerFile, Result};
use rustix::process::{Resource, Rlimit, setrlimit};

use crate::common::Project;
use crate::support::{as_child, child};

/// The bytes that this thread reads and writes during `work`.
fn bytes_moved(work: impl FnOnce()) -> u64 {
    let so_far = || -> u64 {
        let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
        let counts = counts.lines().filter_map(|line| line.split_once("char: "));
        counts.map(|(_, count)| count.parse::<u64>().unwrap()).sum()
    };
    let before = so_far();
    work();
    so_far() - before
}

#[test]
fn many_transactions_cost_in_proportion_to_their_number() {
    let [few, many] = [100, 400].map(|modules| {
        let project = Project::new();
        let build = |letter: &str| {
            for module in 0..modules {
                let write = |cache: &CacheDir| -> Result<()> {
                    cache.store(&format!("module {module}")).write(&letter.repeat(5000))
                };
                project.cache().transaction(write).unwrap();
            }
        };
        ["a", "a", "b"].map(|letter| bytes_moved(|| build(letter)))
    });
    assert!(few.iter().zip(many).all(|(few, many)| many < 5 * few), "{few:?}, then {many:?}");
}

#[test]
fn large_results_fit_in_an_address_space_of_a_few_times_their_size() {
    for megabytes in [60, 120] {
        let project = Project::new();
        let mut run = child(&project, "sizes::child_with_large_results", megabytes);
        assert!(run.status().unwrap().success(), "{megabytes} MB");
    }
}

#[test]
#[ignore = "a child process of other tests"]
fn child_with_large_results() {
    let (cache, megabytes) = as_child();
    let megabytes: u64 = megabytes.parse().unwrap();
    let limit = Some((1 << 30) * megabytes / 120);
    setrlimit(Resource::As, Rlimit { current: limit, maximum: limit }).unwrap();
    let files = Vec::from_iter((0..megabytes).map(|file| file.to_string()));
    for expected in [files.len(), 0] {
        let work = |_: &_| io::Result::Ok("x".repeat(1_000_000));
        let results = PerFile::new(&cache.store("large")).jobs(1).run(&files, work).unwrap();
        assert_eq!(results.ran(), expected);
    }
}
