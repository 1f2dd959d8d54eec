//! Watching a plan.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;
use std::{fs, io, panic, thread};

use restamp::graph::{Graph, Plan, Run, RunError};
use restamp::task::Task;
use restamp::{Cancel, Hooks, Watcher};

use crate::common::{Project, fail};
use crate::faults::failing;
use crate::support::{PATIENCE, cache, copy, idle, overheard, plan_all, ran, wait_until};
use crate::watch_files::cancel_after;

/// For each run of a watch, the tasks that ran, or the error.
struct Runs(Receiver<String>);

impl Runs {
    #[track_caller]
    fn next(&self) -> String {
        self.0.recv_timeout(PATIENCE).expect("there is another run")
    }

    /// Asserts that the next run is this one, and that it wakes no other.
    #[track_caller]
    fn expect_only(&self, expected: &str) {
        assert_eq!(self.next(), expected);
        assert_eq!(self.0.recv_timeout(Duration::from_millis(300)).ok(), None);
    }
}

fn describe(result: Result<Run, RunError>) -> String {
    result.map_or_else(|error| error.to_string(), |run| ran(&run))
}

fn watching(plan: Plan, mut watcher: Watcher, hooks: Hooks, test: impl FnOnce(Runs)) {
    let (cancel, (sender, runs)) = (Cancel::new(), channel());
    let plan = plan.cancel_on(&cancel);
    let on_run = move |result| drop(sender.send(describe(result)));
    thread::scope(|scope| {
        scope.spawn(|| hooks.apply(|| plan.watch(&mut watcher, on_run).unwrap()));
        let tested = panic::catch_unwind(panic::AssertUnwindSafe(|| test(Runs(runs))));
        cancel.cancel();
        tested.unwrap_or_else(|panic| panic::resume_unwind(panic));
    });
}

fn watch_all(project: &Project, graph: &Graph, test: impl FnOnce(Runs)) {
    watching(plan_all(graph, &cache(project)), Watcher::new(), Hooks::default(), test);
}

/// Writes the file in one step, so that even a slow machine sees one change.
fn save(project: &Project, name: &str, text: &str) {
    project.rename(project.write(project.outside("draft"), text), name);
}

#[test]
fn one_edit_gives_one_run_of_what_it_affects_with_outputs_and_cache_in_the_tree() {
    for watcher in [Watcher::new(), Watcher::new().poll_every(Duration::from_millis(10))] {
        let (project, mut graph) = (Project::with(&[("a", "1"), ("b", "1")]), Graph::new());
        copy(&mut graph, "a", "a", "out/a");
        copy(&mut graph, "b", "b", "out/b");
        graph.add(Task::new("all").input_glob("**"), idle).depends_on("a").depends_on("b");
        watching(plan_all(&graph, &cache(&project)), watcher, Hooks::default(), |runs| {
            runs.expect_only("a all b");
            save(&project, "a", "2");
            runs.expect_only("a all");
            save(&project, "a", "1");
            runs.expect_only("");
            assert_eq!(project.read("out/a"), "1");
            save(&project, "b", "bad");
            runs.expect_only("the task `b` failed: the work failed");
            save(&project, "b", "2");
            runs.expect_only("all b");
        });
    }
}

#[test]
fn outputs_named_in_an_area_wake_nothing_even_when_their_task_fails() {
    let (project, mut graph) = (Project::with(&[("src/name", "a")]), Graph::new());
    graph.add(Task::new("make").input_file("src/name").output_area("src"), |task| {
        let name = fs::read_to_string(task.path("src/name"))?;
        fs::write(task.output(format!("src/{name}.rs"))?, "")?;
        if name == "bad" { fail() } else { Ok(()) }
    });
    graph.add(Task::new("use").input_glob("src/*.rs"), idle).depends_on("make");
    watch_all(&project, &graph, |runs| {
        runs.expect_only("make use");
        save(&project, "src/name", "bad");
        runs.expect_only("the task `make` failed: the work failed");
        save(&project, "src/name", "b");
        runs.expect_only("make use");
        // What was an output once is now the user's.
        save(&project, "src/a.rs", "mine");
        runs.expect_only("use");
    });
}

#[test]
fn an_output_that_is_read_through_a_symlink_wakes_nothing() {
    let (project, mut graph) = (Project::with(&[("src", "1")]), Graph::new());
    project.mkdir("out");
    project.link("alias", "out");
    copy(&mut graph, "first", "src", "out/a");
    copy(&mut graph, "second", "alias/a", "last").depends_on("first");
    watch_all(&project, &graph, |runs| runs.expect_only("first second"));
}

#[test]
fn a_symlink_to_the_root_under_a_glob_does_not_let_outputs_wake_the_watch() {
    for watcher in [Watcher::new(), Watcher::new().poll_every(Duration::from_millis(10))] {
        let (project, mut graph) = (Project::with(&[("app/a", "1")]), Graph::new());
        project.link("app/modules/root", "../..");
        let task = Task::new("t").input_glob("app/**").output("out/a");
        graph.add(task, |task| fs::copy(task.path("app/a"), task.path("out/a")));
        watching(plan_all(&graph, &cache(&project)), watcher, Hooks::default(), |runs| {
            runs.expect_only("t");
            save(&project, "app/a", "2");
            runs.expect_only("t");
        });
    }
}

#[test]
fn the_output_catches_up_with_a_save_during_a_run_and_with_a_new_folder() {
    let (project, saves) = (Project::with(&[("src/a", "1")]), AtomicBool::new(true));
    let mut graph = Graph::new();
    graph.add(Task::new("join").input_glob("src/**").output("out"), |task| {
        let texts = task.input_names().map(|file| fs::read_to_string(task.path(file)));
        let text = texts.collect::<io::Result<String>>()?;
        if saves.swap(false, SeqCst) {
            project.write("src/a", if text == "1" { "2" } else { "5" });
        }
        fs::write(task.path("out"), text)
    });
    let reaches =
        |text| wait_until(|| fs::read_to_string(project.path("out")).is_ok_and(|it| it == text));
    watch_all(&project, &graph, |_| {
        reaches("2");
        project.write("src/new/deep/b", "3");
        reaches("23");
        saves.store(true, SeqCst);
        project.write("src/new/deep/b", "4");
        reaches("54");
        project.remove("src/new");
        reaches("5");
    });
}

#[test]
fn a_change_with_no_event_is_never_cached_under_a_key_that_lacks_it() {
    let (project, mut graph) = (Project::with(&[("a", "1"), ("b", "1")]), Graph::new());
    let hidden = project.outside("hard link");
    fs::hard_link(project.path("b"), &hidden).unwrap();
    // Only so many inputs are worth a partial scan.
    (0..1000).for_each(|n| _ = project.write(format!("filler{n}"), ""));
    graph.add(Task::new("join").input_glob("{a,b,filler*}").output("out"), |task| {
        fs::write(task.path("out"), project.read("a") + &project.read("b"))
    });
    watch_all(&project, &graph, |runs| {
        assert_eq!(runs.next(), "join");
        fs::write(&hidden, "2").unwrap();
        save(&project, "a", "2");
        assert_eq!((runs.next(), project.read("out")), ("join".into(), "22".into()));
    });
    project.write("b", "1");
    plan_all(&graph, &cache(&project)).run().unwrap();
    assert_eq!(project.read("out"), "21");
}

#[test]
fn the_task_that_a_save_affects_is_checked_first() {
    let (project, order) = (Project::with(&[("last", "1")]), Mutex::new(Vec::new()));
    let mut graph = Graph::new();
    for id in ["first", "middle", "last"] {
        let task = Task::new(id).input_file(id).level(restamp::task::CacheLevel::Off);
        graph.add(task, |task| {
            idle(task).inspect(|()| order.lock().unwrap().push(task.id().to_owned()))
        });
    }
    watching(
        plan_all(&graph, &cache(&project)).jobs(1),
        Watcher::new(),
        Hooks::default(),
        |runs| {
            runs.next();
            save(&project, "last", "2");
            runs.next();
        },
    );
    assert_eq!(order.lock().unwrap()[..6], ["first", "middle", "last", "last", "first", "middle"]);
}

#[test]
fn lost_events_and_a_lack_of_watches_lose_no_save() {
    let is_linux = cfg!(target_os = "linux");
    for (hooks, warning) in [(failing(&["event"]), None), (failing(&["watch"]), Some(is_linux))] {
        let (project, mut graph) = (Project::with(&[("src/a", "1")]), Graph::new());
        copy(&mut graph, "copy", "src/a", "out/a");
        let (cache, heard) = overheard(&project);
        watching(plan_all(&graph, &cache), Watcher::new(), hooks, |runs| {
            assert_eq!(runs.next(), "copy");
            save(&project, "src/a", "2");
            while runs.next() != "copy" {}
            assert_eq!(project.read("out/a"), "2");
        });
        let about_watches = heard.try_iter().find(|text| text.contains("polling"));
        assert_eq!(about_watches.map(|text| text.contains("max_user_watches")), warning);
    }
}

#[test]
fn a_watch_returns_once_for_each_change_to_the_watchers_own_file_and_forces_only_its_first_run() {
    let (project, mut graph) =
        (Project::with(&[("config", "1"), ("a", "1"), ("b", "1")]), Graph::new());
    copy(&mut graph, "a", "a", "out/a");
    copy(&mut graph, "b", "b", "out/b");
    let (cancel, _guard) = cancel_after(PATIENCE);
    let mut watcher = Watcher::new().path(project.path("config")).cancel_on(&cancel);
    let plan = plan_all(&graph, &cache(&project)).force(true);
    // The second call comes with no `wait` before it, and must not return for the old change.
    for text in ["2", "3"] {
        let mut runs = Vec::new();
        let watched = plan.watch(&mut watcher, |result| {
            runs.push(describe(result));
            save(&project, if runs.len() == 1 { "a" } else { "config" }, text);
        });
        watched.unwrap();
        assert_eq!(runs, ["a b", "a"]);
    }
    assert!(watcher.wait().unwrap());
    assert_eq!(project.names(watcher.changed()), ["config"]);
}

#[test]
fn a_bad_watcher_is_an_error_before_anything_runs() {
    let (project, graph) = (Project::new(), crate::support::graph_of(&["a"]));
    let plan = plan_all(&graph, &cache(&project));
    assert!(plan.watch(&mut Watcher::new().path(""), |_| panic!("it ran")).is_err());
}

#[test]
fn a_watch_follows_discovered_reads_even_one_saved_before_it_was_known() {
    for watcher in [Watcher::new(), Watcher::new().poll_every(Duration::from_millis(10))] {
        let project = Project::with(&[("d/which", "d/a"), ("d/a", "1"), ("e/b", "1")]);
        let has_saved = AtomicBool::new(false);
        let mut graph = Graph::new();
        graph.add(Task::new("read"), |task| {
            task.fs().exists("f/flag");
            let name = task.fs().read_to_string("d/which")?;
            let text = task.fs().read_to_string(&name)?;
            if name == "e/b" && !has_saved.swap(true, SeqCst) {
                save(&project, "e/b", "2");
            }
            if text == "bad" { fail() } else { Ok(text) }
        });
        watching(plan_all(&graph, &cache(&project)), watcher, Hooks::default(), |runs| {
            runs.expect_only("read");
            save(&project, "d/a", "bad");
            runs.expect_only("the task `read` failed: the work failed");
            save(&project, "d/which", "e/b");
            assert_eq!(runs.next(), "read");
            runs.expect_only("read");
            save(&project, "f/flag", "");
            runs.expect_only("read");
        });
    }
}

#[test]
fn an_edit_behind_a_directory_symlink_under_a_glob_gives_a_run() {
    for watcher in [Watcher::new(), Watcher::new().poll_every(Duration::from_millis(10))] {
        let project = Project::with(&[("day/colour", "white"), ("night/colour", "black")]);
        project.link("src/theme", "../day");
        let mut graph = Graph::new();
        graph.add(Task::new("paint").input_glob("src/**"), idle);
        watching(plan_all(&graph, &cache(&project)), watcher, Hooks::default(), |runs| {
            runs.expect_only("paint");
            save(&project, "day/colour", "yellow");
            runs.expect_only("paint");
            project.link(project.outside("theme"), "../night");
            project.rename(project.outside("theme"), "src/theme");
            runs.expect_only("paint");
            save(&project, "night/colour", "blue");
            runs.expect_only("paint");
        });
    }
}

#[test]
fn work_that_failed_without_a_depfile_runs_for_any_new_file_but_not_for_its_own_log() {
    for watcher in [Watcher::new(), Watcher::new().poll_every(Duration::from_millis(10))] {
        let project = Project::with(&[(".gitignore", "/ignored"), ("ignored/a", "")]);
        let mut graph = Graph::new();
        graph.add(Task::new("compile").output("a.d"), |task| {
            let has_header = project.exists("new/a.h");
            match has_header {
                true => project.write("a.d", "a.o: new/a.h"),
                false => project.write("log", format!("{:?}", std::time::Instant::now())),
            };
            let listed = task.fs().depfile("a.d");
            if has_header { Ok(listed?) } else { fail() }
        });
        let watcher = watcher.debounce(Duration::from_millis(100));
        watching(plan_all(&graph, &cache(&project)), watcher, Hooks::default(), |runs| {
            let until_quiet = || {
                let more = std::iter::from_fn(|| runs.0.recv_timeout(Duration::from_secs(1)).ok());
                assert!(more.take(5).count() < 5, "the watch does not rest");
            };
            assert!(runs.next().contains("failed"));
            until_quiet();
            save(&project, "ignored/a", "2");
            assert_eq!(runs.0.recv_timeout(Duration::from_millis(300)).ok(), None);
            save(&project, "new/a.h", "");
            assert_eq!(runs.next(), "compile");
            until_quiet();
            save(&project, "other", "");
            assert_eq!(runs.0.recv_timeout(Duration::from_millis(300)).ok(), None);
        });
    }
}
