//! What a plan refuses before anything runs, and what looks alike and is sound.

use std::fs;

use restamp::ErrorKind;
use restamp::graph::Graph;
use restamp::task::{Summary, Task};

use crate::common::Project;
use crate::support::{cache, graph_of, idle, plan_all, ran};

const UNORDERED: &str = "the task `w` writes it, and `r` does not depend on that task";

/// The whole graph is checked, so there need be no goal.
#[track_caller]
fn refusal(project: &Project, graph: &Graph) -> String {
    let before = project.disk_state(".");
    let error = graph.plan(&cache(project), [""; 0]).unwrap_err();
    assert_eq!((error.kind(), project.disk_state(".")), (ErrorKind::Graph, before), "{error}");
    error.to_string()
}

fn pair(first: Task, second: Task) -> Graph<'static> {
    let mut graph = Graph::new();
    graph.add(first, idle);
    graph.add(second, idle);
    graph
}

fn reader() -> Task {
    Task::new("r")
}

fn writer() -> Task {
    Task::new("w")
}

#[track_caller]
fn expect_unordered(project: &Project, reader: Task, writer: Task, path: &str) {
    let expected = format!("cannot let the task `r` read {path}: {UNORDERED}");
    assert_eq!(refusal(project, &pair(reader, writer)), expected);
}

#[test]
fn the_error_for_a_cycle_lists_only_the_tasks_in_it() {
    let project = Project::new();
    let cycle = refusal(&project, &graph_of(&["top a", "a b", "b base c", "c a", "base"]));
    assert_eq!(cycle, "these tasks depend on each other in a cycle: a -> b -> c -> a");
    assert!(refusal(&project, &graph_of(&["m/a a"])).ends_with(": m/a -> m/a"));
    let mut graph = Graph::new();
    graph.module("app", ["lib"]);
    graph.module("lib", ["app"]);
    let cycle = refusal(&project, &graph);
    assert_eq!(cycle, "these modules depend on each other in a cycle: app -> lib -> app");
}

#[test]
fn unknown_and_duplicate_names_are_refused() {
    let project = Project::new();
    let unknown = refusal(&project, &graph_of(&["app/a lib/b", "app/b"]));
    assert_eq!(unknown, "the task `app/a` depends on `lib/b`, and there is no such task");
    assert_eq!(refusal(&project, &graph_of(&["a", "b", "a"])), "there are two tasks called `a`");

    let mut graph = graph_of(&["app/a"]);
    let goal = graph.plan(&cache(&project), ["app/b"]).unwrap_err().to_string();
    assert_eq!(goal, "the goal is `app/b`, and there is no such task");
    graph.module("app", ["lib"]);
    assert!(
        refusal(&project, &graph).contains("`app` depends on `lib`, and there is no such module")
    );

    let (foreign, mut graph) = (Graph::new().add(writer(), idle).handle(), graph_of(&["a"]));
    graph.add(reader(), idle).depends_on(foreign);
    assert_eq!(refusal(&project, &graph), "the task `r` depends on a task of another graph");
}

#[test]
fn overlapping_outputs_are_refused_in_whatever_form_their_paths_are_given() {
    let project = Project::new();
    project.link("alias", "out");
    project.link("here", ".");
    let absolute = project.path("out/b");
    let spellings = ["out", "out/b", "./out/b/", absolute.to_str().unwrap(), "alias/b", "here/out"];
    // At first the symlink's target does not exist.
    for _ in 0..2 {
        for path in spellings {
            for outer in [writer().output("out"), writer().output_area("out")] {
                let error = refusal(&project, &pair(Task::new("x").output(path), outer));
                let parts = ["`w`", "`x`", " out", "overlap"];
                assert!(parts.iter().all(|part| error.contains(part)), "{path}: {error}");
            }
        }
        project.mkdir("out");
    }
    let apart = pair(writer().output("out/a"), Task::new("x").output("alias/a.b").output("out-a"));
    assert_eq!(plan_all(&apart, &cache(&project)).stages(), [["w", "x"]]);
}

#[test]
fn an_input_that_includes_the_tasks_own_output_is_refused() {
    let (project, mut graph) = (Project::new(), Graph::new());
    graph.add(writer().input_glob("**").output("out/a"), idle);
    let error = graph.plan(&cache(&project), ["w"]).unwrap_err().to_string();
    assert!(["`w`", "out/a", "own inputs"].iter().all(|part| error.contains(part)), "{error}");
}

#[test]
fn an_input_that_a_task_downstream_writes_is_refused() {
    let mut graph = graph_of(&["between r"]);
    graph.add(reader().input_glob("**/*.c"), idle);
    graph.add(writer().output("gen/a.c"), idle).depends_on("between");
    assert_eq!(
        refusal(&Project::new(), &graph),
        "cannot let the task `r` read gen/a.c: the task `w` writes it, and runs after `r`"
    );
}

#[test]
fn an_input_that_another_task_writes_needs_a_dependency() {
    let project = Project::new();
    project.link("alias", "out");
    let cases = [
        (reader().input_file("out/a"), writer().output("out/a"), "out/a"),
        (reader().input_file("out"), writer().output("out/deep/a"), "out/deep/a"),
        (reader().input_file("."), writer().output("out/a"), "out/a"),
        (reader().input_file("out/a"), writer().output_dir("out"), "out/a"),
        (reader().input_glob("out/*.o"), writer().output_dir("out"), "out"),
        (reader().input_glob("**"), writer().output_area("out"), "out"),
        (reader().input_file("out/absent"), writer().output_area("out"), "out/absent"),
        (reader().input_glob("out/**"), writer().output_area("out").output("out/a"), "out"),
        (reader().input_file("alias/a"), writer().output("out/a"), "alias/a"),
        (reader().input_glob("alias/*.o"), writer().output("out/a.o"), "alias/a.o"),
        (reader().input_file("out/a"), writer().output("alias/a"), "out/a"),
    ];
    for (reader, writer, path) in cases {
        expect_unordered(&project, reader.clone(), writer.clone(), path);
        let mut graph = graph_of(&["between w"]);
        graph.add(reader, idle).depends_on("between");
        graph.add(writer, idle);
        assert_eq!(plan_all(&graph, &cache(&project)).stages(), [["w"], ["between"], ["r"]]);
    }
}

#[test]
fn reading_a_declared_output_inside_an_area_needs_a_dependency() {
    let project = Project::with(&[("gen/own/a", "")]);
    let writer = writer().output_area("gen").output_dir("gen/own");
    expect_unordered(&project, reader().input_glob("gen/own/*.h"), writer, "gen/own");
}

/// `w` makes the file `name`, which the inputs of `r` may or may not include.
fn making(reader: Task, writer: Task, name: &'static str) -> Graph<'static> {
    let mut graph = Graph::new();
    graph.add(reader, idle);
    graph.add(writer.input("name", name), move |task| fs::write(task.output(name)?, ""));
    graph
}

#[test]
fn an_overlap_that_shows_only_in_the_files_fails_the_writer_and_then_the_plan() {
    let cases = [
        (reader().input_glob("**/*.c"), writer().output_dir("src/gen")),
        (reader().input_glob("src/**/*.c"), writer().output_area("src")),
    ];
    for (reader, writer) in cases {
        let (project, summary) = (Project::with(&[("src/main.c", "")]), Summary::new());
        let cache = cache(&project).on_event(summary.observer());
        let sound = making(reader.clone(), writer.clone(), "src/gen/a.o");
        assert_eq!(ran(&plan_all(&sound, &cache).run().unwrap()), "r w");

        let graph = making(reader, writer, "src/gen/a.c");
        let plan = graph.plan(&cache, ["w"]).unwrap();
        let expected = format!("cannot let the task `r` read src/gen/a.c: {UNORDERED}");
        for _ in 0..2 {
            summary.reset();
            let error = plan.run().unwrap_err().to_string();
            assert_eq!(error, format!("the task `w` failed: {expected}"));
            assert_eq!(
                summary.to_string(),
                "cache 0%, 0 disk hits, 0 remote hits, 0 tasks run, 1 error"
            );
        }
        assert_eq!(refusal(&project, &graph), expected);
    }
}

#[test]
fn the_users_files_in_an_area_are_anyones_to_read() {
    let project = Project::with(&[("src/a.proto", ""), ("src/more/b.proto", "")]);
    let readers = [
        reader().input_file("src/a.proto"),
        reader().input_glob("src/*.proto"),
        reader().input_glob("src/more/**"),
    ];
    for reader in readers {
        let graph = making(reader, writer().output_area("src"), "src/a.rs");
        plan_all(&graph, &cache(&project)).run().unwrap();
        assert_eq!(ran(&plan_all(&graph, &cache(&project)).run().unwrap()), "");
    }
    let (reader, writer) = (reader().input_file("src/a.rs"), writer().output_area("src"));
    expect_unordered(&project, reader, writer, "src/a.rs");
}

#[test]
fn an_excluded_output_is_no_input() {
    let graph =
        making(reader().input_glob("**").exclude_glob("out"), writer().output_dir("out"), "out/a");
    assert_eq!(ran(&plan_all(&graph, &cache(&Project::new())).run().unwrap()), "r w");
}

#[test]
fn a_read_is_allowed_exactly_if_a_path_of_dependencies_leads_to_its_writer() {
    const TASKS: usize = 200;
    let project = Project::new();
    let mut random = fastrand::Rng::with_seed(1);
    let mut dependencies = vec![Vec::new()];
    let mut reached = vec![vec![false; TASKS]];
    for n in 1..TASKS {
        let direct = Vec::from_iter((0..2).map(|_| random.usize(n.saturating_sub(30)..n)));
        let reaches = |other| direct.iter().any(|&it| it == other || reached[it][other]);
        reached.push((0..TASKS).map(reaches).collect());
        dependencies.push(direct);
    }
    for _ in 0..100 {
        let writer = random.usize(..TASKS);
        let readers = [(); 3].map(|()| random.usize(writer..TASKS));
        let mut graph = Graph::new();
        for (n, direct) in dependencies.iter().enumerate() {
            let task = match Task::new(n.to_string()) {
                task if n == writer => task.output("out/a"),
                task if readers.contains(&n) => task.input_glob("out/**"),
                task => task,
            };
            direct.iter().fold(graph.add(task, idle), |node, it| node.depends_on(it.to_string()));
        }
        let is_sound = readers.iter().all(|&reader| reader == writer || reached[reader][writer]);
        assert_eq!(graph.plan(&cache(&project), ["0"]).is_ok(), is_sound, "{readers:?} {writer}");
    }
}
