//! Forgetting the tasks that a graph no longer has.

use std::io;

use restamp::graph::Graph;
use restamp::task::{Status, Task, TaskCache};

use crate::common::Project;

/// A task for each of `names` that writes `out/NAME.o`, and one that lists those files.
fn graph_of(names: &[&'static str]) -> Graph<'static> {
    let mut graph = Graph::new();
    for name in names {
        let output = format!("out/{name}.o");
        graph.add(Task::new(format!("{name}/compile")).output(&output), move |task| {
            task.fs().write(&output, "o")
        });
    }
    let link = graph.add(Task::new("app/link").input_glob("out/*.o"), |task| {
        io::Result::Ok(task.input_names().count())
    });
    names.iter().fold(link, |link, name| link.depends_on(format!("{name}/compile")));
    graph
}

#[test]
fn a_task_that_is_gone_is_forgotten_with_its_outputs_and_can_be_restored() {
    let project = Project::new();
    let cache = TaskCache::new(&project.cache());
    let build = |names: &[&'static str]| {
        let graph = graph_of(names);
        let forgotten = graph.prune(&cache).unwrap();
        (forgotten, graph.plan(&cache, ["app/link"]).unwrap().run().unwrap())
    };
    build(&["a", "c", "b"]);
    let (forgotten, run) = build(&["a"]);
    assert_eq!(forgotten, ["b/compile", "c/compile"]);
    assert_eq!(
        run.outcome("app/link").unwrap().reason().to_string(),
        "the dependency `b/compile` changed"
    );
    assert_eq!(project.names(project.disk_state("out").keys()), ["out", "out/a.o"]);
    let (forgotten, run) = build(&["a", "b"]);
    assert_eq!(
        (forgotten.len(), run.outcome("b/compile").unwrap().status()),
        (0, Status::Restored)
    );
}

#[test]
fn an_edited_output_an_input_and_another_tasks_output_stay() {
    let project = Project::new();
    let cache = TaskCache::new(&project.cache());
    graph_of(&["edited", "input", "passed", "gone"])
        .plan(&cache, ["app/link"])
        .unwrap()
        .run()
        .unwrap();
    project.write("out/edited.o", "mine");
    project.link("alias", "out");

    let mut graph = Graph::new();
    let heir = Task::new("app/heir").input_file("alias/input.o").output("out/passed.o");
    graph.add(heir, |task| task.fs().write("out/passed.o", "o"));
    graph.plan(&cache, ["app/heir"]).unwrap().run().unwrap();
    assert_eq!(graph.prune(&cache).unwrap().len(), 5);
    let left = project.names(project.disk_state("out").keys());
    assert_eq!(left, ["out", "out/edited.o", "out/input.o", "out/passed.o"]);
}

#[test]
fn a_task_that_may_not_be_forgotten_keeps_its_outputs() {
    let project = Project::new();
    let cache = TaskCache::new(&project.cache());
    graph_of(&["a", "b"]).plan(&cache, ["app/link"]).unwrap().run().unwrap();
    let lone = Task::new("lone/compile").output("out/a.o");
    let run_lone = || lone.run(&cache, |task| task.fs().write("out/a.o", "o")).unwrap().status();
    run_lone();
    let forgotten = graph_of(&[]).prune_where(&cache, |id| !id.starts_with("lone/")).unwrap();
    assert_eq!(forgotten, ["a/compile", "b/compile"]);
    assert!(!project.exists("out/b.o"));
    assert_eq!(run_lone(), Status::UpToDate);
}
