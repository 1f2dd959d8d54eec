//! What all benchmarks share. Each takes its cases in turn with their peers, so that a busy machine
//! slows both alike, and judges the ratio of their medians.
//!
//! ```ignore
//! fn main() {
//!     common::serve_child(|args| { /* what `common::child(args)` runs */ });
//!     let bench = Bench::start("trackers");
//!     let [ours, git] = bench.in_turn([&mut || run(&mut child(["walk"])), &mut || run(&mut git)]);
//!     bench.ratio("no change", ours.time, "git status", git.time, Some(1.25));
//! }
//! ```

#![allow(dead_code, unused_imports, reason = "each benchmark uses a part of it")]

mod measure;
mod rows;

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Parser;

pub use measure::{Figure, Sample, child, median, run, serve_child, time};

#[derive(Parser)]
struct Args {
    /// The source tree to measure on, if this benchmark takes one. It is only read.
    tree: Option<PathBuf>,
    /// How many times each case runs.
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Runs only the groups of cases with this in their name. May be given again.
    #[arg(long)]
    only: Vec<String>,
    /// Given by `cargo bench`.
    #[arg(long, hide = true)]
    bench: bool,
}

/// One run of one benchmark.
pub struct Bench {
    args: Args,
    rows: rows::Rows,
    scratch: tempfile::TempDir,
}

impl Bench {
    /// Reads the command line, and prints the head of the table.
    pub fn start(name: &'static str) -> Bench {
        let args = Args::parse();
        let temp = Path::new(env!("CARGO_TARGET_TMPDIR"));
        std::fs::create_dir_all(temp).unwrap();
        println!("{name}: medians of {} rounds on {} cores", args.rounds, cores());
        if cfg!(debug_assertions) {
            println!("this is a debug build, so its figures mean nothing");
        }
        let rows = rows::Rows::start(name, temp.with_file_name("bench-rows.tsv"));
        Bench { args, rows, scratch: tempfile::tempdir_in(temp).unwrap() }
    }

    /// The tree that was given, as an absolute path.
    pub fn tree(&self) -> Option<PathBuf> {
        self.args.tree.as_ref().map(|tree| {
            tree.canonicalize().unwrap_or_else(|error| {
                eprintln!("cannot measure on {}: {error}", tree.display());
                std::process::exit(2)
            })
        })
    }

    /// A path in a directory under `target/` that is removed when the benchmark ends.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Whether `--only` lets this group of cases run.
    pub fn wants(&self, group: &str) -> bool {
        self.args.only.is_empty() || self.args.only.iter().any(|only| group.contains(only))
    }

    /// The median of each case. They run in turn, after one round that warms up and is not counted.
    /// A case may prepare before it measures.
    pub fn in_turn<const N: usize>(&self, cases: [&mut dyn FnMut() -> Sample; N]) -> [Sample; N] {
        measure::in_turn(self.args.rounds.into(), cases)
    }

    /// Reports a figure against a peer's. The target is the highest ratio that is good enough.
    pub fn ratio(&self, case: &str, ours: Figure, peer: &str, theirs: Figure, target: Option<f64>) {
        self.rows.add(case, ours, peer, theirs, target);
    }

    /// Reports a figure that must not pass a fixed limit.
    pub fn limit(&self, case: &str, ours: Figure, limit: Figure) {
        self.rows.add(case, ours, "limit", limit, Some(1.0));
    }
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Waits until the files just written are old enough for their stats to be trusted.
pub fn let_files_age() {
    std::thread::sleep(Duration::from_millis(2200));
}
