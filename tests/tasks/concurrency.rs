//! Threads, processes and checkouts that want one task at once.

use std::io::Write;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, io, thread};

use restamp::task::{Context, Retention, Status::*, Task, TaskCache};
use restamp::{Error, ErrorKind};

use crate::faults::{as_child, child};
use crate::support::{Build, carry_out, in_area, in_dir};

/// Runs `task` in each of `builds` at once, and counts the runs.
fn race(builds: &[&Build], task: &Task, plan: &str) -> usize {
    let (runs, start) = (AtomicUsize::new(0), Barrier::new(builds.len()));
    let work = |task: &Context| {
        runs.fetch_add(1, Relaxed);
        carry_out(task).inspect(|_| thread::sleep(Duration::from_millis(20)))
    };
    builds.iter().for_each(|build| drop(build.write("plan", plan)));
    thread::scope(|scope| {
        for build in builds {
            scope.spawn(|| {
                start.wait();
                assert_eq!(task.run(&build.tasks, work).unwrap().value(), plan);
                assert_eq!([build.tree("out"), build.warnings()], [plan, ""]);
            });
        }
    });
    runs.into_inner()
}

#[test]
fn of_eight_threads_one_runs_and_the_others_get_the_hit() {
    for task in [in_dir(), in_area()] {
        let build = Build::new();
        let runs = ["a=1 b=1", "a=2", "a=1 b=1"].map(|plan| race(&[&build; 8], &task, plan));
        assert_eq!(runs, [1, 1, 0]);
    }
}

#[test]
fn of_checkouts_that_share_a_store_one_runs() {
    let first = Build::new();
    let store = first.outside("store");
    let builds = [first, Build::new(), Build::new()].map(|it| it.with(|it| it.store_in(&store)));
    assert_eq!(race(&builds.each_ref(), &in_dir(), "a=1"), 1);
    assert!(builds[0].blobs().is_empty() && store.join("CACHEDIR.TAG").exists());
    builds[0].expect(&in_dir(), "b=2", Ran);
    builds[1].expect(&in_dir(), "a=1", UpToDate);
    builds[1].expect(&in_dir(), "b=2", Restored);
}

#[test]
#[ignore = "a child of another test"]
fn run_and_note_it() {
    let work = |task: &Context| {
        fs::File::options().append(true).create(true).open("runs")?.write_all(b"x")?;
        carry_out(task).inspect(|_| thread::sleep(Duration::from_millis(50)))
    };
    assert_eq!(in_dir().run(&TaskCache::new(&as_child().0), work).unwrap().value(), "a=1");
    assert_eq!(fs::read("out/a").unwrap(), b"1");
}

#[test]
fn of_eight_processes_one_runs() {
    let build = Build::new();
    build.write("plan", "a=1");
    let children = [(); 8].map(|()| child(&build, "concurrency::run_and_note_it", "").spawn());
    assert!(children.into_iter().all(|child| child.unwrap().wait().unwrap().success()));
    assert_eq!(build.read("runs"), "x");
}

#[test]
fn a_wait_is_bounded_by_the_lock_timeout_and_other_tasks_do_not_wait() {
    let build = Build::new();
    let impatient = TaskCache::new(&build.cache().lock_timeout(Duration::from_millis(10)));
    let attempt =
        |id| Task::new(id).run(&impatient, |_| Ok::<_, Error>(())).map_err(|it| it.kind());
    let inside = |_: &Context| {
        let elsewhere = thread::scope(|scope| scope.spawn(|| attempt("t")).join().unwrap());
        assert_eq!(elsewhere.unwrap_err(), ErrorKind::LockTimeout);
        assert_eq!(attempt("t").unwrap_err(), ErrorKind::Misuse);
        assert_eq!(attempt("other").unwrap().status(), Ran);
        io::Result::Ok(())
    };
    assert_eq!(Task::new("t").run(&build.tasks, inside).unwrap().status(), Ran);
}

#[test]
fn collecting_beside_builds_never_shows_them_a_broken_entry() {
    let (build, is_done) = (Build::new(), AtomicBool::new(false));
    thread::scope(|scope| {
        let builder = scope.spawn(|| {
            for round in 0..150 {
                let plan = format!("a={} b=shared", round % 3);
                build.write("out/mine", "");
                build.make(&in_dir(), &plan);
                assert_eq!(build.tree("out"), plan);
            }
        });
        scope.spawn(|| {
            for size in
                [0, 16 << 10, 256 << 10].into_iter().cycle().take_while(|_| !is_done.load(Relaxed))
            {
                build.tasks.collect(Retention::new().max_size(size)).unwrap();
                thread::sleep(Duration::from_millis(1));
            }
        });
        let built = builder.join();
        is_done.store(true, Relaxed);
        built.unwrap();
    });
    let warnings = build.warnings();
    assert!(warnings.lines().all(|line| line.contains("out/mine")), "{warnings}");
}
