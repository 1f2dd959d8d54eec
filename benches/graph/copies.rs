//! The cases on graphs of copies: a first build, no change, one edit, and ten times the tasks.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::common::{Bench, Figure, let_files_age, median};
use crate::shape::{Shape, ninja};

/// A debug build only shows that the benchmark runs.
const TASKS: usize = if cfg!(debug_assertions) { 200 } else { 10_000 };
const FLAT: Shape = Shape { tasks: TASKS, chain: 1, headers: 0 };
/// A first build takes seconds, so it gets few rounds.
const FIRST_BUILDS: usize = 3;

pub fn flat(bench: &Bench) {
    let theirs = FLAT.built_by_ninja(bench);
    let [root, bare_root] = ["ours", "bare"].map(|name| FLAT.write_sources(bench, name));
    rustix::fs::sync();
    let_files_age();

    // What a round made is moved aside, since ext4 is slow to create files just after a deletion.
    let rounds = (0..FIRST_BUILDS).map(|round| {
        for made in [root.join("out"), root.join(".cache"), bare_root.join("out")] {
            let _ = fs::rename(&made, made.with_extension(round.to_string()));
        }
        rustix::fs::sync();
        let bare = FLAT.copy_bare(&bare_root);
        let first = FLAT.build(&root, TASKS);
        let_files_age();
        [first, bare, FLAT.build(&root, 0), ninja(&theirs)].map(|sample| sample.time)
    });
    let rounds = Vec::from_iter(rounds);
    let [first, bare, next, their_next] =
        [0, 1, 2, 3].map(|case| median(rounds.iter().map(|round| round[case])).unwrap());
    bench.ratio("first build, 10,000 tasks", first, "bare copies", bare, Some(4.0));
    bench.ratio("the next run, 2 s later", next, "ninja", their_next, Some(2.5));

    rustix::fs::sync();
    no_change(bench, "no change, 10,000 tasks", FLAT, &root, &theirs);

    let edit = |root: &Path| {
        fs::write(root.join(FLAT.input(fastrand::usize(..TASKS))), fastrand::u64(..).to_string())
    };
    let [ours, theirs] = bench
        .in_turn([&mut || edit(&root).map(|()| FLAT.build(&root, 1)).unwrap(), &mut || {
            edit(&theirs).map(|()| ninja(&theirs)).unwrap()
        }]);
    bench.ratio("one source edited", ours.time, "ninja", theirs.time, Some(1.0));
}

pub fn chains(bench: &Bench) {
    let shape = Shape { chain: 10, ..FLAT };
    let root = built(bench, shape, "ours");
    no_change(bench, "no change, 10,000 in chains", shape, &root, &shape.built_by_ninja(bench));
}

pub fn shared_glob(bench: &Bench) {
    let shape = Shape { tasks: TASKS / 10, headers: 500, ..FLAT };
    let root = built(bench, shape, "ours");
    no_change(bench, "no change, a shared glob", shape, &root, &shape.built_by_ninja(bench));
    let size = Figure::Bytes(disk_use(&root.join(".cache")) as f64);
    bench.limit("its cache, in blocks on disk", size, Figure::Bytes(10e6));
}

pub fn scale(bench: &Bench) {
    let [mut large, mut small] = [Shape { tasks: 10 * TASKS, ..FLAT }, FLAT].map(|shape| {
        let root = built(bench, shape, "scale");
        move || shape.build(&root, 0)
    });
    let [large, small] = bench.in_turn([&mut large, &mut small]);
    bench.ratio("no change, 100,000 tasks", large.time, "10,000 tasks", small.time, Some(12.0));
    if let Some((large, small)) = large.peak.zip(small.peak) {
        bench.ratio("peak memory, 100,000 tasks", large, "10,000 tasks", small, Some(12.0));
    }
}

fn built(bench: &Bench, shape: Shape, name: &str) -> PathBuf {
    let root = shape.write_sources(bench, name);
    let_files_age();
    shape.build(&root, shape.tasks);
    rustix::fs::sync();
    root
}

fn no_change(bench: &Bench, case: &str, shape: Shape, root: &Path, theirs: &Path) {
    let [ours, theirs] = bench.in_turn([&mut || shape.build(root, 0), &mut || ninja(theirs)]);
    bench.ratio(case, ours.time, "ninja", theirs.time, Some(1.0));
}

/// As `du` counts it.
fn disk_use(path: &Path) -> u64 {
    let below = path.read_dir().into_iter().flatten().map(|entry| disk_use(&entry.unwrap().path()));
    path.symlink_metadata().unwrap().blocks() * 512 + below.sum::<u64>()
}
