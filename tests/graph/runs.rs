//! Values, order, modules and workers.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, io, thread};

use restamp::graph::{Context, Graph};
use restamp::task::{Reason, Status, Task};

use crate::common::{Project, later, steps};
use crate::support::{cache, copy, graph_of, idle, plan_all, ran, wait_until};

#[test]
fn the_base_of_a_diamond_runs_once_and_values_reach_the_top() {
    for jobs in [1, 8] {
        let (project, calls) = (Project::new(), AtomicUsize::new(0));
        let mut graph = Graph::new();
        let base = graph.add(Task::new("base"), |_| io::Result::Ok(calls.fetch_add(1, SeqCst) + 3));
        let base = base.handle();
        let [left, right] = ["left", "right"].map(|id| {
            let work = move |task: &Context| task.value(base).map(|n| id[..*n].to_owned());
            graph.add(Task::new(id), work).depends_on(base).handle()
        });
        let top = graph.add(Task::new("top"), move |task| -> io::Result<_> {
            Ok([task.value(left)?.clone(), task.value_of::<String>("right")?.clone()])
        });
        let top = top.depends_on(left).depends_on(right).handle();
        let plan = graph.plan(&cache(&project), [top, top]).unwrap().jobs(jobs);
        for expected in ["base left right top", ""] {
            let run = plan.run().unwrap();
            assert_eq!(ran(&run), expected);
            assert_eq!(run.value(top).unwrap(), &["lef", "rig"]);
        }
        assert_eq!(calls.load(SeqCst), 1);
    }
}

#[test]
fn only_what_the_goals_need_runs() {
    let (project, graph) = (Project::new(), graph_of(&["c b", "b a", "a", "other", "after c"]));
    let run = graph.plan(&cache(&project), ["c"]).unwrap().run().unwrap();
    assert_eq!(Vec::from_iter(run.outcomes().map(|it| it.id())), ["a", "b", "c"]);
    assert!(run.outcome("b").is_some() && run.outcome("other").is_none());
    assert_eq!(ran(&graph.plan(&cache(&project), [""; 0]).unwrap().run().unwrap()), "");
}

#[test]
fn a_generated_input_is_hashed_after_its_task_and_an_equal_output_stops_a_change() {
    let (project, mut graph) = (Project::with(&[("src", "1")]), Graph::new());
    copy(&mut graph, "second", "out/a", "out/b").depends_on("first");
    copy(&mut graph, "first", "src", "out/a");
    let plan = plan_all(&graph, &cache(&project));
    let run_on = |text| {
        project.write("src", text);
        (ran(&plan.run().unwrap()), project.read("out/b"))
    };
    assert_eq!(run_on("1"), ("first second".into(), "1".into()));
    assert_eq!(run_on("1"), ("".into(), "1".into()));
    assert_eq!(run_on("1 "), ("first".into(), "1".into()));
    assert_eq!(run_on("2"), ("first second".into(), "2".into()));
    assert_eq!(run_on("1"), ("".into(), "1".into()));
    assert_eq!(ran(&plan.force(true).run().unwrap()), "first second");
}

#[test]
fn a_former_output_that_a_dependents_glob_matches_is_deleted_unless_it_is_a_named_input() {
    for (input, left) in [("src/*.c", false), ("src/old.c", true)] {
        let project = Project::with(&[("in", "1")]);
        for output in ["src/old.c", "src/new.c"] {
            let mut graph = Graph::new();
            copy(&mut graph, "generate", "in", output);
            graph.add(Task::new("compile").input_glob(input), idle).depends_on("generate");
            plan_all(&graph, &cache(&project)).run().unwrap();
        }
        assert_eq!(project.path("src/old.c").exists(), left, "{input}");
    }
}

#[test]
fn a_run_with_no_change_hashes_nothing_and_writes_nothing() {
    let (project, mut graph) = (Project::with(&[("src", "1")]), Graph::new());
    copy(&mut graph, "first", "src", "out/a");
    copy(&mut graph, "second", "out/a", "out/b").depends_on("first");
    let run = || ran(&plan_all(&graph, &cache(&project)).run().unwrap());
    later().apply(|| [run(), run()]);
    let before = project.disk_state(".");
    let (ran, steps) = steps(later(), run);
    assert_eq!(ran, "");
    assert!(steps.iter().all(|(name, _)| *name != "hash"), "{steps:?}");
    assert_eq!(project.disk_state("."), before);
}

#[test]
fn a_task_starts_as_soon_as_its_own_dependencies_finish() {
    let (project, is_done) = (Project::new(), AtomicBool::new(false));
    let mut graph = Graph::new();
    graph.add(Task::new("slow"), |task| {
        idle(task).inspect(|()| wait_until(|| is_done.load(SeqCst)))
    });
    graph.add(Task::new("quick"), idle);
    graph
        .add(Task::new("next"), |_| io::Result::Ok(is_done.swap(true, SeqCst)))
        .depends_on("quick");
    assert_eq!(ran(&plan_all(&graph, &cache(&project)).jobs(2).run().unwrap()), "next quick slow");
}

#[test]
fn as_many_tasks_run_at_once_as_the_limit_and_no_more() {
    for jobs in [1, 3, 8] {
        let (project, [running, most]) = (Project::new(), [0, 0].map(AtomicUsize::new));
        let mut graph = Graph::new();
        graph.add(Task::new("base"), idle);
        for n in 0..16 {
            let node = graph.add(Task::new(format!("t{n}")), |task| {
                most.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
                wait_until(|| most.load(SeqCst) >= jobs);
                thread::sleep(Duration::from_millis(2));
                running.fetch_sub(1, SeqCst);
                idle(task)
            });
            node.depends_on("base");
        }
        plan_all(&graph, &cache(&project)).jobs(jobs).run().unwrap();
        assert_eq!(most.load(SeqCst), jobs);
    }
}

#[test]
fn a_transitive_task_builds_on_its_namesakes_past_a_module_with_none() {
    let (project, mut graph) = (Project::new(), Graph::new());
    graph.module("app", ["docs", "lib"]);
    graph.module("docs", ["theme"]);
    graph.module("lib", ["core"]);
    for module in ["app", "lib", "core", "theme", "unused"] {
        let path = move |task: &Context| -> io::Result<String> {
            let before = task.namesakes::<String>()?.into_iter().map(|(_, path)| &path[..]);
            Ok(Vec::from_iter(before.chain([module])).join(":"))
        };
        graph.add(Task::new(format!("{module}/path")), path).transitive(true);
        graph.add(Task::new(format!("{module}/lint")), idle);
    }
    let show = graph.add(Task::new("app/show"), |task| task.value_of::<String>("path").cloned());
    let show = show.depends_on("path").depends_on("lint").handle();
    let run = graph.plan(&cache(&project), [show]).unwrap().run().unwrap();
    assert_eq!(run.value(show).unwrap(), "core:lib:theme:app");
    assert_eq!(ran(&run), "app/lint app/path app/show core/path lib/path theme/path");
    assert_eq!(graph.named("path").count(), 5);
}

#[test]
fn a_value_of_no_dependency_or_of_another_type_is_an_error() {
    let (project, mut graph) = (Project::new(), Graph::new());
    let number = graph.add(Task::new("number"), |_| io::Result::Ok(1u8)).handle();
    graph.add(Task::new("stranger"), move |task| task.value(number).copied());
    graph
        .add(Task::new("typo"), move |task| task.value_of::<u16>(number).copied())
        .depends_on(number);
    let error = plan_all(&graph, &cache(&project)).keep_going(true).run().unwrap_err().to_string();
    assert!(error.contains("`stranger` asks for the result of `number`"), "{error}");
    assert!(error.contains("the value of `number` is no `u16`"), "{error}");
}

#[test]
fn a_task_finds_the_outputs_that_a_dependency_named() {
    let (project, mut graph) = (Project::new(), Graph::new());
    graph.add(Task::new("make").output_area("gen"), |task| fs::write(task.output("gen/x")?, ""));
    let list = graph.add(Task::new("list"), |task| {
        task.outcome("make").map(|made| Vec::from_iter(made.outputs().map(ToOwned::to_owned)))
    });
    let list = list.depends_on("make").handle();
    let run = plan_all(&graph, &cache(&project)).run().unwrap();
    assert_eq!(project.names(run.value(list).unwrap()), ["gen/x"]);
}

#[test]
fn a_dry_run_foresees_what_it_can_and_the_run_still_happens() {
    let (project, mut graph) = (Project::with(&[("src", "1")]), Graph::new());
    copy(&mut graph, "first", "src", "out/a");
    copy(&mut graph, "second", "out/a", "out/b").depends_on("first");
    let plan = plan_all(&graph, &cache(&project));
    let foresee = || {
        let before = project.disk_state(".");
        let forecasts = plan.dry_run().unwrap();
        assert_eq!(project.disk_state("."), before);
        Vec::from_iter(forecasts.iter().map(|it| (it.status(), it.reason().clone())))
    };
    let pending = (Status::Ran, Reason::DependencyPending("first".into()));
    assert_eq!(foresee(), [(Status::Ran, Reason::NoEarlierRun), pending]);
    assert_eq!(ran(&plan.run().unwrap()), "first second");
    project.remove("out/b");
    let lost = (Status::Restored, Reason::OutputsAltered(vec!["out/b".into()]));
    assert_eq!(foresee(), [(Status::UpToDate, Reason::Unchanged), lost]);
}

#[test]
fn a_plan_follows_a_root_symlink_that_was_switched_since_it_was_made() {
    let project = Project::with(&[("v1/in", "one"), ("v2/in", "two")]);
    project.link("current", "v1");
    let dir = restamp::CacheDir::new(project.path("current"), project.outside("cache")).unwrap();
    let (cache, mut graph) = (restamp::task::TaskCache::new(&dir), Graph::new());
    copy(&mut graph, "copy", "in", "out");
    let plan = plan_all(&graph, &cache);
    for (version, text) in [("v1", "one"), ("v2", "two"), ("v1", "one")] {
        project.link("current", version);
        plan.run().unwrap();
        assert_eq!(project.read("current/out"), text);
        assert!(plan.dry_run().unwrap()[0].status().is_hit());
    }
}
