//! Tasks that find their inputs through `Context::fs`.

use std::{fs, io};

use restamp::Files;
use restamp::task::{Context, DiskStore, ExecutionLog, KeptLocal, Reason, Status, Task, TaskCache};

use crate::faults::{as_child, child};
use crate::support::{Build, expand, expander, in_area, paths};

fn checkout() -> Build {
    Build::new().with_parts()
}

#[test]
fn discovered_reads_decide_hits_and_restores_and_show_in_reasons() {
    let build = checkout();
    let first = build.expect_expanded(Status::Ran, "1");
    build.write("second/b", "3");
    build.expect_expanded(Status::UpToDate, "1");
    build.write("second/a", ">b");
    let second = build.expect_expanded(Status::Ran, ">b3");
    assert_eq!(second.reason(), &Reason::FilesChanged(paths(&["second/a"])));
    assert_ne!(second.key(), first.key());
    build.write("first/b", "4");
    assert_eq!(
        build.expect_expanded(Status::Ran, ">b4").reason(),
        &Reason::FilesChanged(paths(&["first/b"]))
    );

    build.remove("first");
    build.expect_expanded(Status::Restored, ">b3");
    build.write("second/a", "1");
    assert_eq!(build.expect_expanded(Status::Restored, "1").key(), first.key());
    build.expect_expanded(Status::UpToDate, "1");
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
        share().expect_expanded(Status::Ran, "1");
        let shadowed = || {
            let build = share();
            build.write("first/a", "5");
            build
        };
        shadowed().expect_expanded(Status::Ran, "5");
        share().expect_expanded(status, "1");
        let build = shadowed();
        build.expect_expanded(status, "5");
        build.expect_expanded(Status::UpToDate, "5");
    }
}

#[test]
fn a_lost_or_damaged_list_is_a_miss() {
    for damage in [fs::remove_file, |entry| fs::write(entry, "damaged")] {
        let build = checkout().unpacked();
        let key = build.expect_expanded(Status::Ran, "1").key().to_string();
        let list = build.entries().into_iter().find(|entry| !entry.ends_with(&key));
        damage(list.unwrap()).unwrap();
        build.remove("out");
        build.expect_expanded(Status::Ran, "1");
        build.remove("out");
        build.expect_expanded(Status::Restored, "1");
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

#[test]
#[ignore = "a child of other tests"]
fn read_a_variable() {
    let work = |task: &Context| io::Result::Ok(task.fs().env("RESTAMP_GREETING"));
    let outcome = Task::new("app/greet").run(&TaskCache::new(&as_child().0), work).unwrap();
    assert_eq!(outcome.value(), &std::env::var_os("RESTAMP_GREETING"));
    fs::write("outcome", outcome.to_string()).unwrap();
}

#[test]
fn a_variable_counts_by_its_value_and_unset_is_not_empty() {
    let build = Build::new();
    for (value, expected) in [
        (None, "ran: there is no earlier run"),
        (None, "is up to date"),
        (Some(""), "ran: the variable `RESTAMP_GREETING` changed"),
        (Some("hello"), "ran: the variable `RESTAMP_GREETING` changed"),
        (Some("hello"), "is up to date"),
        (None, "restored: the variable `RESTAMP_GREETING` changed"),
    ] {
        let mut child = child(&build, "discovery::read_a_variable", "");
        assert!(child.envs(value.map(|it| ("RESTAMP_GREETING", it))).status().unwrap().success());
        assert_eq!(build.read("outcome"), format!("app/greet {expected}"));
    }
}

#[test]
fn the_log_lists_each_query_with_its_answer_on_a_run_and_on_a_hit() {
    let build = checkout();
    let log = ExecutionLog::create(build.outside("log")).unwrap();
    let build = build.with(|tasks| tasks.on_event(log.observer()));
    let work = |task: &Context| {
        task.fs().exists("second/b");
        task.fs().env("RESTAMP_UNSET");
        task.fs().find(&Files::new("second"))?;
        expand(task)
    };
    (0..2).for_each(|_| drop(expander().run(&build.tasks, work).unwrap()));
    build.idle(&Task::new("app/idle"));
    let expected = serde_json::json!([
        {"query": "read", "name": "first/a", "answer": "missing"},
        {"query": "read", "name": "second/a", "answer": format!("file {}", blake3::hash(b"1"))},
        {"query": "exists", "name": "second/b", "answer": "present"},
        {"query": "find", "name": "second", "answer": blake3::hash(b"a\0b\0").to_string()},
        {"query": "env", "name": "RESTAMP_UNSET", "answer": "missing"},
    ]);
    let discovered = |line| {
        serde_json::from_str::<serde_json::Value>(line).unwrap()["inputs"]
            .get("discovered")
            .cloned()
    };
    let log = build.read("../log");
    let logged = Vec::from_iter(log.lines().map(discovered));
    assert_eq!(logged, [Some(expected.clone()), Some(expected), None]);
}

#[test]
fn a_task_that_only_writes_through_fs_has_the_key_of_one_that_does_not_use_it() {
    let works: [fn(&Context) -> io::Result<()>; 2] = [
        |task| fs::write(task.path("out/main"), "1"),
        |task| task.fs().write("out/main", "1").and_then(|()| task.fs().read("out/main").map(drop)),
    ];
    let [plain, tracked] = works.map(|work| {
        let build = checkout();
        (expander().run(&build.tasks, work).unwrap().key(), build.stored().0)
    });
    assert_eq!((tracked, plain.1), (plain, 1));
}

#[test]
fn a_path_that_leads_nowhere_is_a_hit_until_it_leads_to_a_file() {
    let works: [fn(&Context, &str) -> bool; 3] = [
        |task, path| task.fs().exists(path),
        |task, path| task.fs().read(path).is_ok(),
        |task, path| (task.fs().input(path), task.path(path).exists()).1,
    ];
    for (index, work) in works.into_iter().enumerate() {
        for path in ["dangling", "main/below", "absent/../second/c"] {
            let build = checkout();
            build.link("dangling", "second/c");
            let run = || {
                let outcome = Task::new("app/seek")
                    .run(&build.tasks, |task| io::Result::Ok(work(task, path)));
                outcome.map(|outcome| (outcome.status(), outcome.into_value())).unwrap()
            };
            crate::faults::next_tick(&build);
            assert_eq!(
                [run(), run()],
                [(Status::Ran, false), (Status::UpToDate, false)],
                "{index} {path}"
            );
            build.remove("main");
            ["main/below", "second/c", "absent/a"]
                .into_iter()
                .for_each(|it| drop(build.write(it, "")));
            assert_eq!(run(), (Status::Ran, true), "{index} {path}");
        }
    }
}

#[test]
fn a_look_into_the_tasks_own_area_before_it_writes_there_is_an_input() {
    const INDEX: &str = "out/index";
    let looks: [fn(&Context) -> bool; 4] = [
        |task| task.fs().exists(INDEX),
        |task| task.fs().read(INDEX).is_ok(),
        |task| task.fs().find(&Files::new("out").include("index")).is_ok_and(|it| !it.is_empty()),
        |task| {
            task.fs().input(INDEX);
            task.path(INDEX).exists()
        },
    ];
    for (index, look) in looks.into_iter().enumerate() {
        let [lacking, having] = [(); 2].map(|()| Build::new());
        let run = |build: &Build| {
            build.write("out/other", "");
            let work = |task: &Context| match look(task) {
                true => Ok(()),
                false => task.fs().write(INDEX, "default"),
            };
            let tasks = build.tasks.clone().store_in(lacking.outside("store"));
            let outcome = Task::new("site/index").output_area("out").run(&tasks, work).unwrap();
            (outcome.status(), build.read(INDEX))
        };
        assert_eq!(run(&lacking), (Status::Ran, "default".into()), "{index}");
        assert_eq!(run(&lacking).0, Status::UpToDate, "{index}: {}", lacking.warnings());
        having.write(INDEX, "by hand");
        assert_eq!(run(&having), (Status::Ran, "by hand".into()), "{index}");
        having.remove(INDEX);
        assert_eq!(run(&having), (Status::Restored, "default".into()), "{index}");
        // The store now has a result for a checkout with that file, and this one is the task's own.
        lacking.write(INDEX, "edited");
        assert_eq!(run(&lacking), (Status::Restored, "default".into()), "{index}");
    }
}

#[test]
fn having_seen_a_users_file_that_the_work_then_replaces_is_an_input() {
    let build = Build::new();
    build.write("out/a", "mine");
    let work = |task: &Context| task.fs().write("out/a", task.fs().exists("out/a").to_string());
    for expected in ["true", "false"] {
        assert_eq!(in_area().run(&build.tasks, work).unwrap().status(), Status::Ran);
        assert_eq!(build.read("out/a"), expected);
    }
    assert_eq!(in_area().run(&build.tasks, work).unwrap().status(), Status::UpToDate);
}

#[test]
fn work_may_search_its_area_for_what_a_tool_wrote_there() {
    let build = Build::new();
    build.mkdir("out");
    let work = |task: &Context| {
        fs::write(task.path("out/a"), "a")?;
        for path in &task.fs().find(&Files::new("out"))? {
            task.fs().read(path)?;
            task.output(path)?;
        }
        io::Result::Ok(())
    };
    let statuses = [(); 2].map(|()| in_area().run(&build.tasks, work).unwrap().status());
    assert_eq!(statuses, [Status::Ran, Status::UpToDate], "{}", build.warnings());
}

#[test]
fn what_tracked_work_reads_inside_a_task_is_in_its_key() {
    let build = checkout();
    let run = |id| {
        let read = |fs: &restamp::TrackedFs| fs.read_to_string(build.path("second/a"));
        let work = |_: &Context| restamp::tracked(&build.store("inner"), (), read);
        let outcome = Task::new(id).run(&build.tasks, work).unwrap();
        (outcome.status(), outcome.into_value())
    };
    for (text, status) in [("1", Status::Ran), ("2", Status::Ran), ("1", Status::Restored)] {
        build.write("second/a", text);
        for id in ["app/misses-inside", "app/hits-inside"] {
            assert_eq!(run(id), (status, text.to_owned()));
        }
    }
}
