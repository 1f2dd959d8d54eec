//! What a cached task costs: a hit in place against the bare stats, a restore against `cp -r`, and
//! the memory that a large output takes. Each case is a whole process.
//!
//! ```sh
//! cargo bench --bench tasks
//! ```
//!
//! It takes no tree, and needs 4 GB of disk. The groups for `--only` are `in-place`, `restore` and
//! `large-file`.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "only the stat floor is used here")]
#[path = "../trackers/floors.rs"]
mod floors;

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use common::{Bench, Figure, Sample, child, let_files_age, run};
use restamp::CacheDir;
use restamp::task::{Context, Status, Task, TaskCache};

const FILES: usize = 14_000;
const LARGE_BYTES: u64 = 2_000_000_000;

fn main() {
    common::serve_child(serve);
    let bench = Bench::start("tasks");
    if bench.wants("in-place") {
        in_place(&bench);
    }
    if bench.wants("restore") {
        restore(&bench);
    }
    if bench.wants("large-file") {
        large_file(&bench);
    }
}

fn in_place(bench: &Bench) {
    for (job, case) in [("dir", "14,000 files"), ("area", "14,000 named files")] {
        let root = bench.scratch(&format!("in-place-{job}"));
        call(&root, job, Status::Ran);
        let_files_age();
        let [ours, floor] = bench
            .in_turn([&mut || call(&root, job, Status::UpToDate), &mut || {
                run(child(["floor"]).current_dir(&root))
            }]);
        let case = format!("hit in place, {case}");
        bench.ratio(&case, ours.time, "stat floor", floor.time, Some(1.5));
    }
}

fn restore(bench: &Bench) {
    let root = bench.scratch("restore");
    call(&root, "dir", Status::Ran);
    let copy = |from, to| run(Command::new("cp").args(["-r", from, to]).current_dir(&root));
    copy("out", "original");
    let clear = || {
        fs::remove_dir_all(root.join("out")).unwrap();
        // So that neither case pays for writing out what the other left.
        rustix::fs::sync();
    };
    let [ours, cp] = bench.in_turn([
        &mut || {
            clear();
            call(&root, "dir", Status::Restored)
        },
        &mut || {
            clear();
            copy("original", "out")
        },
    ]);
    bench.ratio("restore 14,000 files", ours.time, "cp -r", cp.time, Some(1.3));
}

/// Once each, since memory does not vary as time does.
fn large_file(bench: &Bench) {
    let root = bench.scratch("large");
    let stored = call(&root, "large", Status::Ran);
    fs::remove_dir_all(root.join("out")).unwrap();
    let restored = call(&root, "large", Status::Restored);
    assert_eq!(root.join("out/large").metadata().unwrap().len(), LARGE_BYTES);
    for (case, sample) in [("storing", stored), ("restoring", restored)] {
        if let Some(peak) = sample.peak {
            bench.limit(&format!("peak memory, {case} 2 GB"), peak, Figure::Bytes(64e6));
        }
    }
}

/// Calls the task `job` in a process of its own, which fails on any other status.
fn call(root: &Path, job: &str, expected: Status) -> Sample {
    fs::create_dir_all(root).unwrap();
    run(child([job, &expected.to_string()]).current_dir(root))
}

fn serve(args: &[OsString]) {
    let job = args[0].to_str().unwrap();
    if job == "floor" {
        let names: Vec<_> = names().collect();
        return floors::stat(&names.iter().map(OsStr::new).collect::<Vec<_>>());
    }
    let cache = TaskCache::new(&CacheDir::new(env::current_dir().unwrap(), ".cache").unwrap());
    let outcome = match job {
        "dir" => Task::new(job).output_dir("out").run(&cache, write_many),
        "area" => Task::new(job).output_area("out").run(&cache, write_many),
        _ => Task::new(job).output("out/large").run(&cache, |task| {
            let mut file = fs::File::create(task.path("out/large"))?;
            io::copy(&mut noise("large", LARGE_BYTES), &mut file).map(drop)
        }),
    };
    assert_eq!(args[1], *outcome.unwrap().status().to_string());
}

/// Fifty to a directory.
fn names() -> impl Iterator<Item = String> {
    (0..FILES).map(|n| format!("out/package{:03}/Class{n:05}.class", n / 50))
}

/// Distinct files of 0.5 to 8 kB, as a compiler's are.
fn write_many(task: &Context) -> io::Result<()> {
    names().zip((1..=16).cycle()).try_for_each(|(name, blocks)| {
        let mut file = fs::File::create(task.output(&name)?)?;
        io::copy(&mut noise(&name, 500 * blocks), &mut file).map(drop)
    })
}

fn noise(seed: &str, bytes: u64) -> impl Read {
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().take(bytes)
}
