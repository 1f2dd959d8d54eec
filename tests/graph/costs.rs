//! What a run costs, counted in stats, steps or allocated bytes at two sizes.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, io};

use restamp::Hooks;
use restamp::graph::{Context, Graph, Node};
use restamp::task::{Status, Task};

use crate::common::{Project, later, steps};
use crate::support::{cache, idle, overheard, plan_all, ran};

#[derive(Debug)]
struct Cost {
    ran: usize,
    stats: usize,
    hashes: usize,
    other_steps: usize,
}

/// With one job, so that no two tasks ask for a file at once.
fn cost(project: &Project, graph: &Graph, hooks: Hooks) -> Cost {
    let stats = Arc::new(AtomicUsize::new(0));
    let hooks = Hooks { stat_count: Some(stats.clone()), ..hooks };
    let (run, steps) = steps(hooks, || plan_all(graph, &cache(project)).jobs(1).run().unwrap());
    let hashes = steps.iter().filter(|(name, _)| *name == "hash").count();
    let ran = run.outcomes().filter(|outcome| outcome.status() != Status::UpToDate).count();
    Cost { ran, stats: stats.load(SeqCst), hashes, other_steps: steps.len() - hashes }
}

fn write_output(name: String) -> impl Fn(&Context) -> io::Result<()> {
    move |task| fs::write(task.path(&name), task.id())
}

/// Pairs of tasks with four files of their own, which all share 10 declared and 10 discovered
/// files.
fn pairs(count: usize) -> (Project, Graph<'static>) {
    let project = Project::new();
    let mut graph = Graph::new();
    for n in 0..10 {
        project.write(format!("{n}.toml"), "shared");
        project.write(format!("include/{n}.h"), "shared");
    }
    for n in 0..count {
        let [source, extra, object, copy] =
            ["src", "extra", "obj", "out"].map(|dir| format!("{dir}/{n}"));
        project.write(&source, "own");
        project.write(&extra, "own");
        let compile = Task::new(&object).input_glob("*.toml").input_file(source).output(&object);
        let write = write_output(object.clone());
        graph.add(compile, move |task| {
            (0..10).try_for_each(|n| task.fs().read(format!("include/{n}.h")).map(drop))?;
            task.fs().read(&extra).and_then(|_| write(task))
        });
        let second = Task::new(&copy).input_glob("*.toml").input_file(&object).output(&copy);
        graph.add(second, write_output(copy)).depends_on(object);
    }
    (project, graph)
}

#[test]
fn no_change_costs_one_stat_for_each_distinct_file_also_an_hour_later() {
    let [small, large] = [20, 60].map(|count| {
        let (project, graph) = pairs(count);
        cost(&project, &graph, later());
        cost(&project, &graph, later());
        let tomorrow = Hooks { clock_ahead: Duration::from_secs(86_400), ..Hooks::default() };
        [later(), tomorrow].map(|hooks| cost(&project, &graph, hooks))
    });
    for (small, large) in small.into_iter().zip(large) {
        assert!(small.ran == 0 && small.hashes == 0 && small.stats < 4 * 20 + 20 + 10, "{small:?}");
        // Compacting the log takes a few steps, whatever its size.
        assert!(large.ran == 0 && large.hashes == 0 && large.other_steps < 40, "{large:?}");
        assert_eq!(large.stats, small.stats + 4 * 40);
    }
}

#[test]
fn the_run_after_a_build_hashes_no_output_and_still_sees_an_edit() {
    for coarse_times in [false, true] {
        let project = Project::new();
        let mut graph = Graph::new();
        for name in (0..50).map(|n| format!("out/{n}")) {
            graph.add(Task::new(&name).output(&name), write_output(name));
        }
        let hooks = || Hooks { coarse_times, ..Hooks::default() };
        cost(&project, &graph, hooks());
        project.write("out/49", "edited");
        assert_eq!(cost(&project, &graph, hooks()).ran, 1);
        assert_eq!(project.read("out/49"), "out/49");
        if !coarse_times && !project.has_coarse_times() && cfg!(unix) {
            assert!(cost(&project, &graph, hooks()).hashes <= 1);
        }
    }
}

/// Three times the size may cost at most a little over three times as much.
#[track_caller]
fn assert_linear(size: usize, cost_at: impl Fn(usize) -> usize) {
    let [small, large] = [size, 3 * size].map(cost_at);
    assert!(large <= small * 7 / 2, "it cost {small}, and then {large}");
}

#[test]
fn renaming_every_output_is_linear() {
    assert_linear(20, |count| {
        let project = Project::with(&[("a.toml", "")]);
        let [_, stats] = ["old", "new"].map(|dir| {
            let mut graph = Graph::new();
            for n in 0..count {
                let name = format!("{dir}/{n}");
                let task = Task::new(n.to_string()).input_glob("*.toml").output(&name);
                graph.add(task, write_output(name));
            }
            cost(&project, &graph, later()).stats
        });
        assert!(!project.exists("old/0"));
        stats
    });
}

/// The bytes that this thread allocates during `work`.
fn allocated(work: impl FnOnce()) -> usize {
    allocation_counter::measure(work).bytes_total as usize
}

#[test]
fn no_change_is_linear_when_chains_of_tasks_read_the_outputs_of_their_first_tasks() {
    assert_linear(120, |count| {
        let project = Project::new();
        let mut graph = Graph::new();
        graph.add(Task::new("0").output("0.h"), write_output("0.h".into()));
        graph.add(Task::new("1").output("1.h"), write_output("1.h".into())).depends_on("0");
        for n in 2..count {
            let read = |task: &Context| task.fs().read("0.h").and(task.fs().read("1.h"));
            graph.add(Task::new(n.to_string()), read).depends_on((n - 2).max(1).to_string());
        }
        cost(&project, &graph, later());
        cost(&project, &graph, later());
        allocated(|| assert_eq!(cost(&project, &graph, later()).ran, 0))
    });
}

#[test]
fn planning_is_linear_when_every_task_has_an_input_above_every_output() {
    type Shape = fn(&mut Graph, usize);
    fn globbing(n: usize) -> Task {
        Task::new(n.to_string()).input_glob("**/*.toml").output(format!("out/{n}"))
    }
    let independent: Shape = |graph, n| _ = graph.add(globbing(n), idle);
    let chain: Shape = |graph, n| {
        let before = n.checked_sub(1).map_or("middle".into(), |n| n.to_string());
        graph.add(globbing(n), idle).depends_on(before);
    };
    let readers_after_writers: Shape = |graph, n| {
        graph.add(Task::new(format!("write/{n}")).output(format!("out/{n}")), idle);
        graph.add(Task::new(n.to_string()).input_file("out"), idle).depends_on("middle");
    };
    for add in [independent, chain, readers_after_writers] {
        assert_linear(80, |count| {
            let project = Project::with(&[("a.toml", "")]);
            let mut graph = Graph::new();
            (0..count).for_each(|n| add(&mut graph, n));
            let writers = graph.ids().filter(|id| id.starts_with("write/")).map(String::from);
            let writers = Vec::from_iter(writers);
            writers.into_iter().fold(graph.add(Task::new("middle"), idle), Node::depends_on);
            allocated(|| drop(plan_all(&graph, &cache(&project))))
        });
    }
}

fn generator(count: usize) -> Graph<'static> {
    let mut graph = Graph::new();
    graph.add(Task::new("generate").output_dir("gen"), move |task| {
        (0..count).try_for_each(|n| fs::write(task.path(format!("gen/{n}")), "made"))
    });
    graph
}

#[test]
fn a_generator_with_many_dependents_is_linear() {
    assert_linear(260, |count| {
        let project = Project::new();
        let mut graph = generator(count);
        for n in 0..count {
            graph.add(Task::new(n.to_string()), idle).depends_on("generate");
        }
        let stats = cost(&project, &graph, later()).stats;
        assert_eq!(cost(&project, &graph, later()).ran, 0);
        assert_eq!(cache(&project).statistics().unwrap().entries(), count + 1);
        stats
    });
}

#[test]
fn a_result_that_waits_for_a_shared_check_is_not_stored_if_the_generators_output_changed() {
    let project = Project::with(&[("meddle", "")]);
    let mut graph = generator(1000);
    let read = |task: &Context| {
        if fs::remove_file(task.path("meddle")).is_ok() {
            fs::write(task.path("gen/7"), "edited")?;
        }
        fs::read_to_string(task.path("gen/7"))
    };
    let read = graph.add(Task::new("read"), read).depends_on("generate").handle();
    let (cache, warnings) = overheard(&project);
    assert_eq!(plan_all(&graph, &cache).run().unwrap().value(read).unwrap(), "edited");
    assert!(warnings.try_recv().unwrap().contains("the outputs of `generate` changed"));
    let run = plan_all(&graph, &cache).run().unwrap();
    assert_eq!((&ran(&run)[..], &run.value(read).unwrap()[..]), ("read", "made"));
}

#[cfg(feature = "watch")]
#[test]
fn a_save_of_every_source_under_a_watch_is_linear() {
    assert_linear(20, |count| {
        let (project, graph) = pairs(count);
        let stats = Arc::new(AtomicUsize::new(0));
        let cancel = restamp::Cancel::new();
        let mut left = None;
        let on_run = |run: Result<restamp::graph::Run, _>| {
            let ran = ran(&run.unwrap()).matches("obj/").count();
            match &mut left {
                Some(left) => *left -= ran,
                None => {
                    (0..count).for_each(|n| _ = project.write(format!("src/{n}"), "saved"));
                    stats.store(0, SeqCst);
                    left = Some(count);
                }
            }
            if left == Some(0) {
                cancel.cancel();
            }
        };
        let plan = plan_all(&graph, &cache(&project)).jobs(1).cancel_on(&cancel);
        let hooks = Hooks { stat_count: Some(stats.clone()), ..later() };
        hooks.apply(|| plan.watch(&mut restamp::Watcher::new(), on_run)).unwrap();
        stats.load(SeqCst)
    });
}
