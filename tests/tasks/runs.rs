//! When a result is cached: failures, inputs that change during the work, levels, force and dry
//! runs.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fs, io};

use restamp::task::{CacheLevel, Context, Reason, Status::*, Task};

use crate::common::{Project, fail};
use crate::faults::next_tick;
use crate::support::{Build, carry_out, in_dir, never, paths};

#[test]
fn a_failure_is_never_cached_and_its_error_is_returned_unchanged() {
    let build = Build::new();
    build.write("plan", "a=1");
    let error = in_dir().run(&build.tasks, |task| carry_out(task).and(fail::<String>()));
    assert_eq!(error.unwrap_err().to_string(), "the work failed");
    assert!(build.stored().0 == 0);
    assert_eq!(build.expect(&in_dir(), "a=1", Ran), Reason::LastRunFailed);
}

#[test]
fn what_a_failure_or_a_panic_left_is_cleared_without_a_warning() {
    let build = Build::new();
    build.make(&in_dir(), "a=1");
    build.try_make(&in_dir(), "a=2 b=2 !").unwrap_err();
    build.expect(&in_dir(), "a=1", Restored);

    build.write("plan", "c=3");
    let panics = |task: &Context| carry_out(task).and_then(|_| never::<String>(task));
    catch_unwind(AssertUnwindSafe(|| in_dir().run(&build.tasks, panics))).unwrap_err();
    build.expect(&in_dir(), "a=1", Restored);
    assert_eq!(build.warnings(), "");
}

#[test]
fn a_run_is_not_cached_if_its_inputs_changed_while_it_ran() {
    let edits: [fn(&Project); 4] = [
        |project| drop(project.write("src/a", "edited")),
        |project| drop([project.write("src/a", "edited"), project.write("src/a", "1")]),
        |project| drop(project.write("src/new", "")),
        |project| project.remove("src/a"),
    ];
    for task in [Task::new("t").input_glob("src/*"), Task::new("t").input_file("src")] {
        for edit in edits {
            let build = Build::of(Project::with(&[("src/a", "1")]));
            next_tick(&build);
            let work = |_: &Context| {
                edit(&build);
                io::Result::Ok(())
            };
            task.run(&build.tasks, work).unwrap();
            build.expect_warning("changed while the task ran");
            assert!(build.stored().0 == 0);

            build.remove("src");
            build.write("src/a", "1");
            assert_eq!(build.idle(&task).to_string(), "t ran: its last run was not cached");
        }
    }
}

#[test]
fn work_that_deletes_its_input_does_not_lose_the_only_copy() {
    let cases = [(CacheLevel::Local, false), (CacheLevel::Local, true), (CacheLevel::Off, false)];
    for (level, fails) in cases {
        let build = Build::of(Project::with(&[("src/a", "precious")]));
        let task = Task::new("t").input_glob("src/*").output_dir("out").level(level);
        let result = task.run(&build.tasks, |task| {
            fs::rename(task.path("src/a"), task.path("out/a"))?;
            if fails { fail() } else { io::Result::Ok(()) }
        });
        assert_eq!(result.is_err(), fails);
        build.expect_warning("the input src/a went away while the task ran, so a copy");
        assert_eq!(build.tree("out"), "a=precious");

        build.idle(&task);
        assert_eq!([build.tree("out"), build.trash()], ["", "out/a=precious"]);
    }
}

#[test]
fn a_run_is_not_cached_if_the_outputs_of_a_dependency_were_altered() {
    let build = Build::new();
    let user = Task::new("user").uses(&build.make(&in_dir(), "a=1"));
    user.run(&build.tasks, |task| fs::write(task.path("out/a"), "other")).unwrap();
    build.expect_warning("the outputs of `app/make` changed");
    let user = Task::new("user").uses(&build.make(&in_dir(), "a=1"));
    assert_eq!([(); 2].map(|()| build.idle(&user).status()), [Ran, UpToDate]);
}

#[test]
fn with_the_cache_off_a_task_always_runs_and_its_dependents_stay_up_to_date() {
    let build = Build::new().with(|tasks| tasks.default_level(CacheLevel::Off));
    for status in [Ran, UpToDate] {
        let first = build.make(&in_dir(), "a=1");
        assert_eq!((first.status(), first.reason()), (Ran, &Reason::CacheOff));
        let user = Task::new("user").uses(&first).level(CacheLevel::Local);
        assert_eq!(build.idle(&user).status(), status);
    }
    assert_eq!(build.stored(), (1, 0));
    build.expect(&in_dir(), "b=1", Ran);
    assert_eq!(build.warnings(), "");
}

#[test]
fn a_forced_run_replaces_the_result() {
    let (build, task) = (Build::new(), Task::new("t"));
    task.run(&build.tasks, |_| io::Result::Ok(1)).unwrap();
    let forced = task.clone().force(true).run(&build.tasks, |_| io::Result::Ok(2)).unwrap();
    assert_eq!(forced.to_string(), "t ran: it was forced");
    build.idle(&task.clone().version("other"));
    assert_eq!(task.run(&build.tasks, never::<i32>).unwrap().into_value(), 2);
}

#[test]
fn a_value_of_another_type_is_a_miss() {
    let (build, task) = (Build::new(), Task::new("t"));
    task.run(&build.tasks, |_| io::Result::Ok(1)).unwrap();
    let outcome = task.run(&build.tasks, |_| io::Result::Ok("one".to_owned())).unwrap();
    assert_eq!((outcome.status(), outcome.reason()), (Ran, &Reason::EntryDamaged));
    assert_eq!(task.run(&build.tasks, never::<String>).unwrap().value(), "one");
}

#[test]
fn a_dry_run_foretells_the_run_and_changes_nothing() {
    let build = Build::new();
    let foretells = |plan, sentence: &str| {
        build.write("plan", plan);
        next_tick(&build);
        let before = build.disk_state(".");
        let forecast = in_dir().dry_run(&build.tasks).unwrap();
        assert_eq!((forecast.to_string().as_str(), build.disk_state(".")), (sentence, before));
        assert_eq!(&build.expect(&in_dir(), plan, forecast.status()), forecast.reason());
    };
    foretells("a=1", "app/make would run: there is no earlier run");
    foretells("a=1", "app/make is up to date");
    foretells("a=2", "app/make would run: the file plan changed");
    foretells("a=1", "app/make would be restored: the file plan changed");
    build.write("out/mine", "");
    foretells("a=1", "app/make would be restored: the output out/mine was altered");
    build.packs().iter().for_each(|pack| build.remove(pack));
    foretells("a=2", "app/make would run: its cache entry is damaged");
}

#[test]
fn a_reason_names_the_first_few_files() {
    let sentence = |names| Reason::OutputsAltered(paths(names)).to_string();
    assert_eq!(sentence(&["a", "b", "c"]), "the outputs a, b and c were altered");
    assert_eq!(sentence(&["a", "b", "c", "d", "e"]), "the outputs a, b, c and 2 more were altered");
}
