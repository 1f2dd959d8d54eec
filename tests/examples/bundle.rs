use crate::common::Project;
use crate::{expect, expect_error, run};

const RAN: &str = "cache 0%, 0 disk hits, 0 remote hits, 1 task run, 0 errors";
const HIT: &str = "cache 100%, 1 disk hit, 0 remote hits, 0 tasks run, 0 errors";

fn bundled_project() -> Project {
    let project = Project::with(&[("parts/a", "1"), ("parts/sub/b", "2"), ("parts/z", "")]);
    expect(&project, "bundle .", 0, &["bundle/join ran: there is no earlier run", "2 bytes", RAN]);
    project
}

#[test]
fn going_back_is_a_hit_that_repeats_the_warnings() {
    let project = bundled_project();
    expect(&project, "bundle .", 0, &["bundle/join is up to date", "2 bytes", HIT]);
    let ran = "bundle/join ran: the input `separator` changed";
    expect(&project, "bundle . --separator ,", 0, &[ran, "5 bytes", RAN]);
    assert_eq!(project.read("bundle.txt"), "1,2,,");

    let back = run(&project, "bundle . --log log");
    assert_eq!(back.lines, [&ran.replace("ran", "restored"), "2 bytes", HIT]);
    assert_eq!([back.stderr, project.read("bundle.txt")], ["warning: parts/z is empty\n", "12"]);
    assert!(project.read("log").contains(r#""status":"restored""#));
}

#[test]
fn a_dry_run_says_why_and_writes_nothing() {
    let project = bundled_project();
    project.write("parts/a", "3");
    let forecast = "bundle/join would run: the file parts/a changed";
    expect(&project, "bundle . --dry-run", 0, &[forecast]);
    assert_eq!(project.read("bundle.txt"), "12");
}

#[test]
fn a_missing_root_and_an_output_among_the_parts_are_errors() {
    let project = bundled_project();
    expect_error(&project, "bundle absent", "cannot open absent");
    expect_error(&project, "bundle . --out parts/a", "parts/a");
    assert!(!project.exists("absent") && project.read("parts/a") == "1");
}
