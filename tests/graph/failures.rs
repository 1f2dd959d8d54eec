//! Errors, panics and cancelling.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fs, io, thread};

use restamp::Cancel;
use restamp::graph::{Context, Graph};
use restamp::task::{Summary, Task};

use crate::common::{Project, fail};
use crate::support::{cache, copy, idle, plan_all, ran, wait_until};

fn one_bad_branch() -> (Project, Graph<'static>) {
    let (project, mut graph) = (Project::with(&[("a", "bad"), ("b", "1")]), Graph::new());
    copy(&mut graph, "a", "a", "out/a");
    copy(&mut graph, "after", "out/a", "out/after").depends_on("a");
    copy(&mut graph, "b", "b", "out/b");
    (project, graph)
}

#[test]
fn a_failure_stops_the_run_and_names_its_task() {
    let (project, graph) = one_bad_branch();
    let error = plan_all(&graph, &cache(&project)).jobs(1).run().unwrap_err();
    assert_eq!(error.to_string(), "the task `a` failed: the work failed");
    assert_eq!(Vec::from_iter(error.skipped()), ["b", "after"]);
    let [(id, cause)] = Vec::from_iter(error.failures())[..] else { panic!("{error}") };
    assert!(id == "a" && cause.is::<io::Error>() && !error.is_cancelled());
}

#[test]
fn keeping_going_runs_all_that_does_not_need_the_failed_task() {
    let (project, graph) = one_bad_branch();
    let plan = plan_all(&graph, &cache(&project)).jobs(1).keep_going(true);
    let error = plan.run().unwrap_err();
    assert_eq!(
        (ran(error.finished()), Vec::from_iter(error.skipped())),
        ("b".into(), vec!["after"])
    );
    project.write("a", "mended");
    assert_eq!(ran(&plan.run().unwrap()), "a after");
}

#[test]
fn a_task_that_is_running_at_a_failure_finishes_and_is_cached() {
    let (project, summary, has_begun) = (Project::new(), Summary::new(), AtomicBool::new(false));
    let mut graph = Graph::new();
    graph.add(Task::new("fails"), |_| {
        wait_until(|| has_begun.load(SeqCst));
        fail::<()>()
    });
    graph.add(Task::new("slow"), |task| {
        has_begun.store(true, SeqCst);
        wait_until(|| summary.errors() == 1);
        idle(task)
    });
    let cache = cache(&project).on_event(summary.observer());
    assert_eq!(ran(plan_all(&graph, &cache).jobs(2).run().unwrap_err().finished()), "slow");
    assert_eq!(ran(&graph.plan(&cache, ["slow"]).unwrap().run().unwrap()), "");
}

#[test]
fn a_panic_harms_neither_the_cache_nor_other_results() {
    for jobs in [1, 4] {
        let (project, panics) = (Project::with(&[("src", "1")]), AtomicBool::new(true));
        let mut graph = Graph::new();
        graph.add(Task::new("wild").output("out/wild"), |task| {
            fs::write(task.path("out/wild"), "half")?;
            assert!(!panics.swap(false, SeqCst), "out of range");
            fs::write(task.path("out/wild"), "whole")
        });
        copy(&mut graph, "tame", "src", "out/tame");
        let summary = Summary::new();
        let plan = plan_all(&graph, &cache(&project).on_event(summary.observer()));
        let plan = plan.jobs(jobs).keep_going(true);
        let error = plan.run().unwrap_err();
        assert_eq!(error.to_string(), "the task `wild` failed: it panicked: out of range");
        assert_eq!((ran(error.finished()), summary.errors()), ("tame".into(), 1));
        assert_eq!(ran(&plan.run().unwrap()), "wild");
        assert_eq!(project.read("out/wild"), "whole");
    }
}

#[test]
fn a_cancel_starts_no_more_tasks_and_the_next_run_carries_on() {
    let (project, cancel) = (Project::new(), Cancel::new());
    let mut graph = Graph::new();
    graph.add(Task::new("first"), |task| idle(task).inspect(|()| cancel.cancel()));
    graph.add(Task::new("second"), idle).depends_on("first");
    let error = plan_all(&graph, &cache(&project)).cancel_on(&cancel).run().unwrap_err();
    assert!(error.is_cancelled() && error.failures().next().is_none());
    assert_eq!(error.to_string(), "the run was cancelled");
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::Interrupted);
    assert_eq!(ran(&plan_all(&graph, &cache(&project)).run().unwrap()), "second");
}

#[test]
fn long_work_sees_a_cancel_from_another_thread() {
    let (project, cancel, has_begun) = (Project::new(), Cancel::new(), AtomicBool::new(false));
    let mut graph = Graph::new();
    graph.add(Task::new("long"), |task| {
        has_begun.store(true, SeqCst);
        wait_until(|| task.is_cancelled());
        Err::<(), _>("stopped")
    });
    let plan = plan_all(&graph, &cache(&project)).cancel_on(&cancel);
    let error = thread::scope(|scope| {
        let run = scope.spawn(|| plan.run());
        wait_until(|| has_begun.load(SeqCst));
        cancel.cancel();
        run.join().unwrap().unwrap_err()
    });
    assert_eq!(error.to_string(), "the task `long` failed: stopped\nthe run was cancelled");
}

#[test]
fn work_that_sees_a_cancel_and_returns_ok_is_neither_cached_nor_resumed_from() {
    let ways: [fn(&Context, &Cancel) -> bool; 2] =
        [|task, _| task.is_cancelled(), |_, cancel| cancel.is_cancelled()];
    for is_cancelled in ways {
        let project = Project::new();
        let build = |stops: bool| {
            let cancel = Cancel::new();
            let mut graph = Graph::new();
            graph.add(Task::new("t").output("out").incremental(true), |task| {
                assert!(!project.exists("out"));
                stops.then(|| cancel.cancel());
                fs::write(
                    task.path("out"),
                    if is_cancelled(task, &cancel) { "part" } else { "all" },
                )
            });
            let run = plan_all(&graph, &cache(&project)).cancel_on(&cancel).run().unwrap();
            format!("{} {}", run.outcomes().next().unwrap(), project.read("out"))
        };
        assert_eq!(build(true), "t ran: there is no earlier run part");
        assert_eq!(build(false), "t ran: its last run was not cached all");
        assert_eq!(build(false), "t is up to date all");
    }
}

#[test]
fn a_plan_runs_on_a_cache_that_cannot_be_written() {
    let (project, mut graph) = (Project::with(&[("src", "1")]), Graph::new());
    copy(&mut graph, "copy", "src", "out/a");
    project.mkdir(".cache");
    project.chmod(".cache", 0o555);
    let run = project.unprivileged(|| plan_all(&graph, &cache(&project)).run());
    assert_eq!((ran(&run.unwrap()), project.read("out/a")), ("copy".into(), "1".into()));
    assert_eq!(project.disk_state(".cache").len(), 1);
}
