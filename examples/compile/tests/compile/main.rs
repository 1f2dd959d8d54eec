//! The compiler, run as its users run it.

#[allow(unexpected_cfgs, reason = "the fixture knows the library's features")]
#[path = "../../../../tests/common/mod.rs"]
mod common;

mod errors;
mod incremental;
mod node;
mod proof;

use std::process::Command;

use common::Project;

struct Outcome {
    code: i32,
    stdout: Vec<String>,
    stderr: Vec<String>,
}

fn command(project: &Project, args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_restamp-compile"));
    command.current_dir(project.root()).args(args.split(' '));
    command
}

fn outcome_of(mut command: Command) -> Outcome {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let lines = |bytes| String::from_utf8_lossy(bytes).lines().map(String::from).collect();
    let code = output.status.code().expect("it was not killed");
    Outcome { code, stdout: lines(&output.stdout), stderr: lines(&output.stderr) }
}

fn compile(project: &Project) -> Outcome {
    outcome_of(command(project, "src --out out --explain"))
}

/// The reasons that a run gives, which must succeed.
#[track_caller]
fn explained(project: &Project) -> Vec<String> {
    let Outcome { code, mut stdout, stderr } = compile(project);
    assert_eq!((code, stderr), (0, Vec::new()));
    stdout.pop();
    stdout
}

/// The errors of a run, which must have some.
#[track_caller]
fn errors(project: &Project) -> Vec<String> {
    let outcome = compile(project);
    assert_eq!(outcome.code, 1, "{:?}", outcome.stderr);
    outcome.stderr
}
