//! The examples of the trackers, run as their users run them.

#[path = "../common/mod.rs"]
mod common;

#[cfg(feature = "watch")]
mod build;
mod bundle;
mod cc;
mod changes;
mod count_lines;
mod format;
mod lint;
mod site;
mod todo;

use common::Project;

struct Outcome {
    code: i32,
    lines: Vec<String>,
    stderr: String,
}

/// Runs a command line whose words are separated by spaces.
fn run(project: &Project, command: &str) -> Outcome {
    let mut words = command.split(' ');
    let output = project.example(words.next().unwrap()).args(words).output().unwrap();
    Outcome {
        code: output.status.code().unwrap(),
        lines: String::from_utf8_lossy(&output.stdout).lines().map(String::from).collect(),
        stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
    }
}

#[track_caller]
fn expect(project: &Project, command: &str, code: i32, lines: &[&str]) {
    let outcome = run(project, command);
    assert_eq!(outcome.lines, lines, "{}", outcome.stderr);
    assert_eq!(outcome.code, code, "{}", outcome.stderr);
}

#[track_caller]
fn expect_error(project: &Project, command: &str, naming: &str) {
    let outcome = run(project, command);
    assert_eq!(outcome.code, 2);
    assert!(common::with_slashes(&outcome.stderr).contains(naming), "{}", outcome.stderr);
}

#[test]
fn each_has_help_and_refuses_an_unknown_option() {
    let project = Project::new();
    for example in ["bundle", "cc", "changes", "count_lines", "format", "lint", "site", "todo"] {
        let help = run(&project, &format!("{example} --help"));
        assert_eq!(help.code, 0);
        assert!(help.lines.iter().any(|line| line.starts_with(&format!("Usage: {example}"))));
        expect_error(&project, &format!("{example} --nonsense"), "--nonsense");
    }
}
