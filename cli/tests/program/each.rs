//! `each` on every system. One process runs at a time, since `cmd` cannot share a file of calls.

use crate::common::Project;
use crate::support::{Ended, Program, RESTAMP, edit_unseen, project};

const ALL: [&str; 3] = ["a.c", "b.c", "c.c"];

fn sources() -> Project {
    project(&[("a.c", "one"), ("b.c", "one"), ("c.c", "one"), ("config", "1")])
}

fn each(project: &Project, rest: &str) -> Ended {
    project.restamp(&format!("each -j 1 -i **/*.c {rest}"))
}

#[test]
fn only_new_content_is_checked_and_an_earlier_version_hits() {
    let project = sources();
    each(&project, "-- check").called(&ALL);
    project.write("a.c", "one");
    each(&project, "-- check").called(&[]);
    project.write("b.c", "two");
    project.rename("c.c", "d.c");
    each(&project, "-- check").called(&["b.c", "d.c"]);
    project.write("b.c", "one");
    project.rename("d.c", "c.c");
    each(&project, "-- check").called(&[]);
}

#[test]
fn an_edit_that_keeps_size_and_time_is_seen() {
    let project = sources();
    each(&project, "--depends config -- check").called(&ALL);
    edit_unseen(&project, "b.c", "two");
    each(&project, "--depends config -- check").called(&["b.c"]);
    edit_unseen(&project, "config", "2");
    each(&project, "--depends config -- check").called(&ALL);
}

#[test]
fn a_fresh_clone_with_the_cache_hits() {
    let [first, clone] = [sources(), sources()];
    each(&first, "--depends config -- check").called(&ALL);
    clone.rename(first.path(".restamp"), ".restamp");
    drop(first);
    each(&clone, "--depends config -- check").called(&[]);
}

#[test]
fn a_failure_stops_no_other_file_and_only_it_is_tried_again() {
    let project = sources();
    project.write("a.c", "bad");
    assert_eq!(each(&project, "-- check").said(1, "3 on a.c\n").calls, ALL);
    assert_eq!(each(&project, "-- check").said(1, "3 on a.c\n").calls, ["a.c"]);
}

#[test]
fn a_batch_counts_only_as_a_whole_and_what_it_printed_is_not_repeated() {
    let project = project(&[("a.c", "one"), ("b.c", "bad"), ("c.c", "odd"), ("d.c", "one")]);
    let run = || each(&project, "--batch 2 -- check");
    let first = run().said(1, "on a.c and 1 more");
    assert_eq!(
        (first.calls, &first.stdout[..]),
        (vec!["a.c b.c".into(), "c.c d.c".into()], "odd c.c\n")
    );
    project.write("b.c", "one");
    assert_eq!(run().called(&["a.c b.c"]).stdout, "");
    project.write("a.c", "odd");
    assert_eq!(run().called(&["a.c"]).stdout, "odd a.c\n");
    assert_eq!(run().called(&[]).stdout, "odd a.c\n");
}

#[test]
fn every_result_depends_on_the_command_the_program_the_variables_and_depends() {
    let project = project(&[("a.c", "one"), ("config", "1"), (".gitignore", "config")]);
    let run = |words: &str, flag: &str| {
        let line = format!("each -i *.c --depends **/config -e FLAG -- check{words}");
        project.finish(project.command(RESTAMP).args(line.split(' ')).env("FLAG", flag))
    };
    run("", "1").called(&["a.c"]);
    run("", "2").called(&["a.c"]);
    run(" {} config {}", "1").called(&["a.c config a.c"]);
    project.write("config", "2");
    run("", "1").called(&["a.c"]);
    project.write("config", "1");
    run("", "1").called(&[]);
    project.write("sub/config", "1");
    run("", "1").called(&["a.c"]);
    project.tool("check", "echo a new one under the old name");
    run("", "1").called(&["a.c"]);
}

#[test]
fn a_fixed_file_is_done_and_its_old_content_is_fixed_again() {
    let project = sources();
    each(&project, "--fix -- fix").called(&ALL);
    each(&project, "--fix -- fix").called(&[]);
    project.write("a.c", "one");
    each(&project, "--fix -- fix").called(&["a.c"]);
    assert_eq!(project.read("a.c").trim(), "fixed");
}

#[test]
fn a_rewrite_without_fix_gets_one_warning_and_is_not_remembered() {
    let project = sources();
    assert_eq!(each(&project, "-- fix").said(0, "use --fix").stderr.matches("--fix").count(), 1);
    project.write("a.c", "one");
    assert!(each(&project, "-- fix").calls.contains(&"a.c".into()));
}

#[test]
fn files_only_narrow_down_what_the_globs_and_gitignore_leave() {
    let names = ["a.c", "b.c", "notes", "sub/c.c", "sub/skip.c", "gen/d.c", "other/e.c"];
    let project = project(&names.map(|name| (name, "one")));
    project.write(".gitignore", "gen");
    let line = "-i !**/skip.c ./a.c notes sub gen/d.c -- check";
    each(&project, line).called(&["a.c", "sub/c.c"]);
    each(&project, "gone.c -- check").said(0, "gone.c does not exist");
    project.restamp("each -i gen/** -- check").said(0, "no file matches");
    project.write(".gitignore", "");
    each(&project, "-i !other -i !sub -- check").called(&["b.c", "gen/d.c"]);
}

#[test]
fn files_are_named_from_the_working_directory() {
    let project = project(&[("a.c", "1"), ("sub/b.c", "1"), ("sub/deep/c.c", "1")]);
    let run = |line: &str| project.restamp_in(&project.path("sub"), &format!("each -j 1 {line}"));
    run("-i *.c -i ../*.c -- check").called(&["../a.c", "b.c"]);
    run("-- check").called(&["deep/c.c"]);
    project.write("a.c", "2");
    run(&format!("{} -- check", project.path("a.c").display())).called(&["../a.c"]);
}

#[test]
fn force_dry_run_and_explain() {
    let project = sources();
    let forecast = each(&project, "a.c --dry-run -- check").called(&[]).stdout;
    assert_eq!(forecast, "a.c would run: no earlier run\n");
    assert!(!project.exists(".restamp"));
    each(&project, "--depends config -- check").called(&ALL);
    each(&project, "--depends config --force -- check").called(&ALL);
    project.write("a.c", "two");
    let explain = || each(&project, "--depends config --explain -- check").stderr;
    assert_eq!(explain(), "restamp: a.c runs: a.c changed\n");
    project.write("config", "2");
    assert!(explain().ends_with("restamp: c.c runs: config changed\n"));
}

#[test]
fn a_batch_stays_within_the_systems_limit() {
    let project = project(&[]);
    let (count, length, depth) = match std::env::consts::OS {
        "windows" => (200, 50, 1),
        // A path has at most 1,024 bytes there.
        "macos" => (2500, 240, 3),
        _ => (2500, 240, 4),
    };
    let dir = vec!["d".repeat(length); depth];
    (0..count).for_each(|n| drop(project.write(format!("{}/{n}.c", dir.join("/")), "")));
    project.tool("note", "");
    let calls = each(&project, "--batch 100000 -- note").calls;
    assert_eq!(calls.iter().map(|call| call.split(' ').count()).sum::<usize>(), count);
    assert!((2..30).contains(&calls.len()), "{}", calls.len());
}
