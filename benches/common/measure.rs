//! Timing closures and processes, and finding their peak memory.

use std::ffi::{OsStr, OsString};
use std::process::{Command, Stdio};
use std::time::Instant;

const CHILD_FLAG: &str = "--child";
const PEAK_PREFIX: &str = "peak kB: ";

#[derive(Clone, Copy, Debug)]
pub enum Figure {
    Seconds(f64),
    Bytes(f64),
    Count(f64),
}

impl Figure {
    pub fn value(self) -> f64 {
        let (Figure::Seconds(value) | Figure::Bytes(value) | Figure::Count(value)) = self;
        value
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub time: Figure,
    /// The most resident memory. Known only of a [`child`], and only on Linux.
    pub peak: Option<Figure>,
}

/// Times a closure in this process.
pub fn time<T>(work: impl FnOnce() -> T) -> Sample {
    let start = Instant::now();
    std::hint::black_box(work());
    Sample { time: Figure::Seconds(start.elapsed().as_secs_f64()), peak: None }
}

/// Times a whole process, which must succeed.
pub fn run(command: &mut Command) -> Sample {
    let mut stdout = Vec::new();
    let sample = time(|| {
        let output = command.stderr(Stdio::inherit()).output();
        let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        assert!(output.status.success(), "{command:?} ended with {}", output.status);
        stdout = output.stdout;
    });
    let peak = kilobytes_after(PEAK_PREFIX, &String::from_utf8_lossy(&stdout));
    Sample { peak: peak.map(|kilobytes| Figure::Bytes(kilobytes * 1024.0)), ..sample }
}

/// A command that runs this benchmark again, and has [`serve_child`] act on `args`.
pub fn child(args: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.arg(CHILD_FLAG).args(args);
    command
}

/// Call it first in `main`. In a [`child`] it runs `work`, prints the peak memory and exits.
pub fn serve_child(work: impl FnOnce(&[OsString])) {
    let args: Vec<_> = std::env::args_os().collect();
    if args.get(1).is_none_or(|first| first != CHILD_FLAG) {
        return;
    }
    work(&args[2..]);
    // Not `ru_maxrss`, which starts at the parent's.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if let Some(peak) = kilobytes_after("VmHWM:", &status) {
        println!("{PEAK_PREFIX}{peak}");
    }
    std::process::exit(0);
}

fn kilobytes_after(prefix: &str, text: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(prefix))?.split_whitespace().next()?.parse().ok()
}

pub fn in_turn<const N: usize>(
    rounds: usize,
    mut cases: [&mut dyn FnMut() -> Sample; N],
) -> [Sample; N] {
    cases.iter_mut().for_each(|case| _ = case());
    let mut samples = [(); N].map(|()| Vec::new());
    for round in 0..rounds {
        // Another case starts each round, so that none is always first.
        for index in (0..N).map(|turn| (round + turn) % N) {
            samples[index].push(cases[index]());
        }
    }
    samples.map(|samples| Sample {
        time: median(samples.iter().map(|sample| sample.time)).expect("there is a round"),
        peak: median(samples.iter().filter_map(|sample| sample.peak)),
    })
}

pub fn median(figures: impl Iterator<Item = Figure>) -> Option<Figure> {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(|a, b| a.value().total_cmp(&b.value()));
    figures.get(figures.len() / 2).copied()
}
