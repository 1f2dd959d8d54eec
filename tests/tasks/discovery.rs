//! Tasks that find their inputs through `Context::fs`.

use std::{fs, io};

use restamp::Files;
use restamp::task::{Context, DiskStore, KeptLocal, Outcome, Reason, Status, Task};

use crate::support::{Build, in_area, paths};

fn expander() -> Task {
    Task::new("app/expand").input_file("main").output("out/main")
}

/// Joins the files that `main` names. Each is sought in `first`, and then in `second`.
fn expand(task: &Context) -> io::Result<String> {
    let mut text = String::new();
    let mut waiting = vec![fs::read_to_string(task.path("main"))?];
    while let Some(name) = waiting.pop() {
        let read = |dir| task.fs().read_to_string(format!("{dir}/{name}"));
        let part = read("first").or_else(|_| read("second"))?;
        waiting.extend(part.strip_prefix('>').map(String::from));
        text += &part;
    }
    task.fs().write("out/main", &text).map(|()| text)
}

fn checkout() -> Build {
    let build = Build::new();
    for (name, text) in [("main", "a"), ("second/a", "1"), ("second/b", "2")] {
        build.write(name, text);
    }
    build
}

#[track_caller]
fn expect(build: &Build, status: Status, text: &str) -> Outcome<String> {
    let forecast = expander().dry_run(&build.tasks).unwrap();
    let outcome = expander().run(&build.tasks, expand).unwrap();
    assert_eq!((outcome.status(), &outcome.value()[..]), (status, text), "{}", build.warnings());
    assert_eq!(build.read("out/main"), text);
    if status != Status::Downloaded {
        assert_eq!((forecast.status(), forecast.reason()), (status, outcome.reason()));
    }
    outcome
}

#[test]
fn discovered_reads_decide_hits_and_restores_and_show_in_reasons() {
    let build = checkout();
    let first = expect(&build, Status::Ran, "1");
    build.write("second/b", "3");
    expect(&build, Status::UpToDate, "1");
    build.write("second/a", ">b");
    let second = expect(&build, Status::Ran, ">b3");
    assert_eq!(second.reason(), &Reason::FilesChanged(paths(&["second/a"])));
    assert_ne!(second.key(), first.key());
    build.write("first/b", "4");
    assert_eq!(
        expect(&build, Status::Ran, ">b4").reason(),
        &Reason::FilesChanged(paths(&["first/b"]))
    );

    build.remove("first");
    expect(&build, Status::Restored, ">b3");
    build.write("second/a", "1");
    assert_eq!(expect(&build, Status::Restored, "1").key(), first.key());
    expect(&build, Status::UpToDate, "1");
    assert_eq!(build.warnings(), "");
}

#[test]
fn another_checkout_hits_only_if_its_own_files_give_the_same_answers() {
    let shared = Build::new();
    for status in [Status::Restored, Status::Downloaded] {
        let dir = shared.path(status.to_string());
        let share = || {
            checkout().with(|tasks| match status {
                Status::Restored => tasks.store_in(&dir),
                _ => tasks.remote(DiskStore::new(&dir)),
            })
        };
        expect(&share(), Status::Ran, "1");
        let shadowed = || {
            let build = share();
            build.write("first/a", "5");
            build
        };
        expect(&shadowed(), Status::Ran, "5");
        expect(&share(), status, "1");
        let build = shadowed();
        expect(&build, status, "5");
        expect(&build, Status::UpToDate, "5");
    }
}

#[test]
fn a_lost_or_damaged_list_is_a_miss() {
    for damage in [fs::remove_file, |entry| fs::write(entry, "damaged")] {
        let build = checkout();
        let key = expect(&build, Status::Ran, "1").key().to_string();
        let list = build.entries().into_iter().find(|entry| !entry.ends_with(&key));
        damage(list.unwrap()).unwrap();
        build.remove("out");
        expect(&build, Status::Ran, "1");
        build.remove("out");
        expect(&build, Status::Restored, "1");
    }
}

#[test]
fn a_read_outside_the_root_counts_and_keeps_the_result_local() {
    let shared = Build::new();
    let run = |build: &Build| {
        Task::new("app/peek").run(&build.tasks, |task| task.fs().read("../outside")).unwrap()
    };
    let [one, other] = ["1", "2"].map(|text| {
        let build = Build::new().with(|tasks| {
            tasks.store_in(shared.path("disk")).remote(DiskStore::new(shared.path("remote")))
        });
        build.write("../outside", text);
        build
    });
    assert_eq!(run(&one).kept_local(), Some(&KeptLocal::OutsideRoot(one.outside("outside"))));
    assert!(!shared.exists("remote"));
    assert_eq!(run(&other).value(), b"2");
    one.write("../outside", "3");
    assert_eq!(run(&one).value(), b"3");
    one.write("../outside", "1");
    assert_eq!(run(&one).status(), Status::Restored);
}

#[test]
fn a_declared_read_that_changes_during_the_work_is_not_cached() {
    let build = checkout();
    let run = |meddles: bool| {
        let work = |task: &Context| {
            let text = fs::read_to_string(task.path("second/a"))?;
            meddles.then(|| build.write("second/a", "9"));
            ["second/a", "absent", "out/absent"].into_iter().for_each(|path| task.fs().input(path));
            task.fs().write("out/main", &text).map(|()| text)
        };
        expander().run(&build.tasks, work).unwrap()
    };
    assert_eq!(run(true).value(), "1");
    build.expect_warning("the input second/a changed while the task ran");
    let again = run(false);
    assert_eq!((&again.value()[..], again.reason()), ("9", &Reason::LastRunNotCached));
    assert_eq!(run(false).status(), Status::UpToDate);
}

#[test]
fn a_search_counts_by_its_names() {
    let build = checkout();
    let work = |task: &Context| task.fs().find(&Files::new("second")).map(Vec::from_iter);
    let run = || Task::new("app/list").run(&build.tasks, work).unwrap();
    assert_eq!(run().value(), &paths(&["second/a", "second/b"]));
    build.write("second/a", "edited");
    assert_eq!(run().status(), Status::UpToDate);
    build.remove("second/a");
    assert_eq!(run().reason(), &Reason::FilesChanged(paths(&["second"])));
}

#[test]
fn a_written_path_must_be_declared_or_lie_in_an_area_and_not_be_a_read_file() {
    let build = Build::new();
    build.write("out/mine", "mine");
    let error = expander().run(&build.tasks, |task| task.fs().write("elsewhere", "")).unwrap_err();
    assert!(error.to_string().contains("elsewhere") && !build.exists("elsewhere"), "{error}");

    let rewrite = |task: &Context| task.fs().write("out/mine", task.fs().read("out/mine")?);
    assert!(in_area().run(&build.tasks, rewrite).is_err());
    assert!(in_area().run(&build.tasks, |task| task.fs().write("elsewhere", "")).is_err());
    let outcome = in_area().run(&build.tasks, |task| task.fs().write("out/d/a", "a")).unwrap();
    assert_eq!(Vec::from_iter(outcome.outputs()), paths(&["out/d/a"]));
    assert_eq!(build.tree("out"), "d/a=a mine=mine");
}

#[test]
fn an_incremental_task_keeps_the_reads_that_it_skips_when_it_resumes() {
    let build = checkout();
    let run = || {
        let work = |task: &Context| {
            let part = restamp::cached(&task.cache_dir().store("part"), (), |()| {
                task.fs().read_to_string("second/a")
            })?;
            task.fs().write("out/main", part + &fs::read_to_string(task.path("main"))?)
        };
        expander().incremental(true).run(&build.tasks, work).unwrap();
        build.read("out/main")
    };
    assert_eq!(run(), "1a");
    build.write("main", "b");
    assert_eq!(run(), "1b");
    build.write("second/a", "2");
    assert_eq!(run(), "2b");
}
