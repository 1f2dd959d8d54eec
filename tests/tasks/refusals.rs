//! Tasks that must not run, and runs that must not count.

use std::{fs, io};

use restamp::task::{Context, Status::*, Task};
use restamp::{Error, ErrorKind};

use crate::common::{Project, make_socket};
use crate::support::{Build, in_dir, never};

/// Asserts that a run and a dry run give an error with these words, and touch nothing.
#[track_caller]
fn refuses(build: &Build, task: Task, words: &[&str]) -> Error {
    let before = build.disk_state("..");
    let error = task.run(&build.tasks, |_| -> Result<(), Error> { panic!("it ran") }).unwrap_err();
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{error}");
    assert_eq!(task.dry_run(&build.tasks).unwrap_err().to_string(), error.to_string());
    assert_eq!(build.disk_state(".."), before);
    error
}

fn writing(path: impl AsRef<std::path::Path>) -> Task {
    Task::new("app/t").output(path)
}

#[test]
fn an_output_is_not_the_root_nor_outside_it() {
    let build = Build::of(Project::with(&[("src/a", "mine")]));
    for root in [".", "", "src/..", build.root().to_str().unwrap()] {
        let error = refuses(&build, writing(root), &["app/t", "the project's root"]);
        assert_eq!(error.kind(), ErrorKind::Task);
        refuses(&build, Task::new("t").output_area(root), &["the project's root"]);
    }
    for outside in ["..", "../other", "src/../../other", build.outside("x").to_str().unwrap()] {
        refuses(&build, writing(outside), &["outside"]);
        refuses(&build, Task::new("t").output_area(outside), &["outside"]);
    }
}

#[test]
fn an_output_is_not_outside_the_root_through_a_symlink() {
    let build = Build::new();
    build.write(build.outside("dir/a"), "mine");
    build.link("away", build.outside("dir"));
    build.link("deep/away", "../away");
    build.link("dangling", build.outside("absent"));
    for path in ["away", "away/a", "away/new/a", "deep/away/a"] {
        refuses(&build, writing(path), &[path, "outside"]);
        refuses(&build, Task::new("t").output_area(path), &[path, "link"]);
    }
    refuses(&build, writing("dangling/a"), &["leads nowhere"]);
}

#[test]
fn an_output_directory_is_not_a_symlink_of_the_users() {
    let build = Build::of(Project::with(&[("server/static/logo", "mine")]));
    for target in ["server/static", "server/not-yet"] {
        build.link("dist", target);
        refuses(&build, Task::new("t").output_dir("dist"), &["dist", "did not make"]);
    }
}

#[test]
fn a_hit_is_not_restored_through_a_symlink_that_came_later() {
    let (build, task) = (Build::new(), writing("out/a"));
    task.run(&build.tasks, |task| fs::write(task.path("out/a"), "1")).unwrap();
    build.remove("out");
    build.write(build.outside("dir/a"), "mine");
    build.link("out", build.outside("dir"));
    refuses(&build, task, &["outside"]);
}

#[test]
fn an_output_does_not_hold_the_cache() {
    let build = Build::new().with(|tasks| tasks.store_in("shared/store"));
    build.mkdir("target/cache");
    build.link(".cache", "target/cache");
    build.link("here", ".");
    for path in [".cache", "target", "shared", "here/target"] {
        refuses(&build, writing(path), &["holds the cache"]);
    }
    refuses(&build, writing(".cache/content.restamp-data/blobs"), &["restamp's own"]);
}

#[test]
fn an_output_does_not_hold_a_repository_or_lie_in_one() {
    let build = Build::of(Project::with(&[(".git/HEAD", ""), ("out/repo/.git/HEAD", "")]));
    build.write("out/z", "");
    build.link("alias", ".git");
    for path in [".git", ".git/hooks", ".GIT", "alias/HEAD"] {
        refuses(&build, writing(path), &["git's own"]);
    }
    let before = build.disk_state("out");
    let error = writing("out").run(&build.tasks, never::<()>).unwrap_err();
    assert!(error.to_string().contains("out/repo/.git"), "{error}");
    assert_eq!(build.disk_state("out"), before);
}

#[test]
fn inputs_may_not_include_the_tasks_own_outputs() {
    let build = Build::new();
    let tasks = [
        writing("out/a").input_file("out/a"),
        writing("out/a").input_file("out"),
        writing("out/a").input_file("."),
        writing("out/a").input_file("out/a/b"),
        writing("out/a").input_glob("**/a"),
        writing("out/a").input_glob("out/**"),
        writing("out/a").input_glob("out/a/*.c"),
    ];
    for task in tasks {
        let error = refuses(&build, task, &["could never be a hit"]);
        assert_eq!(error.path().unwrap(), "out/a");
    }
}

#[test]
fn inputs_may_not_include_the_tasks_own_outputs_through_a_symlink() {
    let build = Build::of(Project::with(&[("out/a", "mine")]));
    build.link("src/file", "../out/a");
    build.link("dir", "out");
    for input in ["src", "src/file", "dir", "dir/a"] {
        refuses(&build, writing("out").input_file(input), &["could never be a hit"]);
    }
    build.link("tree/dir", "../out");
    refuses(&build, writing("out").input_glob("tree/**"), &["could never be a hit"]);
    refuses(&build, writing("dir/a").input_file("out/a"), &["could never be a hit"]);
}

#[test]
fn a_glob_is_refused_only_once_it_matches_an_output() {
    let build = Build::new();
    let task = in_dir().input_glob("**/*.c").input_glob("*");
    build.expect(&task, "a.o=1", Ran);
    build.expect(&task, "a.o=1", UpToDate);
    let error = build.try_make(&task, "a.c=1").unwrap_err().to_string();
    assert!(error.contains("out/a.c") && error.contains("could never be a hit"), "{error}");
    build.expect(&task.exclude_glob("out"), "a.c=1", Ran);
}

#[test]
fn a_description_that_makes_no_sense_is_refused() {
    let build = Build::new();
    refuses(&build, Task::new(""), &["its id"]);
    refuses(&build, Task::new("app/"), &["its id"]);
    refuses(&build, Task::new("t").input_file(""), &["empty path"]);
    refuses(&build, Task::new("t").input_glob("src/[a"), &["`t`", "src/[a"]);
    let error = refuses(&build, Task::new("t").env("TOKEN=hunter2"), &["TOKEN="]);
    assert!(!error.to_string().contains("hunter2"));
}

#[test]
fn a_run_that_leaves_no_proper_output_fails() {
    let build = Build::new();
    build.write(build.outside("dir/a"), "mine");
    let fails = |work: &dyn Fn(&Context) -> io::Result<()>, words| {
        let error = writing("out/a").run(&build.tasks, work).unwrap_err().to_string();
        assert!(error.contains("out/a") && error.contains(words), "{error}");
    };
    fails(&|_| Ok(()), "did not create it");
    fails(&|task| make_socket(task.path("out/a")), "no file, directory or symlink");
    let stray = |_: &Context| {
        build.remove("out");
        build.link("out", build.outside("dir"));
        Ok(())
    };
    fails(&stray, "a symlink on the way");
    assert!(build.stored().0 == 0 && build.tree(build.outside("dir")) == "a=mine");
}
