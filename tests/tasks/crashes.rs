//! A real process is killed, or meets an error, at every step of a run, a restore, a verify, a
//! prune and a collection.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use restamp::Hooks;
use restamp::graph::Graph;
use restamp::task::{Retention, Status::*, Task, TaskCache};

use crate::common::{Project, was_killed};
use crate::faults::{as_child, child, failing_once, kill_this_process, on_step};
use crate::incremental::{copy_changes, mirror};
use crate::support::{
    Build, cache_holds, carry_out, expand, expander, in_area, in_dir, run_small_tasks,
};

const OLD: &str = "a=1 gone=1";
const NEW: &str = if cfg!(windows) { "a=2 d/ l>a x=3" } else { "a=2 d/ l>a x*=3" };

fn at_step(step: usize, act: fn() -> io::Result<()>) -> Hooks {
    let taken = AtomicUsize::new(0);
    on_step(move |_, _| if taken.fetch_add(1, Relaxed) == step { act() } else { Ok(()) })
}

fn task_for(job: &str) -> Task {
    if job == "area" { in_area() } else { in_dir() }
}

fn attempt(job: &str, tasks: &TaskCache) -> io::Result<()> {
    match job {
        "prune" => Ok(Graph::new().prune(tasks).map(drop)?),
        _ => expander().run(&tasks.clone().verify(job == "verify"), expand).map(drop),
    }
}

#[test]
#[ignore = "a child of other tests"]
fn die_at_a_step() {
    let (dir, argument) = as_child();
    let (tasks, (job, step)) = (TaskCache::new(&dir), argument.split_once(' ').unwrap());
    at_step(step.parse().unwrap(), || kill_this_process()).apply(|| match job {
        "collect" => drop(tasks.collect(Retention::new().max_size(0)).unwrap()),
        "clean" => drop(tasks.clean("out", "1").unwrap()),
        "discover" | "verify" | "prune" => attempt(job, &tasks).unwrap(),
        "mirror" => drop(mirror().run(&tasks, copy_changes).unwrap()),
        _ => drop(task_for(job).run(&tasks, carry_out).unwrap()),
    });
}

/// For each step in turn, kills `job` there in a project from `prepare`, and gives that to `check`.
fn kill_at_every_step(job: &str, prepare: impl Fn() -> Build, check: impl Fn(Build)) {
    for step in 0.. {
        let build = prepare();
        let status = child(&build, "crashes::die_at_a_step", format!("{job} {step}")).status();
        let status = status.unwrap();
        if !was_killed(status) {
            return assert!(status.success() && step > 5, "{status} after {step} steps");
        }
        eprintln!("{job} was killed at step {step}");
        check(build);
    }
}

/// A project that last made `OLD`, and is about to make `NEW`, in whose way a user's file is.
fn before_new(task: &Task, has_made_new: bool) -> Build {
    let build = Build::new();
    if has_made_new {
        build.make(task, NEW);
    }
    build.make(task, OLD);
    build.write("plan", NEW);
    build.write("out/x", "mine");
    build
}

/// Whichever plan comes next is made exactly, and the user's file is somewhere.
fn expect_recovery(build: Build, task: &Task) {
    for (build, plans) in [(Build::of(build.copy()), [OLD, NEW]), (build, [NEW, OLD])] {
        for plan in plans {
            let status = build.make(task, plan).status();
            assert_eq!(build.tree("out").replace(" x=mine", ""), plan);
            assert!(status.is_hit() || plan == NEW);
            assert!(!build.warnings().contains("cannot be used"), "the store was left unsound");
        }
        build.remove("out");
        build.expect(task, NEW, Restored);
        assert!(build.trash().contains("out/x=mine"));
    }
}

fn survives_kills(job: &str, has_made_new: bool) {
    let task = task_for(job);
    kill_at_every_step(job, || before_new(&task, has_made_new), |it| expect_recovery(it, &task));
}

#[test]
fn what_a_killed_run_named_is_not_the_tasks_once_it_has_run_without_its_area() {
    kill_at_every_step(
        "area",
        || before_new(&in_area(), false),
        |build| {
            let without_area = Task::new(in_area().id()).input_file("plan");
            without_area.run(&build.tasks, |_| io::Result::Ok(())).unwrap();
            build.write("out/a", "mine");
            build.tasks.clean("%", "%").unwrap();
            assert_eq!(build.read("out/a"), "mine");
        },
    );
}

#[test]
fn a_kill_while_running_and_storing_a_directory_does_no_harm() {
    survives_kills("dir", false);
}

#[test]
fn a_kill_while_restoring_a_directory_does_no_harm() {
    survives_kills("dir", true);
}

#[test]
fn a_kill_while_running_in_an_area_leaves_nothing_over() {
    survives_kills("area", false);
}

#[test]
fn a_kill_while_restoring_in_an_area_leaves_nothing_over() {
    survives_kills("area", true);
}

#[test]
fn a_kill_anywhere_in_an_incremental_run_does_not_make_the_next_stale() {
    let prepare = || {
        let build = Build::of(Project::with(&[("src/a", "1"), ("src/b", "1")]));
        mirror().run(&build.tasks, copy_changes).unwrap();
        build.rename("src/b", "src/c");
        build
    };
    kill_at_every_step("mirror", prepare, |build| {
        build.rename("src/c", "src/d");
        mirror().run(&build.tasks, copy_changes).unwrap();
        assert_eq!(build.tree("out"), "a=1 d=1");
    });
}

#[test]
fn a_kill_in_a_collection_leaves_no_entry_without_its_blobs() {
    kill_at_every_step(
        "collect",
        || before_new(&in_dir(), true),
        |build| {
            build.remove("out");
            [NEW, OLD].iter().for_each(|plan| drop(build.make(&in_dir(), plan)));
            assert_eq!([build.tree("out"), build.warnings()], [OLD, ""]);
        },
    );
}

#[test]
fn an_error_at_any_step_is_reported_or_does_no_harm() {
    for has_made_new in [false, true] {
        let make = |build: &Build| build.try_make(&in_dir(), NEW);
        let build = before_new(&in_dir(), has_made_new);
        for step in 0..crate::common::steps(Hooks::default(), || make(&build)).1.len() {
            let build = before_new(&in_dir(), has_made_new);
            if failing_once(step).apply(|| make(&build)).is_ok() {
                assert_eq!(build.tree("out"), NEW, "at step {step}");
            }
            if build.warnings().contains("not cached") {
                build.remove("out");
            }
            expect_recovery(build, &in_dir());
        }
    }
}

/// As [`kill_at_every_step`], and then with a failure in place of each kill.
fn interrupt_at_every_step(job: &str, prepare: impl Fn() -> Build, check: impl Fn(Build)) {
    kill_at_every_step(job, &prepare, &check);
    let build = prepare();
    for step in 0..crate::common::steps(Hooks::default(), || attempt(job, &build.tasks)).1.len() {
        eprintln!("{job} fails at step {step}");
        let build = prepare();
        drop(failing_once(step).apply(|| attempt(job, &build.tasks)));
        check(build);
    }
}

fn expanded() -> Build {
    let build = Build::new().with_parts();
    build.expect_expanded(Ran, "1");
    build
}

/// Runs the task, checks its text, and tells whether that was a hit.
#[track_caller]
fn expands_to(build: &Build, text: &str) -> bool {
    build.warnings();
    let outcome = expander().run(&build.tasks, expand).unwrap();
    assert_eq!([outcome.value(), &build.read("out/main")], [text; 2]);
    assert!(!build.warnings().contains("cannot be used"), "the store was left unsound");
    outcome.status().is_hit()
}

#[test]
fn an_interrupted_run_that_discovers_other_inputs_loses_no_earlier_result() {
    let prepare = || {
        let build = expanded();
        build.write("first/a", ">b");
        build
    };
    interrupt_at_every_step("discover", prepare, |build| {
        expands_to(&Build::of(build.copy()), ">b2");
        build.remove("first");
        assert!(expands_to(&build, "1"));
        build.write("first/a", ">b");
        build.write("second/b", "3");
        assert!(!expands_to(&build, ">b3"));
    });
}

#[test]
fn an_interrupted_verify_keeps_the_stored_result() {
    for is_in_place in [true, false] {
        let prepare = || {
            let build = expanded();
            (!is_in_place).then(|| build.remove("out"));
            build
        };
        interrupt_at_every_step("verify", prepare, |build| {
            assert!(expands_to(&build, "1"));
            attempt("verify", &build.tasks).unwrap();
        });
    }
}

#[test]
fn an_interrupted_prune_is_finished_by_the_next() {
    let prepare = || {
        let build = expanded();
        build.make(&in_area(), "a=1 d/b=2 edited=3");
        build.write("out/edited", "mine");
        build
    };
    interrupt_at_every_step("prune", prepare, |build| {
        assert!(expands_to(&Build::of(build.copy()), "1"));
        attempt("prune", &build.tasks).unwrap();
        // A file that could not be hashed is not proved to be the task's, so it stays with a
        // warning.
        let warnings = crate::common::with_slashes(build.warnings());
        let outputs = ["out/main", "out/a", "out/d/b"];
        assert!(outputs.iter().filter(|name| build.exists(name)).count() <= 1);
        for name in outputs {
            assert_eq!(
                build.exists(name),
                warnings.contains(&format!("{name} stays")),
                "{warnings}"
            );
        }
        assert_eq!(build.read("out/edited"), "mine");
        assert_eq!(Graph::new().prune(&build.tasks).unwrap(), [""; 0]);
    });
}

#[test]
fn a_prune_removes_or_reports_each_file_that_a_killed_run_left_in_an_area() {
    let prepare = || {
        let build = Build::new();
        build.make(&in_area(), OLD);
        build.write("plan", "a=2 new=2");
        build.write("out/x", "mine");
        build
    };
    kill_at_every_step("area", prepare, |build| {
        attempt("prune", &build.tasks).unwrap();
        let warnings = build.warnings();
        for name in ["out/a", "out/gone", "out/new", "out/x"] {
            let is_reported =
                crate::common::with_slashes(&warnings).contains(&format!("{name} stays"));
            assert_eq!(is_reported, build.exists(name) && name != "out/x", "{name}: {warnings}");
        }
        assert_eq!(build.read("out/x"), "mine");
    });
}

#[test]
fn prune_and_clean_know_the_outputs_of_a_run_whose_state_could_not_be_saved() {
    for (task, is_first, cleans) in
        [(in_dir(), true, false), (in_dir(), false, true), (in_area(), true, false)]
    {
        let build = Build::new();
        if !is_first {
            build.make(&task, OLD);
        }
        let output = build.path("out/new");
        let full = on_step(move |_, _| match output.exists() {
            true => Err(io::ErrorKind::StorageFull.into()),
            false => Ok(()),
        });
        drop(full.apply(|| build.try_make(&task, "new=1")));
        build.expect_warning("not recorded");
        let ids =
            if cleans { build.tasks.clean("%", "%") } else { Graph::new().prune(&build.tasks) };
        assert_eq!(ids.unwrap(), ["app/make"]);
        assert_eq!([build.tree("out"), build.trash()], ["", "out/new=1"]);
        build.write("out/new", "mine");
        Graph::new().prune(&build.tasks).unwrap();
        assert_eq!(build.tree("out"), "new=mine");
    }
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "a child of another test"]
fn run_out_of_descriptors() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let none_left = Rlimit { current: Some(0), ..getrlimit(Resource::Nofile) };
    let _ = Task::new("t").output("out").run(&TaskCache::new(&as_child().0), |task| {
        task.fs().write("out", "made")?;
        io::Result::Ok(setrlimit(Resource::Nofile, none_left)?)
    });
}

#[test]
#[cfg(target_os = "linux")]
fn prune_knows_an_output_after_which_no_file_could_be_opened() {
    let build = Build::new();
    assert!(child(&build, "crashes::run_out_of_descriptors", "").status().unwrap().success());
    assert_eq!(Graph::new().prune(&build.tasks).unwrap(), ["t"]);
    assert_eq!(build.trash(), "out=made");
}

#[test]
fn a_kill_or_an_error_while_a_pack_is_rewritten_loses_no_other_result() {
    let prepare = || {
        let build = Build::new();
        run_small_tasks(&build.tasks, 3);
        build
    };
    let check = |build: Build| {
        build.tasks.clean("out", "1").unwrap();
        let holds_it =
            |pack| memchr::memmem::find(&std::fs::read(pack).unwrap(), b"out/1").is_some();
        assert!(!build.packs().into_iter().any(holds_it) && cache_holds(&build, "out/2"));
        build.remove("out");
        assert_eq!(run_small_tasks(&build.tasks, 3), 1);
        assert!(!build.warnings().contains("cannot be used"));
    };
    kill_at_every_step("clean", prepare, check);
    for step in 0..40 {
        let build = prepare();
        let _ = failing_once(step).apply(|| build.tasks.clean("out", "1"));
        check(build);
    }
}
