//! `clean`, `gc` and `stats`, and what `build` does beyond the example.

use crate::common::Project;
use crate::support::{Program, project};

const TASKS: &str = "[m.tasks.one]\ncommand = 'echo 1 >one'\noutputs = ['one']\n\
                     [m.tasks.two]\ncommand = 'echo 2 >two'\noutputs = ['two']\n";
const RUN: &str = "run -i a -o out -- copy-file a out";
const EACH: &str = "each -i a -- check";

fn used() -> Project {
    let project = project(&[("a", "one"), ("tasks.toml", TASKS)]);
    project.restamp(RUN).called(&["a out"]);
    project.restamp(EACH).called(&["a"]);
    project.restamp("build one two").called(&[]);
    project
}

#[test]
fn build_finds_its_file_above_and_takes_several_goals() {
    let project = project(&[("top/tasks.toml", TASKS), ("top/sub/a", "")]);
    let run = |line| project.restamp_in(&project.path("top/sub"), line);
    assert_eq!(run("plan one two one").stdout, "stage 1: m/one, m/two\n");
    run("build one m/two --log log").called(&[]);
    assert!(
        ["one", "two", ".restamp", "sub/log"].iter().all(|it| project.exists(format!("top/{it}")))
    );
    run("build three").said(2, "no task `three`");
    run("plan --nonsense").said(2, "--nonsense");
    project.write("top/tasks.toml", "[m.tasks.one]\ncommand = 'exit 3'");
    run("build one").said(1, "the task `m/one` failed");
    project.write("top/tasks.toml", "['@run'.tasks.one]\ncommand = ''");
    run("prune").said(2, "../tasks.toml, line 1: the module `@run`");
}

#[test]
fn prune_leaves_the_tasks_of_run_alone() {
    let project = used();
    project.write("tasks.toml", "");
    assert_eq!(project.restamp("prune").stdout, "pruned m/one\npruned m/two\n");
    assert!(project.exists("out") && !project.exists("one"));
    project.restamp(&RUN.replace(" -- ", " --explain -- ")).said(0, "is up to date");
}

#[test]
fn clean_forgets_each_kind_of_result() {
    let project = used();
    assert_eq!(project.restamp("clean -m @run*").stdout, "cleaned @run/out\n");
    assert!(!project.exists("out") && project.exists("one"));
    project.restamp(RUN).called(&["a out"]);
    project.restamp(EACH).called(&[]);
    let cleaned = project.restamp("clean").stdout;
    assert_eq!(cleaned, "cleaned @run/out\ncleaned m/one\ncleaned m/two\ncleaned @each\n");
    project.restamp(EACH).called(&["a"]);
    assert_eq!(project.read("a"), "one");
}

#[test]
fn gc_and_stats_count_each_kind_of_result() {
    let project = used();
    let is_empty = || {
        let stats = project.restamp("stats").called(&[]).stdout;
        ["results: 0,", "`each`: 0\n"].map(|part| stats.contains(part))
    };
    project.restamp("gc").called(&[]);
    project.restamp("gc --max-size 1G").called(&[]);
    assert_eq!(is_empty(), [false; 2]);
    project.restamp("gc --max-size 0").called(&[]);
    assert_eq!(is_empty(), [true; 2]);
}
