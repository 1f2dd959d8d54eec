//! Tracked work inside other tracked work, which passes its reads outward.

use std::{fs, io};

use restamp::task::{Task, TaskCache};
use restamp::{CacheDir, Files, PerFile, Style, TrackedFs, tracked};

use crate::common::Project;

type Work = fn(&Project, &TrackedFs) -> io::Result<()>;

#[test]
fn each_kind_of_inner_read_counts_for_the_outer_work_on_an_inner_hit_too() {
    let cases: [(Work, &str); 4] = [
        (|project, fs| fs.read(project.path("src/a")).map(drop), "src/a"),
        (|project, fs| Ok(_ = fs.exists(project.path("src/b"))), "src/b"),
        (|project, fs| Ok(_ = fs.find(&Files::new(project.path("src")))?), "src/b"),
        (|project, fs| fs.write(project.path("src/made"), "made"), "src/made"),
    ];
    for (index, (work, edited)) in cases.into_iter().enumerate() {
        for (inner_root, is_inner_hit) in [(".", false), (".", true), ("src", true)] {
            let project = Project::with(&[("src/a", "1")]);
            let cache = CacheDir::new(project.path(inner_root), project.outside("inner")).unwrap();
            let inner = || tracked(&cache.store("inner"), (), |fs| work(&project, fs));
            if is_inner_hit {
                inner().unwrap();
            }
            let outer = || project.track(|_| tracked(&project.store("between"), (), |_| inner()));
            assert!(outer().is_some());
            assert_eq!(outer(), None, "{index}");
            project.write(edited, "edited");
            assert!(outer().is_some_and(|cause| cause.contains("src")), "{index}");
            assert_eq!(outer(), None, "{index}");
        }
    }
}

#[test]
fn the_sources_of_an_inner_run_count_and_only_for_the_work_that_made_the_call() {
    for style in [Style::Hash, Style::LastModified] {
        let project = Project::with(&[("a.in", ""), ("b.in", ""), ("a.txt", "1"), ("b.txt", "1")]);
        let run = || {
            crate::common::later().apply(|| {
                project.track_each(|source, _| {
                    let store = project.store(&project.names([source])[0]);
                    let inner = PerFile::new(&store).style(style);
                    let sources = [source.with_extension("txt")];
                    inner.run_tracked(sources, |_, _| io::Result::Ok(()))?.into_values()?;
                    Ok(())
                })
            })
        };
        assert_eq!(run(), ["a.in", "b.in"]);
        run();
        project.write("b.txt", "edited");
        assert_eq!(run(), ["b.in"]);
    }
}

#[test]
fn work_that_ignores_an_inner_failure_runs_again() {
    let project = Project::new();
    let inner = || tracked(&project.store("inner"), (), |fs| fs.read(project.path("optional")));
    let outer = || project.track(|_| Ok(_ = inner()));
    assert!(outer().is_some());
    project.write("optional", "1");
    assert!(outer().is_some());
    assert_eq!(outer(), None);
}

#[test]
fn a_file_that_inner_work_read_stays_a_users_when_the_outer_work_rewrites_it() {
    let project = Project::with(&[("mine", "text")]);
    let mine = project.path("mine");
    let inner = || tracked(&project.store("inner"), (), |fs| fs.read_to_string(&mine));
    let outer = |key, work: &dyn Fn(&TrackedFs) -> io::Result<()>| {
        tracked(&project.store("outer"), key, work).unwrap()
    };
    outer(1, &|fs| fs.write(&mine, inner()?.to_uppercase()));
    outer(2, &|_| Ok(()));
    assert_eq!(project.read("mine"), "TEXT");
}

#[test]
fn a_task_inside_tracked_work_passes_on_its_inputs_and_outputs() {
    let project = Project::with(&[("named", "1"), ("src/a", "1"), ("found", "1")]);
    let tasks = TaskCache::new(&project.cache());
    let task = Task::new("app/make").input_file("named").input_glob("src/*").output("out");
    let inner = || task.run(&tasks, |task| fs::write(task.path("out"), task.fs().read("found")?));
    let outer = || project.track(|_| inner().map(drop));
    for edited in ["named", "src/a", "src/b", "found", "out"] {
        // A file that was written in the tick before the work may cost one more run.
        assert!((0..3).any(|_| outer().is_none()) || project.has_coarse_times());
        project.write(edited, format!("{edited}, edited"));
        assert!(outer().is_some(), "{edited}");
    }
}
