//! Depfiles, `--verify` and `prune`.

use super::{TASKS, built, expect_run, summary};
use crate::common::Project;
use crate::{expect, expect_error, run};

/// Joins the files that `list` names, and says so in a depfile.
fn with_depfile(output: &str) -> Project {
    let tasks = format!(
        "[a.tasks.go]\ninputs = ['list']\noutputs = ['{output}']\ndepfile = 'out/a.d'\n\
         command = 'cat $(cat list) > out/a && test ! -e mute && echo out/a: $(cat list) > out/a.d; true'"
    );
    Project::with(&[("tasks.toml", &tasks), ("list", "x y"), ("x", "1"), ("y", "2"), ("z", "3")])
}

#[test]
fn the_files_in_a_depfile_are_inputs() {
    for output in ["out/a", "out/"] {
        let project = with_depfile(output);
        expect_run(&project, "build run go", &["a/go runs: there is no earlier run"], (0, 1));
        project.write("z", "4");
        expect_run(&project, "build run go", &[], (1, 0));
        project.write("y", "5");
        expect_run(&project, "build run go", &["a/go runs: the file y changed"], (0, 1));
        project.write("y", "2");
        expect_run(&project, "build run go", &["a/go restored: the file y changed"], (1, 0));
        assert_eq!(project.read("out/a"), "12");
    }
}

#[test]
fn a_command_that_writes_no_depfile_fails_although_an_earlier_run_left_one() {
    let project = with_depfile("out/a");
    assert_eq!(run(&project, "build run go").code, 0);
    project.write("list", "z");
    project.write("mute", "");
    let outcome = run(&project, "build run go");
    let is_named = outcome.stderr.contains("cannot read the depfile out/a.d");
    assert!(outcome.code == 1 && is_named, "{}", outcome.stderr);
}

#[test]
fn verify_finds_an_undeclared_input() {
    let tasks = "[a.tasks.go]\noutputs = ['out']\ncommand = 'cp hidden out'";
    let project = Project::with(&[("tasks.toml", tasks), ("hidden", "1")]);
    assert_eq!(run(&project, "build run go").code, 0);
    let verified = "a/go runs: its cached result is being verified";
    expect_run(&project, "build run go --verify", &[verified], (0, 1));
    project.write("hidden", "2");
    expect_run(&project, "build run go", &[], (1, 0));
    let outcome = run(&project, "build run go --verify");
    assert_eq!((outcome.code, &outcome.lines[1]), (1, &summary(0, 0, 1)));
    assert!(outcome.stderr.contains("differs from a new run in the output out"));
    expect_error(&project, "build run go --verify --force", "cannot be used with");
}

#[test]
fn prune_removes_the_outputs_of_tasks_that_are_gone_unless_they_were_edited() {
    let project = built();
    expect(&project, "build prune", 0, &["there is nothing to prune"]);
    project.write("tasks.toml", "[lib");
    expect_error(&project, "build prune", "tasks.toml, line 1");
    project.write("tasks.toml", TASKS.split("[app]").next().unwrap());
    expect(&project, "build prune", 0, &["pruned app/join"]);
    assert!(project.exists("out/lib") && !project.exists("out/app"));

    project.write("tasks.toml", "");
    project.write("out/lib", "mine");
    let outcome = run(&project, "build prune");
    assert!(outcome.stderr.starts_with("warning: lib/join: out/lib stays"), "{}", outcome.stderr);
    assert_eq!(project.read("out/lib"), "mine");
}
