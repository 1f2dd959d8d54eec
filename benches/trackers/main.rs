//! The cost of `diff_inputs` under `Style::Hash`, against git and against the bare system calls,
//! that of `PerFile::run_tracked` against `diff_inputs`, and that of a `FileCache`.
//!
//! ```sh
//! cargo bench --bench trackers -- path/to/linux-source-6.1
//! ```
//!
//! The tree is only read. One that git would not walk is copied for `no-change`.
//! The groups for `--only` are `no-change`, `first-run`, `large-file`,
//! `tracked`, `file-cache`, `durable`, `scale` and `small`.

#[path = "../common/mod.rs"]
mod common;
mod durable;
mod file_cache;
mod floors;
mod git;
mod jobs;
mod list;
mod tracked;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::{fs, io, thread};

use common::{Bench, Figure, let_files_age, run, time};
use git::Git;
use jobs::{Job, Subject, memory_limit};
use restamp::{CacheDir, Style, diff_inputs};

fn main() {
    common::serve_child(jobs::serve);
    let bench = Bench::start("trackers");
    let tree = bench.tree().unwrap_or_else(|| {
        eprintln!("no tree was given, so this measures restamp's own sources, which are few");
        Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
    });
    let names = list::names_below(&tree);
    let subject = Subject::new(&bench, "tree", &tree, &names);
    if bench.wants("no-change") {
        let walkable = git::walkable(&tree, bench.scratch("walkable"));
        no_change(&bench, &Subject::new(&bench, "walked", &walkable, &names), &names);
    }
    if bench.wants("tracked") {
        tracked::no_change(&bench, &tree, &names);
    }
    if bench.wants("file-cache") {
        file_cache::measure(&bench, &tree, &names);
    }
    if bench.wants("first-run") {
        first_run(&bench, &subject);
    }
    if bench.wants("large-file") {
        large_file(&bench);
    }
    if bench.wants("durable") {
        durable::with_a_change(&bench);
    }
    if bench.wants("small") {
        small(&bench);
    }
    if bench.wants("scale") {
        scale(&bench, &names);
    }
    println!("\n{} has {} files", tree.display(), names.len());
}

fn no_change(bench: &Bench, subject: &Subject, names: &[PathBuf]) {
    let git = Git::index(&bench.scratch("git"), &subject.root, &subject.list);
    let remembering =
        Git::index(&bench.scratch("git-cached"), &subject.root, &subject.list).remembering();
    // The file to edit is listed with the tree's, and lies outside it.
    let edited = bench.scratch("edited.c");
    fs::write(&edited, "0").unwrap();
    let with_edited = [names, std::slice::from_ref(&edited)].concat();
    let with_edited = Subject::new(bench, "edit", &subject.root, &with_edited);
    let_files_age();
    subject.run(Job::Listed, names.len());
    with_edited.run(Job::Listed, names.len() + 1);

    let mut edits = 0;
    with_each_page_size(|pages| {
        let [listed, floor, tracked, walked, remembered, status, cached, edit] = bench.in_turn([
            &mut || subject.run(Job::Listed, 0),
            &mut || subject.run(Job::StatFloor, 0),
            &mut || run(&mut git.command(&["status", "-uno"])),
            &mut || subject.run(Job::Walked, 0),
            &mut || subject.run(Job::Remembered, 0),
            &mut || run(&mut git.command(&["status"])),
            &mut || run(&mut remembering.command(&["status"])),
            &mut || {
                edits += 1;
                fs::write(&edited, edits.to_string()).unwrap();
                with_edited.run(Job::Listed, 1)
            },
        ]);
        let case = format!("no change, list given{pages}");
        bench.ratio(&case, listed.time, "git status -uno", tracked.time, Some(0.9));
        bench.ratio(&case, listed.time, "stat floor", floor.time, Some(1.15));
        let case = format!("no change, walk{pages}");
        bench.ratio(&case, walked.time, "git status", status.time, Some(0.8));
        let case = format!("no change, remembered walk{pages}");
        bench.ratio(&case, remembered.time, "git, untracked cache", cached.time, Some(1.0));
        bench.ratio(
            &format!("one file edited{pages}"),
            edit.time,
            "no change",
            listed.time,
            Some(2.2),
        );
        let limit = memory_limit(40e6, names);
        for (case, ours) in
            [("list given", listed), ("walk", walked), ("remembered walk", remembered)]
        {
            if let Some(peak) = ours.peak.filter(|_| pages.is_empty()) {
                bench.limit(&format!("peak memory, {case}"), peak, limit);
            }
        }
    });
}

fn first_run(bench: &Bench, subject: &Subject) {
    with_each_page_size(|pages| {
        let [ours, floor] = bench.in_turn([&mut || subject.run_afresh(Job::Listed), &mut || {
            subject.run(Job::HashFloor, 0)
        }]);
        bench.ratio(
            &format!("first run{pages}"),
            ours.time,
            "read-and-hash floor",
            floor.time,
            Some(1.3),
        );
    });
}

/// Calls `measure` with huge pages allowed, and on Linux also with them turned off for this process
/// and its children. It is given what to add to the name of a case.
fn with_each_page_size(mut measure: impl FnMut(&str)) {
    measure("");
    #[cfg(target_os = "linux")]
    {
        rustix::thread::disable_transparent_huge_pages(true).unwrap();
        measure(", no huge pages");
        rustix::thread::disable_transparent_huge_pages(false).unwrap();
    }
}

fn large_file(bench: &Bench) {
    let root = bench.scratch("large");
    fs::create_dir(&root).unwrap();
    let (mut file, mut block) = (fs::File::create(root.join("file")).unwrap(), vec![0; 1 << 20]);
    blake3::Hasher::new().finalize_xof().fill(&mut block);
    (0..512).for_each(|_| file.write_all(&block).unwrap());
    file.sync_all().unwrap();
    let subject = Subject::new(bench, "large", &root, &["file".into()]);
    let_files_age();

    let [ours, all_cores, one_core] = bench.in_turn([
        &mut || subject.run_afresh(Job::Listed),
        &mut || subject.run(Job::SliceFloor, 0),
        &mut || subject.run(Job::HashFloor, 0),
    ]);
    let case = "first run, one file of 512 MiB";
    bench.ratio(case, ours.time, "floor on all cores", all_cores.time, Some(1.4));
    bench.ratio(case, ours.time, "floor on one core", one_core.time, None);
    fs::remove_dir_all(root).unwrap();
}

/// One copy of the tree's names against ten. The files are empty, since no change reads none.
fn scale(bench: &Bench, names: &[PathBuf]) {
    let root = bench.scratch("copies");
    let copy = |n| names.iter().map(move |name| Path::new(&format!("{n}")).join(name));
    let copies: Vec<_> = (0..10).flat_map(copy).collect();
    for siblings in copies.chunk_by(|a, b| a.parent() == b.parent()) {
        fs::create_dir_all(root.join(&siblings[0]).parent().unwrap()).unwrap();
        siblings.iter().for_each(|name| fs::write(root.join(name), "").unwrap());
    }
    let once = Subject::new(bench, "once", &root, &copies[..names.len()]);
    let tenfold = Subject::new(bench, "tenfold", &root, &copies);
    rustix::fs::sync();
    let_files_age();
    for (job, prefix) in
        [(Job::Listed, ""), (Job::Tracked, "tracked, "), (Job::GetAll, "file cache, ")]
    {
        once.run(job, names.len());
        tenfold.run(job, copies.len());
        let [once, tenfold] =
            bench.in_turn([&mut || once.run(job, 0), &mut || tenfold.run(job, 0)]);
        let case = |what| format!("{prefix}ten times the files, {what}");
        bench.ratio(&case("time"), tenfold.time, "the tree", once.time, Some(12.0));
        if let (Some(once), Some(tenfold)) = (once.peak, tenfold.peak) {
            bench.ratio(&case("memory"), tenfold, "the tree", once, Some(12.0));
        }
    }
}

fn small(bench: &Bench) {
    const CALLS: usize = 1000;
    let root = bench.scratch("small");
    fs::create_dir(&root).unwrap();
    let files: Vec<_> = (0..10).map(|n| root.join(format!("{n}.c"))).collect();
    files.iter().for_each(|file| fs::write(file, "int x;").unwrap());
    let store = CacheDir::new(&root, ".cache").unwrap().store("files");
    let has_changes = || {
        diff_inputs(&store, Style::Hash, &files, |report| io::Result::Ok(report.has_changes()))
            .unwrap()
    };
    let_files_age();
    assert!(has_changes());

    let first_thread = next_thread_number();
    let [calls] =
        bench.in_turn([&mut || time(|| (0..CALLS).for_each(|_| assert!(!has_changes())))]);
    let started = next_thread_number() - first_thread - 1;
    let call = Figure::Seconds(calls.time.value() / CALLS as f64);
    bench.limit("10 files, no change, in process", call, Figure::Seconds(100e-6));
    bench.limit("10 files, threads started", Figure::Count(started.into()), Figure::Count(0.0));
}

/// `std` numbers its threads in order, so two of these tell how many were started between them.
fn next_thread_number() -> u32 {
    let id = thread::spawn(|| format!("{:?}", thread::current().id())).join().unwrap();
    id.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap()
}
