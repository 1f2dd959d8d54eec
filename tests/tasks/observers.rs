//! Events, the summary and the execution log.

use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::sync::mpsc;

use restamp::task::{Context, Event, ExecutionLog, Status, Summary, Task};
use serde_json::{Value, json};

use crate::support::{Build, in_dir};

#[test]
fn messages_are_replayed_on_every_kind_of_hit() {
    let (sender, events) = mpsc::channel();
    let build = Build::new().with(|tasks| {
        tasks.on_event(move |event| {
            let line = match event {
                Event::Started { reason, .. } => format!("started: {reason}"),
                Event::Message { text, replayed, .. } => format!("{text} {replayed}"),
                Event::Finished(outcome) => outcome.status().to_string(),
                other => format!("{other:?}"),
            };
            sender.send(line).unwrap();
        })
    });
    let run = |n: u32| {
        let work = |task: &Context| io::Result::Ok([n, n + 1].map(|n| task.log(n)).len());
        Task::new("t").input("n", n).run(&build.tasks, work).unwrap();
        events.try_iter().collect::<Vec<_>>()
    };
    assert_eq!(run(1), ["started: there is no earlier run", "1 false", "2 false", "ran"]);
    assert_eq!(run(1), ["1 true", "2 true", "up to date"]);
    assert_eq!(run(5), ["started: the input `n` changed", "5 false", "6 false", "ran"]);
    assert_eq!(run(1), ["1 true", "2 true", "restored"]);
}

#[test]
fn a_replayed_message_has_the_paths_of_the_checkout_that_hit() {
    let shared = Build::new();
    let store = shared.outside("store");
    let [first, second] = [(); 2].map(|()| Build::new().with(|tasks| tasks.store_in(&store)));
    let [ours, theirs] = [&second, &first].map(|build| build.root().display().to_string());
    let message = |root: &str| {
        let elsewhere = format!("{theirs}-old/a.c {theirs}.bak backup{theirs}/a.c");
        format!("{root}/a.c:1: \x1b[01;35m{root}/b.c -I{root} is not {elsewhere} in {root}.")
    };
    let lint = |build: &Build| {
        let work = |task: &Context| {
            task.log(message(&theirs));
            io::Result::Ok(())
        };
        let outcome = Task::new("lint").run(&build.tasks, work).unwrap();
        (outcome.status(), outcome.messages().concat())
    };
    assert_eq!(lint(&first), (Status::Ran, message(&theirs)));
    assert_eq!(lint(&second), (Status::Restored, message(&ours)));
    assert_eq!(lint(&second), (Status::UpToDate, message(&ours)));
}

#[test]
fn the_summary_counts_hits_runs_and_errors() {
    let summary = Summary::new();
    assert_eq!(summary.to_string(), "cache 0%, 0 disk hits, 0 remote hits, 0 tasks run, 0 errors");
    let build = Build::new().with(|tasks| tasks.on_event(summary.observer()));
    for plan in ["a=1", "a=1", "a=2", "a=1", "!"] {
        let _ = build.try_make(&in_dir(), plan);
    }
    build.try_make(&in_dir().output("."), "").unwrap_err();
    in_dir().dry_run(&build.tasks).unwrap();
    assert_eq!(summary.to_string(), "cache 33%, 2 disk hits, 0 remote hits, 2 tasks run, 2 errors");
}

/// The log of a few calls in a new project, less the durations.
fn logged() -> Vec<Value> {
    let build = Build::new();
    let log = ExecutionLog::create(build.outside("logs/log")).unwrap();
    let build = build.with(|tasks| tasks.on_event(log.observer()));
    let task = in_dir().input("n", 1).env("RESTAMP_UNSET").input_file("absent");
    let task = task.uses(&build.idle(&Task::new("first")));
    for plan in ["a*=1 l>a", "a*=1 l>a", "!", "a*=1 l>a"] {
        let _ = build.try_make(&task, plan);
    }
    log.check().unwrap();
    let parse = |line| {
        let mut line: Value = serde_json::from_str(line).unwrap();
        assert!(line["duration_ms"].take().as_f64().unwrap() > 0.0);
        line
    };
    build.read(build.outside("logs/log")).lines().map(parse).collect()
}

#[test]
fn the_log_has_a_line_for_each_call_and_is_the_same_in_another_checkout() {
    let lines = logged();
    assert_eq!(lines, logged());
    let column = |name: &str| Value::from_iter(lines[1..].iter().map(|line| line[name].clone()));
    assert_eq!(column("status"), json!(["ran", "up-to-date", "failed", "restored"]));
    assert_eq!(column("hit"), json!([false, true, false, true]));
    assert_eq!(lines[3]["reason"], "the file plan changed");
    assert!(lines[3]["key"].is_string() && lines[3]["key"] != lines[1]["key"]);

    let of = |kind, text: &str| format!("{kind} {}", blake3::hash(text.as_bytes()));
    let inputs = &lines[1]["inputs"];
    assert_eq!(inputs["files"], json!({"absent": "missing", "plan": of("file", "a*=1 l>a")}));
    assert_eq!(inputs["env"], json!({"RESTAMP_UNSET": null}));
    assert_eq!(inputs["tasks"], json!([["first", lines[0]["output_hash"]]]));
    let outputs =
        json!({"out": "directory", "out/a": of("executable", "1"), "out/l": of("link", "a")});
    assert_eq!([&lines[1]["outputs"], &lines[4]["outputs"]], [&outputs; 2]);
}

#[test]
fn the_manual_lists_every_field_of_the_log() {
    let (manual, line) = (include_str!("../../docs/internals/format.md"), logged().remove(1));
    let names = |object: &Value| Vec::from_iter(object.as_object().unwrap().keys().cloned());
    let inner = names(&line["inputs"]).into_iter().map(|name| format!("inputs.{name}"));
    for field in names(&line).into_iter().filter(|name| name != "inputs").chain(inner) {
        assert!(manual.contains(&format!("| `{field}` |")), "{field}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_log_that_cannot_be_written_fails_no_task() {
    let log = ExecutionLog::create("/dev/full").unwrap();
    Build::new().with(|tasks| tasks.on_event(log.observer())).idle(&Task::new("t"));
    assert!(log.check().unwrap_err().to_string().contains("/dev/full"));
}

#[test]
fn an_observer_that_keeps_panicking_gives_a_panic_and_no_abort() {
    let build = Build::new();
    let broken = build.tasks.clone().on_event(|_| panic!("the pipe is closed"));
    // The first warning comes from the trash, and the second panic from the start of the work.
    build.write("out/mine", "1");
    for _ in 0..2 {
        let run = AssertUnwindSafe(|| in_dir().run(&broken, |_| io::Result::Ok(())));
        let panic = panic::catch_unwind(run).unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&"the pipe is closed"));
    }
    build.make(&in_dir(), "a=1");
    assert_eq!([build.tree("out"), build.trash()], ["a=1", "out/mine=1"]);
}
