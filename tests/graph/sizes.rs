//! Plans that are too long for a stack, or too wide for a table of open files.

use std::{fs, io, thread};

use restamp::graph::{Context, Graph};
use restamp::task::{Task, TaskCache};
#[cfg(unix)]
use rustix::process::{Resource, Rlimit, setrlimit};

use crate::common::Project;
use crate::faults::{as_child, child};
use crate::support::{cache, idle, plan_all};

/// Each task adds one to the value of the one before, and the one at `broken` fails.
fn chain(length: usize, broken: usize) -> Graph<'static> {
    let mut graph = Graph::new();
    for n in (1..length).rev() {
        let node = graph.add(Task::new(format!("t{n}")), move |task| match n == broken {
            true => crate::common::fail(),
            false => Ok(task.value_of::<usize>(format!("t{}", n - 1))? + 1),
        });
        node.depends_on(format!("t{}", n - 1));
    }
    graph.add(Task::new("t0"), |_| io::Result::Ok(0usize));
    graph
}

fn on_a_small_stack(test: impl FnOnce() + Send + 'static) {
    thread::Builder::new().stack_size(256 << 10).spawn(test).unwrap().join().unwrap();
}

#[test]
fn a_chain_of_100_000_is_planned_drawn_and_scheduled_on_a_small_stack() {
    on_a_small_stack(|| {
        let (project, graph) = (Project::new(), chain(100_000, 1_000));
        let plan = graph.plan(&cache(&project), ["t99999"]).unwrap().jobs(1).keep_going(true);
        assert_eq!(plan.stages().len(), 100_000);
        assert_eq!(plan.drawing().to_dot().matches("->").count(), 99_999);
        let error = plan.run().unwrap_err();
        assert_eq!((error.finished().outcomes().count(), error.skipped().count()), (1_000, 98_999));
    });
}

#[test]
#[ignore = "it writes 300,000 files, so it runs only by its name"]
fn a_chain_of_100_000_runs_to_its_end_on_a_small_stack() {
    on_a_small_stack(|| {
        let (project, graph) = (Project::new(), chain(100_000, 0));
        let plan = graph.plan(&cache(&project), ["t99999"]).unwrap().jobs(1);
        assert_eq!(plan.run().unwrap().outcomes().count(), 100_000);
        assert!(plan.dry_run().unwrap().iter().all(|forecast| forecast.status().is_hit()));
    });
}

#[test]
fn a_cycle_through_100_000_modules_is_found_on_a_small_stack() {
    on_a_small_stack(|| {
        let mut graph = Graph::new();
        (0..100_000)
            .for_each(|n| graph.module(format!("m{n}"), [format!("m{}", (n + 1) % 100_000)]));
        graph.add(Task::new("m0/build"), idle).transitive(true);
        let error = graph.plan(&cache(&Project::new()), ["m0/build"]).unwrap_err().to_string();
        assert!(error.contains("cycle: m0 -> m1 -> ") && error.ends_with("m99999 -> m0"));
    });
}

#[test]
#[ignore = "a child of another test"]
fn run_a_wide_plan_with_few_files() {
    let cache = TaskCache::new(&as_child().0).on_event(|event| {
        assert!(!matches!(event, restamp::task::Event::Warning { .. }), "{event:?}");
    });
    #[cfg(unix)]
    setrlimit(Resource::Nofile, Rlimit { current: Some(1024), maximum: Some(1024) }).unwrap();
    let mut graph = Graph::new();
    let write = |task: &Context| fs::write(task.path("out").join(task.id()), task.id());
    let all = (0..1_200)
        .map(|n| graph.add(Task::new(n.to_string()).output(format!("out/{n}")), write).handle());
    let all = Vec::from_iter(all);
    all.iter().fold(graph.add(Task::new("top"), idle), |top, task| top.depends_on(task));
    let run = plan_all(&graph, &cache).jobs(64).run().unwrap();
    fs::write("count", run.outcomes().count().to_string()).unwrap();
}

#[test]
fn a_plan_of_more_tasks_than_open_files_runs() {
    let project = Project::new();
    assert!(
        child(&project, "sizes::run_a_wide_plan_with_few_files", "").status().unwrap().success()
    );
    assert_eq!(project.read("count"), "1201");
}
