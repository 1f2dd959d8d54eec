//! Runs with tasks in common, in several processes or threads.

use std::io::Write;
use std::process::Child;
use std::time::Duration;
use std::{fs, io, thread};

use restamp::graph::{Context, Graph};
use restamp::task::{Status, Task, TaskCache};
use restamp::{Cancel, ErrorKind};

use crate::common::Project;
use crate::faults::{as_child, cache_files, child};
use crate::support::{PATIENCE, cache, graph_of, idle, overheard, plan_all, ran, wait_until};

fn succeeds(mut child: Child) -> bool {
    child.wait().unwrap().success()
}

#[test]
#[ignore = "a child of another test"]
fn run_these_in_this_order() {
    let ((dir, names), mut graph) = (as_child(), Graph::new());
    let note = |task: &Context| {
        let mut runs = fs::File::options().append(true).create(true).open("runs")?;
        thread::sleep(Duration::from_millis(10));
        runs.write_all(task.id().as_bytes())
    };
    names.chars().for_each(|name| _ = graph.add(Task::new(name), note));
    plan_all(&graph, &TaskCache::new(&dir)).jobs(2).run().unwrap();
}

#[test]
fn processes_with_overlapping_plans_neither_deadlock_nor_run_a_task_twice() {
    let project = Project::new();
    let plans = ["abc", "cba", "cde", "edc", "efa", "afe", "fedcba", "g"];
    let start = |plan| child(&project, "processes::run_these_in_this_order", plan).spawn().unwrap();
    assert!(plans.map(start).into_iter().all(succeeds));
    let mut runs = project.read("runs").into_bytes();
    runs.sort_unstable();
    assert_eq!(runs, b"abcdefg");
}

/// `lib` writes `setting`, and `app` reads that for as long as the file `hold` is there.
fn lib_and_app(setting: &str) -> Graph<'_> {
    let mut graph = Graph::new();
    let lib = Task::new("lib").input("setting", setting).output("out/lib");
    graph.add(lib, move |task| fs::write(task.path("out/lib"), setting));
    let app = graph.add(Task::new("app"), move |task| {
        fs::write(task.path("reading"), "")?;
        wait_until(|| !task.path("hold").exists());
        assert_eq!(fs::read_to_string(task.path("out/lib"))?, setting);
        idle(task)
    });
    app.depends_on("lib");
    graph
}

#[test]
#[ignore = "a child of another test"]
fn run_lib_and_app() {
    let (dir, setting) = as_child();
    plan_all(&lib_and_app(&setting), &TaskCache::new(&dir)).run().unwrap();
}

fn a_process_that_is_reading() -> (Project, Child) {
    let project = Project::with(&[("hold", "")]);
    let reader = child(&project, "processes::run_lib_and_app", "old").spawn().unwrap();
    wait_until(|| project.exists("reading"));
    (project, reader)
}

#[test]
fn an_output_is_not_rewritten_while_another_process_reads_it() {
    let ((project, reader), graph) = (a_process_that_is_reading(), lib_and_app("new"));
    let (cache, heard) = overheard(&project);
    thread::scope(|scope| {
        let run = scope.spawn(|| graph.plan(&cache, ["lib"]).unwrap().run().unwrap());
        assert_eq!(heard.recv_timeout(PATIENCE).unwrap(), "waiting");
        project.remove("hold");
        assert_eq!(ran(&run.join().unwrap()), "lib");
    });
    assert!(succeeds(reader));
    assert_eq!(project.read("out/lib"), "new");
}

#[test]
fn a_wait_ends_on_a_time_out_a_cancel_or_a_kill_and_other_plans_have_none() {
    let ((project, mut reader), graph) = (a_process_that_is_reading(), lib_and_app("old"));
    let impatient = TaskCache::new(&project.cache().lock_timeout(Duration::from_millis(10)));
    assert_eq!(ran(&plan_all(&graph_of(&["other"]), &impatient).run().unwrap()), "other");
    let timed_out = plan_all(&graph, &impatient).run().unwrap_err();
    assert_eq!(timed_out.skipped().count(), 2);
    assert_eq!(io::Error::from(timed_out).kind(), io::ErrorKind::TimedOut);

    let (cancel, (cache, heard)) = (Cancel::new(), overheard(&project));
    thread::scope(|scope| {
        let run = scope.spawn(|| plan_all(&graph, &cache).cancel_on(&cancel).run());
        assert_eq!(heard.recv_timeout(PATIENCE).unwrap(), "waiting");
        cancel.cancel();
        assert!(run.join().unwrap().unwrap_err().is_cancelled());
    });

    reader.kill().unwrap();
    assert!(!succeeds(reader));
    project.remove("hold");
    assert_eq!(ran(&plan_all(&graph, &cache).run().unwrap()), "app");
}

#[test]
#[ignore = "a child of another test"]
fn run_lib_and_tool() {
    let (dir, setting) = as_child();
    let mut graph = lib_and_app(&setting);
    graph.add(Task::new("tool"), idle).depends_on("lib");
    let cache = TaskCache::new(&dir.lock_timeout(Duration::from_millis(200)));
    let run = graph.plan(&cache, ["tool"]).unwrap().run();
    fs::write("child", run.map_or_else(|error| error.to_string(), |run| ran(&run))).unwrap();
}

#[test]
fn a_child_process_may_build_a_finished_dependency_but_not_rewrite_it() {
    let project = Project::new();
    let mut graph = lib_and_app("old");
    let recurse = |_: &Context| {
        let report = |setting| {
            let mut child = child(&project, "processes::run_lib_and_tool", setting);
            assert!(child.status().unwrap().success());
            project.read("child")
        };
        io::Result::Ok(["old", "new"].map(report))
    };
    let make = graph.add(Task::new("make"), recurse).depends_on("lib").handle();
    let run = graph.plan(&cache(&project), [make]).unwrap().run().unwrap();
    let [same, other] = run.value(make).unwrap();
    assert!(same == "tool" && other.contains("still held"), "{same}, {other}");
    assert_eq!(project.read("out/lib"), "old");
}

#[test]
fn a_wait_for_another_checkout_is_announced_and_a_cancel_ends_it() {
    let (first, second) = (Project::with(&[("hold", "")]), Project::new());
    let store = first.outside("store");
    let (graph, cancel) = (lib_and_app("old"), Cancel::new());
    let (waiting, heard) = overheard(&second);
    let [busy, waiting] = [cache(&first), waiting].map(|cache| cache.store_in(&store));
    thread::scope(|scope| {
        scope.spawn(|| plan_all(&graph, &busy).run().unwrap());
        wait_until(|| first.exists("reading"));
        let run = scope.spawn(|| plan_all(&graph, &waiting).cancel_on(&cancel).run());
        assert_eq!(heard.recv_timeout(PATIENCE).unwrap(), "waiting");
        cancel.cancel();
        assert!(run.join().unwrap().unwrap_err().is_cancelled());
        first.remove("hold");
    });
    assert_eq!(ran(&plan_all(&graph, &waiting).run().unwrap()), "");
}

#[test]
fn a_task_that_runs_its_own_plan_gets_an_error_and_no_hang() {
    let (project, inner) = (Project::new(), graph_of(&["outer"]));
    let mut graph = Graph::new();
    graph.add(Task::new("outer"), |_| plan_all(&inner, &cache(&project)).run().map(drop));
    let error = plan_all(&graph, &cache(&project)).jobs(2).run().unwrap_err().to_string();
    assert!(error.contains("`outer` failed") && error.contains("already inside"), "{error}");
}

fn reservations(project: &Project) -> Vec<std::path::PathBuf> {
    let mut records = cache_files(project, ".restamp-record");
    records.retain(|path| path.parent().unwrap().ends_with("tasks.restamp-data/plans"));
    records
}

#[test]
fn a_reservation_is_what_the_manual_says() {
    let project = Project::new();
    plan_all(&graph_of(&["app/a", "b"]), &cache(&project)).run().unwrap();
    let mut hashes = ["app/a", "b"].map(|id| blake3::hash(id.as_bytes()).as_bytes()[..8].to_vec());
    hashes.sort();
    let ([reservation], section) = (reservations(&project).try_into().unwrap(), hashes.concat());
    assert_eq!(reservation.file_stem().unwrap(), &blake3::hash(&section).to_hex()[..32]);
    let frame = fs::read(reservation).unwrap();
    assert_eq!((frame[52], &frame[105..]), (15, &section[..]));
}

#[test]
fn a_damaged_reservation_overlaps_everything_and_reservations_do_not_pile_up() {
    let (project, reader) = a_process_that_is_reading();
    reservations(&project)
        .iter()
        .for_each(|reservation| fs::write(reservation, "damaged").unwrap());
    let impatient = TaskCache::new(&project.cache().lock_timeout(Duration::from_millis(10)));
    assert!(plan_all(&graph_of(&["other"]), &impatient).run().is_err());
    project.remove("hold");
    assert!(succeeds(reader));
    for n in 0..40 {
        plan_all(&graph_of(&[&n.to_string()]), &impatient).run().unwrap();
    }
    assert!((1..=32).contains(&reservations(&project).len()));
}

#[test]
fn a_lone_task_and_a_clean_wait_for_a_running_task_of_a_plan_and_for_no_other() {
    let (project, reader) = a_process_that_is_reading();
    let impatient = TaskCache::new(&project.cache().lock_timeout(Duration::from_millis(10)));
    let alone = |task: Task, cache: &TaskCache| task.run(cache, |_| io::Result::Ok(()));
    assert_eq!(alone(Task::new("app"), &impatient).unwrap_err().kind(), io::ErrorKind::TimedOut);
    assert_eq!(impatient.clean("", "app").unwrap_err().kind(), ErrorKind::LockTimeout);
    assert_eq!(alone(Task::new("other"), &impatient).unwrap().status(), Status::Ran);

    let (cache, heard) = overheard(&project);
    thread::scope(|scope| {
        let run = scope.spawn(|| alone(Task::new("app"), &cache).unwrap().status());
        assert_eq!(heard.recv_timeout(PATIENCE).unwrap(), "waiting");
        project.remove("hold");
        assert_eq!(run.join().unwrap(), Status::Ran);
    });
    assert!(succeeds(reader));
}

#[test]
fn a_lone_task_goes_on_once_the_plan_has_moved_to_its_next_task() {
    let (project, mut graph) = (Project::new(), Graph::new());
    for (id, until) in [("first", "waiting"), ("second", "done")] {
        graph.add(Task::new(id), move |task| {
            fs::write(task.path(id), "").inspect(|()| wait_until(|| task.path(until).exists()))
        });
    }
    let (alone, heard) = overheard(&project);
    thread::scope(|scope| {
        scope.spawn(|| plan_all(&graph, &cache(&project)).jobs(1).run().unwrap());
        wait_until(|| project.exists("first"));
        let run = scope.spawn(|| Task::new("first").run(&alone, |_| io::Result::Ok(())).unwrap());
        assert_eq!(heard.recv_timeout(PATIENCE).unwrap(), "waiting");
        project.write("waiting", "");
        assert_eq!(run.join().unwrap().status(), Status::UpToDate);
        project.write("done", "");
    });
}

#[test]
fn a_plan_waits_for_a_lone_task_that_is_running() {
    let (project, graph) = (Project::new(), graph_of(&["t"]));
    let (waiting, heard) = overheard(&project);
    thread::scope(|scope| {
        let start_plan = |_: &restamp::task::Context| {
            scope.spawn(|| assert_eq!(ran(&plan_all(&graph, &waiting).run().unwrap()), ""));
            assert_eq!(heard.recv_timeout(PATIENCE).unwrap(), "waiting");
            io::Result::Ok(())
        };
        Task::new("t").run(&cache(&project), start_plan).unwrap();
    });
}

#[test]
fn the_note_of_a_killed_worker_lasts_until_its_task_is_saved() {
    let (project, mut reader) = a_process_that_is_reading();
    reader.kill().unwrap();
    assert!(!succeeds(reader));
    project.remove("hold");
    let notes = || {
        let locks = cache_files(&project, ".restamp-lock").into_iter();
        locks.filter(|lock| fs::read(lock).unwrap().starts_with(b"\x03app")).count()
    };
    plan_all(&graph_of(&["other"]), &cache(&project)).run().unwrap();
    assert_eq!(notes(), 1);
    plan_all(&lib_and_app("old"), &cache(&project)).run().unwrap();
    assert_eq!(notes(), 0);
}
