//! Incremental tasks, which keep their outputs and trackers, and when they may resume from them.

use std::path::Path;
use std::{fs, io};

use restamp::task::{Context, Outcome, Status::*, Task, TaskCache};
use restamp::{Style, diff_inputs};

use crate::common::{Project, fail, was_killed};
use crate::faults::{as_child, child, count, kill_this_process};
use crate::support::{Build, in_area, in_dir};

pub fn mirror() -> Task {
    Task::new("app/mirror").input_glob("src/*").output_dir("out").incremental(true)
}

/// Copies what changed from `src` to `out`, trusting its tracker blindly. It logs each copy.
pub fn copy_changes(task: &Context) -> io::Result<()> {
    let copy_of = |source: &Path| task.path("out").join(source.file_name().unwrap());
    let sources = task.input_names().map(|name| task.path(name));
    diff_inputs(&task.cache_dir().store("sources"), Style::Hash, sources, |report| {
        report.removed().iter().for_each(|source| drop(fs::remove_file(copy_of(source))));
        report.changed().iter().try_for_each(|source| {
            task.log(source.file_name().unwrap().display());
            fs::copy(source, copy_of(source)).map(drop)
        })
    })
}

fn mirrored() -> Build {
    let build = Build::of(Project::with(&[("src/a", "1"), ("src/b", "1")]));
    copies(&build, &mirror(), &["a", "b"]);
    build
}

#[track_caller]
fn run(build: &Build, task: &Task) -> Outcome {
    let outcome = task.run(&build.tasks, copy_changes).unwrap();
    assert_eq!(build.tree("out"), build.tree("src"));
    outcome
}

#[track_caller]
fn copies(build: &Build, task: &Task, names: &[&str]) {
    let outcome = run(build, task);
    assert_eq!(outcome.status(), Ran);
    assert_eq!(outcome.messages(), names);
}

#[test]
fn a_task_redoes_only_what_changed_and_stores_all_its_outputs() {
    let build = mirrored();
    build.write("src/a", "2");
    copies(&build, &mirror(), &["a"]);
    build.rename("src/a", "src/c");
    copies(&build, &mirror(), &["c"]);
    build.remove("out");
    assert_eq!(run(&build, &mirror()).status(), Restored);
}

#[test]
fn a_task_resumes_after_being_up_to_date_and_in_a_copy_of_the_project() {
    let build = Build::of(mirrored().copy());
    assert_eq!(run(&build, &mirror()).status(), UpToDate);
    build.write("src/a", "2");
    copies(&build, &mirror(), &["a"]);
}

#[test]
fn a_restore_between_two_runs_does_not_leave_the_trackers_stale() {
    let build = mirrored();
    build.write("src/a", "2");
    copies(&build, &mirror(), &["a"]);
    build.write("src/a", "1");
    assert_eq!(run(&build, &mirror()).status(), Restored);
    build.write("src/a", "2");
    build.write("src/b", "2");
    copies(&build, &mirror(), &["a", "b"]);
}

#[test]
fn a_task_restarts_from_scratch_when_its_trackers_could_be_wrong() {
    let causes: [fn(&Build) -> Task; 7] = [
        |_| mirror().version(2),
        |_| mirror().force(true),
        |_| mirror().incremental(false),
        |_| mirror().input("setting", 1),
        |build| mirror().uses(&build.idle(&Task::new("settings"))),
        |build| {
            build.write("out/a", "edited");
            mirror()
        },
        |build| {
            let is_inner = |path: &&std::path::PathBuf| path.to_string_lossy().contains("sources-");
            build.states().iter().filter(is_inner).for_each(|path| drop(build.write(path, "")));
            mirror()
        },
    ];
    for cause in causes {
        let build = mirrored();
        build.remove("src/b");
        copies(&build, &cause(&build), &["a"]);
    }
}

#[test]
fn a_dependencys_value_restarts_a_task_from_scratch_and_its_files_do_not() {
    let build = Build::of(Project::with(&[("src/a", "1")]));
    let using = |file: &'static str, value: u32| {
        let first = Task::new("first").input("both", (file, value)).output("made");
        let write = |task: &Context| fs::write(task.path("made"), file).map(|()| value);
        mirror().uses(&first.run(&build.tasks, write).unwrap())
    };
    copies(&build, &using("x", 1), &["a"]);
    copies(&build, &using("y", 1), &[]);
    copies(&build, &using("y", 2), &["a"]);
}

#[test]
fn a_task_resumes_after_a_failure() {
    let build = mirrored();
    build.write("src/a", "2");
    mirror().run(&build.tasks, |task| copy_changes(task).and(fail::<()>())).unwrap_err();
    build.write("src/a", "3");
    copies(&build, &mirror(), &["a"]);
}

#[test]
#[ignore = "a child of another test"]
fn die_after_copying() {
    let work = |task: &Context| copy_changes(task).map(|()| kill_this_process());
    let _: Outcome = mirror().run(&TaskCache::new(&as_child().0), work).unwrap();
}

#[test]
fn a_kill_does_not_leave_the_trackers_stale_even_if_the_outputs_are_put_back() {
    let build = mirrored();
    build.write("src/a", "2");
    assert!(was_killed(child(&build, "incremental::die_after_copying", "").status().unwrap()));
    build.write("out/a", "1");
    copies(&build, &mirror(), &["a", "b"]);
}

#[test]
fn a_task_with_no_tracker_keeps_its_outputs_across_any_change_of_input() {
    let build = Build::new();
    for plan in ["a=1", "b=1"] {
        build.make(&in_dir().incremental(true).input("plan", plan), plan);
    }
    assert_eq!(build.tree("out"), "a=1 b=1");
}

#[test]
fn an_output_in_an_area_is_deleted_unless_it_is_named_again() {
    let (build, task) = (Build::new(), in_area().incremental(true));
    build.make(&task, "a=1 b=1 d/ d/x=1 d/y=1");
    build.write("plan", "other");
    let name = |task: &Context| ["out/a", "out/d/x"].map(|name| task.output(name).unwrap());
    task.run(&build.tasks, |task| io::Result::Ok(name(task).len())).unwrap();
    assert_eq!([build.tree("out"), build.warnings()], ["a=1 d/x=1", ""]);
}

#[test]
fn the_private_cache_of_a_task_that_is_not_incremental_starts_empty() {
    let build = Build::new();
    for n in 0..2 {
        let task = Task::new("t").input("n", n);
        let outcome = task.run(&build.tasks, |task| count(&task.cache_dir().store("runs")));
        assert_eq!(outcome.unwrap().into_value(), 1);
    }
}

fn mirror_in_area() -> Task {
    Task::new("app/mirror").input_glob("src/*").output_area("out").incremental(true)
}

fn name_copies(task: &Context) -> io::Result<()> {
    for source in task.input_names() {
        task.output(Path::new("out").join(source.file_name().unwrap()))?;
    }
    Ok(())
}

fn copy_then_name(task: &Context) -> io::Result<()> {
    copy_changes(task).and_then(|()| name_copies(task))
}

#[test]
fn a_task_restarts_from_scratch_after_a_failure_that_wrote_an_unnamed_file() {
    let (build, task) = (Build::of(Project::with(&[("src/a", "1")])), mirror_in_area());
    task.run(&build.tasks, copy_then_name).unwrap();
    build.write("src/b", "1");
    task.run(&build.tasks, |task| copy_changes(task).and(fail::<()>())).unwrap_err();
    assert_eq!(task.run(&build.tasks, copy_then_name).unwrap().messages(), ["a", "b"]);
    assert_eq!(build.tree("out"), "a=1 b=1");
}

#[test]
fn a_task_resumes_after_a_failure_that_named_all_that_it_wrote() {
    let build = Build::of(Project::with(&[("src/a", "1"), ("out/mine", "1")]));
    let task = mirror_in_area();
    task.run(&build.tasks, copy_then_name).unwrap();
    build.write("src/b", "1");
    task.run(&build.tasks, |task| copy_then_name(task).and(fail::<()>())).unwrap_err();
    build.write("src/a", "2");
    task.run(&build.tasks, |task| copy_changes(task).and(fail::<()>())).unwrap_err();
    build.write("src/c", "1");
    assert_eq!(task.run(&build.tasks, copy_then_name).unwrap().messages(), ["c"]);
    assert_eq!(build.tree("out"), "a=2 b=1 c=1 mine=1");
}

#[test]
fn an_edit_to_a_kept_output_during_a_run_that_fails_before_naming_it_is_not_lost() {
    let (build, task) = (Build::of(Project::with(&[("src/a", "1")])), mirror_in_area());
    task.run(&build.tasks, copy_then_name).unwrap();
    build.write("src/a", "2");
    let edit_and_fail = |_: &Context| fs::write(build.path("out/a"), "mine").and(fail::<()>());
    task.run(&build.tasks, edit_and_fail).unwrap_err();
    build.expect_warning("changed during a failed run");
    task.run(&build.tasks, copy_then_name).unwrap();
    assert_eq!([build.tree("out"), build.trash()], ["a=2", "out/a=mine"]);
}

#[test]
fn a_task_restarts_from_scratch_after_its_trackers_skipped_a_missing_output() {
    let (build, task) = (Build::of(Project::with(&[("src/a", "1")])), mirror_in_area());
    task.run(&build.tasks, copy_then_name).unwrap();
    build.write("src/b", "1");
    task.run(&build.tasks, |task| task.output("out/b").and(Ok(copy_changes(task).is_ok())))
        .unwrap();
    build.write("src/b", "2");
    let error = task.run(&build.tasks, copy_then_name).unwrap_err();
    assert!(error.to_string().contains("did not create it"), "{error}");
    task.run(&build.tasks, copy_then_name).unwrap();
    assert_eq!(build.tree("out"), "a=1 b=2");
}

#[test]
fn tracked_work_on_declared_inputs_does_not_keep_a_task_from_resuming() {
    let build = Build::of(Project::with(&[("src/a", "1"), ("src/b", "1")]));
    let work = |task: &Context| {
        let sources = task.input_names().map(|name| task.path(name));
        let tracker = restamp::PerFile::new(&task.cache_dir().store("sources"));
        let copied = tracker.run_tracked(sources, |source, fs| {
            fs.write(task.path("out").join(source.file_name().unwrap()), fs.read(source)?)
        })?;
        io::Result::Ok(build.names(copied.report().changed()))
    };
    assert_eq!(mirror().run(&build.tasks, work).unwrap().into_value(), ["src/a", "src/b"]);
    build.write("src/b", "2");
    assert_eq!(mirror().run(&build.tasks, work).unwrap().into_value(), ["src/b"]);
}

#[test]
fn a_task_restarts_from_scratch_once_its_reads_have_doubled() {
    let build = Build::new();
    let resumes = |round: usize| {
        let task = Task::new("app/read").input("round", round).output("out").incremental(true);
        let outcome = task.run(&build.tasks, |task| {
            let count = if task.path("out").exists() { 10 } else { 40 };
            (0..count).for_each(|file| _ = task.fs().exists(format!("{round}-{file}")));
            fs::write(task.path("out"), "").map(|()| count == 10)
        });
        outcome.unwrap().into_value()
    };
    assert_eq!(Vec::from_iter((0..12).filter(|round| !resumes(*round))), [0, 5, 10]);
}
