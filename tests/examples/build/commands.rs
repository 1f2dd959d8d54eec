use std::process::Command;

use super::{FIRST_RUN, built, expect_run, summary, two_modules};
use crate::common::{Project, sh_wait_until};
use crate::{expect, expect_error, run};

const LIB_CHANGED: &str = "lib/join runs: the file lib/a changed";

#[test]
fn it_says_why_each_task_ran_and_an_equal_output_stops_a_change() {
    let project = built();
    expect_run(&project, "build run join", &[], (2, 0));
    project.write("lib/a", "1 ");
    expect_run(&project, "build run join", &[LIB_CHANGED], (1, 1));
    project.write("lib/a", "3");
    let spread = [LIB_CHANGED, "app/join runs: the dependency `lib/join` changed"];
    expect_run(&project, "build run join", &spread, (0, 2));
    project.remove("out/app");
    let restored = "app/join restored: the output out/app was altered";
    expect_run(&project, "build run join", &[restored], (2, 0));
    assert_eq!(project.read("out/app"), "32");
    expect_run(&project.copy(), "build run join", &[], (2, 0));
}

#[test]
fn a_module_is_chosen_with_m_or_in_the_name() {
    let project = two_modules();
    expect_run(&project, "build run join -m lib", &FIRST_RUN[..1], (0, 1));
    expect_run(&project, "build run app/join", &FIRST_RUN[1..], (1, 1));
    let forced = "lib/join runs: it was forced";
    expect_run(&project, "build run join -m lib --force", &[forced], (0, 1));
    expect_error(&project, "build run join -m web", "no task `web/join`");
    expect_error(&project, "build plan jion", "It has: app/join, lib/join");
    expect_error(&project, "build run join -j 0", "--jobs");
}

#[test]
fn a_dry_run_and_a_plan_write_nothing() {
    let project = two_modules();
    let before = project.disk_state(".");
    let forecasts = [
        "lib/join would run: there is no earlier run",
        "app/join may run: it depends on what `lib/join` gives",
    ];
    expect(&project, "build run join --dry-run --log log", 0, &forecasts);
    expect(&project, "build plan join", 0, &["stage 1: lib/join", "stage 2: app/join"]);
    for (format, first) in [("mermaid", "flowchart LR"), ("dot", "digraph plan {")] {
        let lines = run(&project, &format!("build plan join --format {format}")).lines;
        assert!(lines[0] == first && lines.concat().contains("lib/join (to run)"), "{lines:?}");
    }
    assert_eq!(project.disk_state("."), before);
    expect_run(&project, "build run join", &FIRST_RUN, (0, 2));
}

#[test]
fn j_limits_how_many_commands_run_at_once() {
    let tasks = |command: &str| {
        ["a", "b", "c"]
            .map(|name| format!("[{name}.tasks.go]\ncommand = '{}'\n", command.replace('@', name)))
    };
    let alone = tasks("mkdir turn && sleep 0.05 && rmdir turn").concat();
    let together = tasks(&format!("touch @; {}", sh_wait_until("cat a b c"))).concat();
    for (tasks, command) in [(alone, "build run go -j 1"), (together, "build run go -j 3")] {
        let outcome = run(&Project::with(&[("tasks.toml", &tasks)]), command);
        assert_eq!(outcome.lines.last(), Some(&summary(0, 3, 0)), "{}", outcome.stderr);
    }
}

#[test]
fn a_failure_is_named_exits_with_1_and_is_not_kept() {
    let tasks = "[a.tasks.go]\ncommand = 'test -e ok || { echo no >&2; exit 3; }'\n\
                 [b.tasks.go]\ncommand = 'echo hello'\n";
    let project = Project::with(&[("tasks.toml", tasks)]);
    let stopped = run(&project, "build run go -j 1");
    assert_eq!(stopped.lines[1..], ["[a/go] no", &summary(0, 0, 1)]);
    let complaint = "error: the task `a/go` failed: its command ended with exit status: 3\n";
    assert_eq!((stopped.code, stopped.stderr), (1, format!("{complaint}not started: b/go\n")));
    let kept_going = run(&project, "build run go -j 1 --keep-going");
    assert_eq!((kept_going.code, &kept_going.stderr[..]), (1, complaint));
    project.write("ok", "");
    let lines = ["[b/go] hello", "a/go runs: its last run failed"];
    expect_run(&project, "build run go -j 1", &lines, (1, 1));
}

#[test]
fn the_log_has_a_line_for_each_task_and_is_no_input() {
    let project =
        Project::with(&[("tasks.toml", "[a.tasks.go]\ninputs = ['**']\ncommand = 'true'")]);
    for status in ["ran", "up-to-date"] {
        assert_eq!(run(&project, "build run go --log logs/[1]*.jsonl").stderr, "");
        let line: serde_json::Value =
            serde_json::from_str(&project.read("logs/[1]*.jsonl")).unwrap();
        assert_eq!([&line["task"], &line["status"]], ["a/go", status]);
    }
    expect_error(&project, "build run go --log tasks.toml/log", "tasks.toml/log");
    let before = project.read("tasks.toml");
    expect_error(&project, "build run go --log tasks.toml", "tasks.toml: it is not a log");
    assert_eq!(project.read("tasks.toml"), before);
}

#[test]
fn clean_forgets_the_tasks_that_match() {
    let project = built();
    expect(&project, "build clean -m web", 0, &["no cached task matches"]);
    expect(&project, "build clean -m a% -t j*", 0, &["cleaned app/join"]);
    assert!(project.exists("out/lib") && !project.exists("out/app"));
    expect_run(&project, "build run join", &["app/join runs: it was cleaned"], (1, 1));
    expect(&project, "build clean", 0, &["cleaned app/join", "cleaned lib/join"]);
}

#[test]
fn gc_shrinks_the_store_to_a_size() {
    let project = built();
    let after_gc = |size: &str| {
        assert_eq!(run(&project, &format!("build gc --max-size {size}")).code, 0);
        project.remove("out");
        run(&project, "build run join").lines.pop().unwrap()
    };
    assert_eq!(
        ["1.5MiB", "1g", "0"].map(after_gc),
        [(2, 0), (2, 0), (0, 2)].map(|(hits, runs)| summary(hits, runs, 0))
    );
    expect_error(&project, "build gc --max-size lots", "expected a size");
}

#[test]
fn the_c_sample_builds_and_a_comment_in_the_library_spares_the_program() {
    let project = Project::new();
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/build/sample/");
    for name in ["tasks.toml", "app/main.c", "lib/gcd.c", "lib/gcd.h"] {
        project.write(name, std::fs::read([sample, name].concat()).unwrap());
    }
    let first = run(&project, "build run test");
    assert_eq!(first.lines.last(), Some(&summary(0, 3, 0)), "{}", first.stderr);
    let reduced = Command::new(project.path("out/app/reduce")).args(["6", "8"]).output().unwrap();
    assert_eq!(reduced.stdout, b"3/4\n");
    project.write("lib/gcd.c", project.read("lib/gcd.c") + "// Euclid's\n");
    let lines = ["lib/compile runs: the file lib/gcd.c changed", "[app/test] 2/3"];
    expect_run(&project, "build run test", &lines, (2, 1));
}
