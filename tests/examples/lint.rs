use std::fs::File;

use crate::common::{Project, with_slashes};
use crate::{expect_error, run};

#[track_caller]
fn expect_linted(project: &Project, command: &str, findings: &[&str], linted: &str) {
    let outcome = run(project, command);
    assert_eq!(Vec::from_iter(outcome.lines.iter().map(with_slashes)), findings);
    assert_eq!(outcome.stderr, format!("linted {linted}\n"));
    assert_eq!(outcome.code, i32::from(!findings.is_empty()));
}

#[test]
fn it_repeats_its_findings_and_obeys_the_config_of_each_directory() {
    let project = Project::with(&[("a", "blanks \n"), ("d/e/b", "a long line\r\n"), ("c", " \0")]);
    let blanks = "a:1: the line ends in blanks";
    expect_linted(&project, "lint", &[blanks], "3 of 3");
    expect_linted(&project, "lint", &[blanks], "0 of 3");
    project.write("d/lint.toml", "max_line_length = 10");
    let long = "d/e/b:1: the line has 11 characters";
    expect_linted(&project, "lint a d/e", &[blanks, long], "1 of 2");
    project.remove("d/lint.toml");
    expect_linted(&project, "lint", &[blanks], "0 of 3");
    expect_linted(&project, "lint --no-cache", &[blanks], "3 of 3");
}

#[test]
fn it_fixes_a_file_once_and_again_after_an_undo() {
    let project = Project::new();
    for _ in 0..2 {
        project.write("a", "one \r\ntwo");
        expect_linted(&project, "lint --fix", &[], "1 of 1");
        expect_linted(&project, "lint --fix", &[], "0 of 1");
        assert_eq!(project.read("a"), "one\r\ntwo\r\n");
    }
}

#[test]
fn standard_input_shares_its_findings_with_the_saved_file() {
    let project = Project::new();
    let typed = File::open(project.write(project.outside("typed"), "no end")).unwrap();
    let output = project.example("lint").arg("--stdin-filename=a").stdin(typed).output().unwrap();
    let finding = "a:1: the last line has no end";
    assert_eq!(String::from_utf8(output.stdout).unwrap().trim(), finding);
    project.write("a", "no end");
    expect_linted(&project, "lint", &[finding], "0 of 1");
}

#[test]
fn a_missing_file_or_a_bad_config_is_named() {
    let project = Project::with(&[("d/a", ""), ("d/lint.toml", "max = 1")]);
    expect_error(&project, "lint absent", "cannot read absent");
    expect_error(&project, "lint d", "cannot use d/lint.toml");
}
