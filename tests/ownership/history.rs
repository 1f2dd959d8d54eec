//! The steps of a history, and how a seed draws them.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

/// Where the user saves files. Some of these paths are outputs too.
const PLACES: &[&str] = &["out/a", "out/b", "out/d/b", "out/d/note", "out/note", "out/module/note"];
const FOLDERS: &[&str] = &["out", "out/d"];
const ALL_JOBS: &[Job] =
    &[Job::Write, Job::WriteBelow, Job::Spawn, Job::Append, Job::Unpack, Job::Nest];

/// One thing that the work does. Each has an output of its own.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Job {
    Write,
    WriteBelow,
    /// Names a file, which another program then writes.
    Spawn,
    /// Names a file, to which another program then adds, as `ar` does.
    Append,
    /// Names a directory, and leaves a read-only one in it.
    Unpack,
    /// Writes what other tracked work, on a store of its own, read from the file `part`.
    Nest,
}

impl Job {
    /// The path that the job names as its output.
    pub fn output(self) -> &'static str {
        if self == Job::Unpack { "out/module" } else { self.file() }
    }

    pub fn file(self) -> &'static str {
        match self {
            Job::Write => "out/a",
            Job::WriteBelow => "out/d/b",
            Job::Spawn => "out/b",
            Job::Append => "out/d/all.a",
            Job::Unpack => "out/module/sealed/f",
            Job::Nest => "out/nested",
        }
    }
}

/// What a build is to make. There are few versions, so that earlier results come back.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Plan {
    pub jobs: Vec<Job>,
    pub version: u8,
    pub fails: bool,
}

/// A call of restamp. For tracked work, pruning and cleaning are a build that makes nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    Build(Plan),
    Prune,
    Clean,
    Collect,
}

/// What happens in the middle of a call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    None,
    /// The user saves this file once the work has begun, and before it writes.
    Save(&'static str),
    /// The user edits `part` after the work has read it.
    EditPart,
    /// The process is killed at the step with this number.
    Kill(usize),
    /// The disk is full for the step with this number.
    FullDisk(usize),
}

#[derive(Clone, Debug)]
pub enum Step {
    Call(Call, Trouble),
    /// The last build again, which has nothing to do if nothing has happened since.
    Repeat,
    Save(&'static str),
    Remove(&'static str),
    EditPart,
    /// The user copies a folder elsewhere, and puts a symlink to the copy in its place.
    SwapInLink {
        folder: &'static str,
        leaves_root: bool,
    },
}

pub fn history(seed: u64) -> Vec<Step> {
    let rng = &mut Rng::with_seed(seed);
    let plans = [(); 3].map(|()| plan(rng));
    let first = Step::Call(Call::Build(plans[0].clone()), Trouble::None);
    [first].into_iter().chain((0..24).map(|_| step(rng, &plans))).collect()
}

fn plan(rng: &mut Rng) -> Plan {
    let jobs = ALL_JOBS.iter().copied().filter(|_| rng.bool()).collect();
    Plan { jobs, version: 0, fails: false }
}

fn step(rng: &mut Rng, plans: &[Plan]) -> Step {
    match rng.u8(..30) {
        0..12 => {
            let plan = Plan { version: rng.u8(..2), fails: rng.u8(..8) == 0, ..pick(rng, plans) };
            let trouble = match rng.u8(..8) {
                0 | 1 => Trouble::Save(pick(rng, PLACES)),
                2 => Trouble::EditPart,
                _ => interruption(rng, 60),
            };
            Step::Call(Call::Build(plan), trouble)
        }
        12..17 => {
            let call = pick(rng, &[Call::Prune, Call::Clean, Call::Collect]);
            Step::Call(call, interruption(rng, 15))
        }
        17..21 => Step::Repeat,
        21..24 => Step::Save(pick(rng, PLACES)),
        24..27 => Step::Remove(pick(rng, &[FOLDERS, FOLDERS, PLACES].concat())),
        27 => Step::EditPart,
        _ => Step::SwapInLink { folder: pick(rng, FOLDERS), leaves_root: rng.bool() },
    }
}

fn interruption(rng: &mut Rng, steps: u8) -> Trouble {
    match rng.u8(..8) {
        0 | 1 => Trouble::Kill(rng.u8(..steps).into()),
        2 => Trouble::FullDisk(rng.u8(..steps).into()),
        _ => Trouble::None,
    }
}

/// Draws a `u8`, since a `usize` would give other histories on a machine of another width.
fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[usize::from(rng.u8(..choices.len() as u8))].clone()
}
