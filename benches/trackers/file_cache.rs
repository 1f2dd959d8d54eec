//! What a tool pays for a `FileCache`, against the bare system calls.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rayon::prelude::*;
use restamp::{CacheDir, FileCache, Lookup};

use crate::common::{Bench, Figure, let_files_age};
use crate::jobs::{Job, Subject, memory_limit};

const KEY: (&str, u32) = ("lint 1.0", 100);

/// The value is as small as a linter's for a clean file. The work does nothing.
type Findings = (Vec<String>, u32);

fn open(cache: &CacheDir) -> FileCache<Findings> {
    FileCache::open(&cache.store("findings"))
}

fn missed(lookup: Lookup<Findings>) -> usize {
    let is_miss = matches!(lookup, Lookup::Miss(_));
    assert_eq!(lookup.or_run(|_| io::Result::Ok((Vec::new(), 7))).unwrap().1, 7);
    is_miss.into()
}

/// Gives the number of misses.
pub fn get_all<'a>(cache: &CacheDir, files: impl Iterator<Item = &'a OsStr>) -> usize {
    open(cache).get_all(files.map(|file| (file, KEY))).into_iter().map(missed).sum()
}

/// Gives the number of misses.
pub fn get_each(cache: &CacheDir, files: &[&OsStr]) -> usize {
    let cache = open(cache);
    files.par_iter().map(|file| missed(cache.get(file, KEY))).sum()
}

/// Gives the number of misses.
pub fn get_one(cache: &CacheDir, file: &Path) -> usize {
    missed(open(cache).get(file, KEY))
}

pub fn measure(bench: &Bench, root: &Path, names: &[PathBuf]) {
    let subject = Subject::new(bench, "file-cache", root, names);
    let one = Subject::new(bench, "file-cache-one", root, &names[names.len() / 2..][..1]);
    let one = one.in_cache_of(&subject);
    let_files_age();
    subject.run(Job::GetAll, names.len());

    let [all, each, alone, floor] = bench.in_turn([
        &mut || subject.run(Job::GetAll, 0),
        &mut || subject.run(Job::GetEach, 0),
        &mut || one.run(Job::GetOne, 0),
        &mut || subject.run(Job::StatFloor, 0),
    ]);
    let case = |what| format!("file cache, {what}");
    bench.ratio(&case("no change, get_all"), all.time, "stat floor", floor.time, Some(1.3));
    bench.ratio(&case("no change, get"), each.time, "stat floor", floor.time, Some(1.8));
    bench.ratio(&case("one file alone"), alone.time, "the whole run", all.time, Some(0.15));
    if let Some(peak) = all.peak {
        bench.limit(&case("peak memory"), peak, memory_limit(50e6, names));
    }
    let written = Figure::Bytes(bytes_for_one_edit(bench, &subject, names));
    bench.limit(&case("written after one edit"), written, Figure::Bytes(100e3));

    let [all, each, floor] = bench.in_turn([
        &mut || subject.run_afresh(Job::GetAll),
        &mut || subject.run_afresh(Job::GetEach),
        &mut || subject.run(Job::HashFloor, 0),
    ]);
    for (what, ours) in [("first run, get_all", all), ("first run, get", each)] {
        bench.ratio(&case(what), ours.time, "read-and-hash floor", floor.time, Some(2.0));
    }
}

/// The most that a whole run writes over ten edits of one file, which lies outside the tree.
fn bytes_for_one_edit(bench: &Bench, subject: &Subject, names: &[PathBuf]) -> f64 {
    let edited = bench.scratch("file-cache-edited.c");
    let names = [names, std::slice::from_ref(&edited)].concat();
    let with_edited = Subject::new(bench, "file-cache-edit", &subject.root, &names);
    let with_edited = with_edited.in_cache_of(subject);
    let written = (0..10).map(|edit| {
        fs::write(&edited, edit.to_string()).unwrap();
        let before = bytes_written();
        with_edited.run(Job::GetAll, 1);
        bytes_written() - before
    });
    written.max().unwrap() as f64
}

/// What this process and its finished children have passed to `write`, by Linux's count.
fn bytes_written() -> u64 {
    let counts = fs::read_to_string("/proc/self/io").expect("this case needs Linux");
    counts.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse().unwrap()
}
