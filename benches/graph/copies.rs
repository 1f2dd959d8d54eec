//! The cases on graphs of copies: a first build, no change, one edit, and ten times the tasks.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::common::{Bench, Figure, Sample, let_files_age, median};
use crate::shape::{Shape, ninja};

/// A debug build only shows that the benchmark runs.
const TASKS: usize = if cfg!(debug_assertions) { 200 } else { 10_000 };
const FLAT: Shape = Shape { tasks: TASKS, chain: 1, headers: 0 };
/// A first build takes seconds, so it gets few rounds.
const FIRST_BUILDS: usize = 5;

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
    bench.ratio("first build, 10,000 tasks", first, "bare copies", bare, Some(3.0));
    match FLAT.calls_per_task(bench) {
        Some(calls) => {
            bench.limit("its system calls a task", Figure::Count(calls), Figure::Count(20.0))
        }
        None => println!("system calls are not counted, since strace is not installed"),
    }
    let (files, bytes) = disk_use(&root.join(".cache"));
    bench.limit("its cache, in files", Figure::Count(files as f64), Figure::Count(100.0));
    bench.limit("its cache, in bytes on disk", Figure::Bytes(bytes as f64), Figure::Bytes(20e6));
    bench.ratio("the next run, 2 s later", next, "ninja", their_next, Some(2.5));

    rustix::fs::sync();
    no_change(bench, "no change, 10,000 tasks", FLAT, &root, &theirs);

    let one = Shape { tasks: 1, ..FLAT };
    let (own_root, _) = built(bench, one, "alone");
    let [beside, alone] =
        bench.in_turn([&mut || FLAT.check_alone(&root), &mut || one.check_alone(&own_root)]);
    bench.ratio("a lone task beside 10,000", beside.time, "by itself", alone.time, Some(2.0));

    let edit = |root: &Path| {
        fs::write(root.join(FLAT.input(fastrand::usize(..TASKS))), fastrand::u64(..).to_string())
    };
    let [ours, theirs] = bench
        .in_turn([&mut || edit(&root).map(|()| FLAT.build(&root, 1)).unwrap(), &mut || {
            edit(&theirs).map(|()| ninja(&theirs)).unwrap()
        }]);
    bench.ratio("one source edited", ours.time, "ninja", theirs.time, Some(0.9));
}

pub fn chains(bench: &Bench) {
    let shape = Shape { chain: 10, ..FLAT };
    let (root, _) = built(bench, shape, "ours");
    no_change(bench, "no change, 10,000 in chains", shape, &root, &shape.built_by_ninja(bench));
}

pub fn shared_glob(bench: &Bench) {
    let shape = Shape { tasks: TASKS / 10, headers: 500, ..FLAT };
    let (root, _) = built(bench, shape, "ours");
    no_change(bench, "no change, a shared glob", shape, &root, &shape.built_by_ninja(bench));
    let size = Figure::Bytes(disk_use(&root.join(".cache")).1 as f64);
    bench.limit("its cache, in blocks on disk", size, Figure::Bytes(10e6));
}

pub fn scale(bench: &Bench) {
    let [mut large, mut small] = [Shape { tasks: 10 * TASKS, ..FLAT }, FLAT].map(|shape| {
        let (root, first) = built(bench, shape, "scale");
        if let Some(peak) = first.peak.filter(|_| shape.tasks > TASKS) {
            bench.limit(
                "peak memory, first build of 100,000",
                peak,
                Figure::Bytes(f64::from(300 << 20)),
            );
        }
        move || shape.build(&root, 0)
    });
    let [large, small] = bench.in_turn([&mut large, &mut small]);
    bench.ratio("no change, 100,000 tasks", large.time, "10,000 tasks", small.time, Some(12.0));
    if let Some((large, small)) = large.peak.zip(small.peak) {
        bench.ratio("peak memory, 100,000 tasks", large, "10,000 tasks", small, Some(12.0));
    }
}

fn built(bench: &Bench, shape: Shape, name: &str) -> (PathBuf, Sample) {
    let root = shape.write_sources(bench, name);
    let_files_age();
    let first = shape.build(&root, shape.tasks);
    rustix::fs::sync();
    (root, first)
}

fn no_change(bench: &Bench, case: &str, shape: Shape, root: &Path, theirs: &Path) {
    let [ours, theirs] = bench.in_turn([&mut || shape.build(root, 0), &mut || ninja(theirs)]);
    let target = if shape.chain == 1 && shape.headers == 0 { 0.9 } else { 1.0 };
    bench.ratio(case, ours.time, "ninja", theirs.time, Some(target));
}

/// The files, and the bytes as `du` counts them.
fn disk_use(path: &Path) -> (u64, u64) {
    let below = path.read_dir().into_iter().flatten().map(|entry| disk_use(&entry.unwrap().path()));
    let own = path.symlink_metadata().unwrap();
    below.fold((own.is_file().into(), own.blocks() * 512), |sum, it| (sum.0 + it.0, sum.1 + it.1))
}
