//! How often a build flushes, and in what order.

use std::io;
use std::path::Path;
use std::sync::Arc;

use restamp::Hooks;

use crate::builds::{self, Build, HASHED, write_sources};
use crate::common::{Project, later, steps};

fn flushes(build: Build, project: &Project, is_durable: bool, hooks: Hooks) -> usize {
    let (_, steps) = steps(hooks, || build.run(project, is_durable));
    steps.iter().filter(|(step, _)| *step == "flush").count()
}

#[test]
fn a_cache_that_is_not_durable_never_flushes() {
    for build in builds::all() {
        let project = Project::new();
        write_sources(&project, 2, 1);
        assert_eq!(flushes(build, &project, false, Hooks::default()), 0, "{build:?}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_durable_run_flushes_as_often_for_many_files_as_for_one() {
    for build in builds::all() {
        let project = Project::new();
        let expected = if build.is_of_tasks() { 1 } else { 4 };
        for (count, edition) in [(1, 1), (20, 2), (20, 3)] {
            write_sources(&project, count, edition);
            assert_eq!(flushes(build, &project, true, later()), expected, "{build:?} on {count}");
        }
    }
}

#[test]
fn a_durable_run_with_no_change_never_flushes() {
    for build in builds::all() {
        let project = Project::new();
        write_sources(&project, 2, 1);
        build.run(&project, true);
        // The files are young, then old, which rewrites their stamps, and then known to be old.
        for hooks in [Hooks::default(), later(), later()] {
            assert_eq!(flushes(build, &project, true, hooks), 0, "{build:?}");
        }
    }
}

#[test]
fn a_failed_flush_is_an_error_and_the_work_stays_due() {
    let project = Project::new();
    write_sources(&project, 1, 1);
    for is_after_work in [false, true] {
        let output = project.path("out/0");
        let on_step = move |step, _: &Path| match step {
            "flush" if output.exists() == is_after_work => Err(io::Error::other("a bad sector")),
            _ => Ok(()),
        };
        let hooks = Hooks { on_step: Some(Arc::new(on_step)), ..Hooks::default() };
        let error = hooks.apply(|| Build::DiffInputs.try_run(&project, true, || ())).unwrap_err();
        let error = error.to_string();
        assert!(error.contains(".cache") && error.contains("a bad sector"), "{error}");
        assert_eq!(project.exists("out/0"), is_after_work);
    }
    assert_eq!(Build::DiffInputs.run(&project, true), 1);
}

#[test]
fn mending_an_output_is_flushed_although_only_its_stat_is_new() {
    for build in HASHED {
        let project = Project::new();
        write_sources(&project, 2, 1);
        build.run(&project, true);
        project.remove("out/0");
        assert_ne!(flushes(build, &project, true, later()), 0, "{build:?}");
    }
}
