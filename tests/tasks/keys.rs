//! What is in a task's key, what is not, and the reason that each change gives.

use std::collections::HashMap;
use std::{fs, io};

use restamp::task::{Context, ExecutionLog, Reason, Status::*, Task, TaskCache};

use crate::common::Project;
use crate::faults::{as_child, child};
use crate::support::{Build, cache_holds, in_dir, never, paths};

#[track_caller]
fn runs_once(build: &Build, task: &Task, reason: Reason) {
    let outcome = build.idle(task);
    assert_eq!((outcome.status(), outcome.reason()), (Ran, &reason));
    assert_eq!(build.idle(task).status(), UpToDate);
}

#[test]
fn a_new_version_input_or_declaration_alone_makes_a_task_run() {
    let (build, task) = (Build::new(), Task::new("app/t"));
    runs_once(&build, &task, Reason::NoEarlierRun);
    let task = task.version(2);
    runs_once(&build, &task, Reason::VersionChanged);
    let task = task.version_by_executable();
    runs_once(&build, &task, Reason::VersionChanged);
    runs_once(&build, &task.clone().input("n", 1), Reason::InputChanged("n".into()));
    runs_once(&build, &task.clone().input("n", 2), Reason::InputChanged("n".into()));
    let task = task.input("other", 2);
    runs_once(&build, &task, Reason::InputChanged("n".into()));
    let task = task.output_dir("out");
    runs_once(&build, &task, Reason::DeclarationChanged);

    let versioned = TaskCache::new(&build.cache().version("new"));
    runs_once(&build.with(|_| versioned), &task, Reason::VersionChanged);
}

#[test]
fn the_order_of_declaring_and_the_form_of_a_path_are_not_in_the_key() {
    let build = Build::of(Project::with(&[("a", "1"), ("b", "2")]));
    let map = || (0..50).map(|n| (n, n)).collect::<HashMap<_, _>>();
    let one = Task::new("t").input("x", 1).input("y", map()).env("A").env("B").output_dir("out");
    let other =
        Task::new("t").input("y", map()).input("x", 1).env("B").env("A").output_dir("./out/");
    build.idle(&one.input_file("a").input_file("b"));
    let other = other.input_file(build.path("b")).input_file("./a").input_glob("a");
    assert_eq!(build.idle(&other).status(), UpToDate);
}

#[test]
fn two_tasks_with_equal_inputs_get_their_own_results() {
    let build = Build::new();
    let ids = ["a/t", "b/t", "a/T", "t", "a/../t", "a/b/t", &"long".repeat(200)];
    for id in ids {
        Task::new(id).run(&build.tasks, |task| io::Result::Ok(task.id().to_owned())).unwrap();
    }
    for id in ids {
        assert_eq!(Task::new(id).run(&build.tasks, never::<String>).unwrap().value(), id);
    }
}

#[test]
fn a_files_name_kind_executable_bit_and_content_count_and_its_time_does_not() {
    let (build, task) = (Build::new(), Task::new("t").input_file("src").input_file("extra"));
    let changed = |names| runs_once(&build, &task, Reason::FilesChanged(paths(names)));
    build.write("src/deep/a", "1");
    build.idle(&task);
    build.write("src/deep/a", "2");
    changed(&["src/deep/a"]);
    build.chmod("src/deep/a", 0o755);
    changed(&["src/deep/a"]);
    build.rename("src/deep/a", "src/deep/b");
    changed(&["src/deep/a", "src/deep/b"]);
    build.write("extra", "");
    changed(&["extra"]);
    build.remove("extra");
    build.mkdir("extra");
    changed(&["extra"]);

    build.set_mtime("src/deep/b", std::time::UNIX_EPOCH);
    build.chmod("src/deep/b", 0o700);
    assert_eq!(build.idle(&task).status(), UpToDate);
}

#[test]
fn globs_are_matched_afresh_on_every_call() {
    let build = Build::of(Project::with(&[("src/a.c", ""), ("src/a.h", ""), ("src/old/b.c", "")]));
    let task = Task::new("t").input_glob("src/**/*.c").input_glob("new/*").exclude_glob("src/old");
    let list = |task: &Context| io::Result::Ok(build.names(task.input_names()));
    assert_eq!(task.run(&build.tasks, list).unwrap().value(), &["src/a.c"]);
    build.write("src/a.h", "not matched");
    build.write("src/old/b.c", "excluded");
    assert_eq!(task.run(&build.tasks, list).unwrap().status(), UpToDate);
    build.write("new/x", "");
    build.write("src/deep/c.c", "");
    let outcome = task.run(&build.tasks, list).unwrap();
    assert_eq!(outcome.value(), &["new/x", "src/a.c", "src/deep/c.c"]);
    assert_eq!(outcome.to_string(), "t ran: the files new/x and src/deep/c.c changed");
}

#[test]
fn globs_may_be_absolute_or_lead_outside_the_root() {
    let build = Build::of(Project::with(&[("a.c", "")]));
    let outside = build.write(build.outside("lib/x.h"), "1");
    let task = Task::new("t").input_glob("../lib/*.h");
    let task = task.input_glob(format!("{}/*.c", build.root().display()));
    build.idle(&task);
    for file in [outside, build.path("a.c")] {
        build.write(file, "2");
        assert_eq!(build.idle(&task).status(), Ran);
    }
}

#[test]
fn the_cache_is_no_part_of_an_input_directory_that_holds_it() {
    let build = Build::of(Project::with(&[("a", "1")]));
    runs_once(&build, &Task::new("dir").input_file("."), Reason::NoEarlierRun);
    runs_once(&build, &Task::new("glob").input_glob("**"), Reason::NoEarlierRun);
}

#[test]
fn a_key_is_the_same_in_any_checkout() {
    let (build, task) = (Build::new(), in_dir().input_glob("pl*"));
    let first = build.make(&task, "a=1");
    let other = Build::new().make(&task, "a=1");
    assert_eq!((first.key(), first.output_hash()), (other.key(), other.output_hash()));

    let copy = Build::of(build.copy());
    copy.expect(&task, "a=1", UpToDate);
    copy.expect(&task, "b=2", Ran);
    assert_eq!(build.tree("out"), "a=1");
}

#[test]
#[ignore = "a child of another test"]
fn report_on_a_variable() {
    let log = ExecutionLog::create("log").unwrap();
    let tasks = TaskCache::new(&as_child().0).on_event(log.observer());
    let outcome = Task::new("t").env("SETTING").run(&tasks, |_| io::Result::Ok(())).unwrap();
    fs::write("report", outcome.to_string()).unwrap();
}

#[test]
fn a_variable_counts_unset_differs_from_empty_and_no_value_is_written() {
    let build = Build::new();
    let with = |value: Option<&str>| {
        let mut child = child(&build, "keys::report_on_a_variable", "");
        child.env_remove("SETTING").envs(value.map(|value| ("SETTING", value)));
        assert!(child.status().unwrap().success());
        build.read("report")
    };
    assert_eq!(with(None), "t ran: there is no earlier run");
    assert_eq!(with(Some("")), "t ran: the variable `SETTING` changed");
    assert_eq!(with(Some("hunter2")), "t ran: the variable `SETTING` changed");
    assert!(cache_holds(&build, "SETTING") && !cache_holds(&build, "hunter2"));
    assert!(build.read("log").contains("SETTING") && !build.read("log").contains("hunter2"));
    assert_eq!(with(Some("hunter2")), "t is up to date");
    assert_eq!(with(None), "t restored: the variable `SETTING` changed");
}

/// The status of a task that uses one which writes `file` and returns `value`.
fn user_after(build: &Build, first: Task, file: &str, value: u32) -> restamp::task::Outcome {
    let write = |task: &Context| fs::write(task.path("made"), file).map(|()| value);
    build.idle(&Task::new("user").uses(&first.output("made").run(&build.tasks, write).unwrap()))
}

#[test]
fn a_rerun_with_an_equal_result_leaves_its_dependents_up_to_date() {
    let (build, first) = (Build::new(), |n| Task::new("first").input("n", n));
    user_after(&build, first(1), "a", 1);
    assert_eq!(user_after(&build, first(2), "a", 1).status(), UpToDate);
    for (n, file, value) in [(3, "b", 1), (4, "b", 2)] {
        let user = user_after(&build, first(n), file, value);
        assert_eq!(user.to_string(), "user ran: the dependency `first` changed");
    }
    assert_eq!(user_after(&build, first(1), "a", 1).status(), Restored);
}

#[test]
fn the_output_hash_of_a_task_that_is_not_reproducible_is_its_key() {
    let (build, first) = (Build::new(), Task::new("first").reproducible(false));
    user_after(&build, first.clone(), "monday", 1);
    assert_eq!(user_after(&build, first.clone().force(true), "tuesday", 2).status(), UpToDate);
    build.remove("made");
    assert_eq!(user_after(&build, first.clone(), "", 0).status(), UpToDate);
    assert_eq!(build.read("made"), "tuesday");
    assert_eq!(user_after(&build, first.version(2), "tuesday", 2).status(), Ran);
}

#[test]
fn a_generated_input_is_hashed_after_it_is_made() {
    let (build, reader) = (Build::new(), Task::new("reader").input_glob("out/*"));
    for (plan, status) in [("a=1", Ran), ("a=1", UpToDate), ("a=2", Ran), ("a=1", Restored)] {
        build.expect(&in_dir(), plan, status);
        assert_eq!(build.idle(&reader).status(), status);
    }
}
