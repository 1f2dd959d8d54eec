//! The task runner: its commands, its file and its watch.

mod commands;
mod discovery;
mod tasks_file;
mod watch;

use crate::common::Project;

const TASKS: &str = r#"[lib.tasks.join]
inputs = ["lib/**"]
outputs = ["out/lib"]
command = "cat lib/* | tr -d ' ' > out/lib"

[app]
deps = ["lib"]

[app.tasks.join]
inputs = ["app/**"]
outputs = ["out/app"]
command = "cat out/lib app/* > out/app"
transitive = true
"#;

const FIRST_RUN: [&str; 2] =
    ["lib/join runs: there is no earlier run", "app/join runs: there is no earlier run"];

fn two_modules() -> Project {
    Project::with(&[("tasks.toml", TASKS), ("lib/a", "1"), ("app/b", "2")])
}

fn summary(hits: usize, runs: usize, errors: usize) -> String {
    let count = |n, noun| format!("{n} {noun}{}", if n == 1 { "" } else { "s" });
    let rate = 100 * hits / (hits + runs + errors);
    let [hits, runs, errors] =
        [count(hits, "disk hit"), count(runs, "task"), count(errors, "error")];
    format!("cache {rate}%, {hits}, 0 remote hits, {runs} run, {errors}")
}

/// Asserts a success that prints `lines`, and then a summary with so many hits and runs.
#[track_caller]
fn expect_run(project: &Project, command: &str, lines: &[&str], (hits, runs): (usize, usize)) {
    crate::expect(project, command, 0, &[lines, &[&summary(hits, runs, 0)]].concat());
}

fn built() -> Project {
    let project = two_modules();
    expect_run(&project, "build run join", &FIRST_RUN, (0, 2));
    project
}
