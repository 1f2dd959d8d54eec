//! Small tasks, and short ways to tell what a run did.

use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use restamp::graph::{Context, Graph, Node, Plan, Run};
use restamp::task::{Event, Status, Task, TaskCache};

use crate::common::Project;

/// Only a test that fails waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn cache(project: &Project) -> TaskCache {
    TaskCache::new(&project.cache())
}

/// A cache, with a line for each warning and each wait.
pub fn overheard(project: &Project) -> (TaskCache, Receiver<String>) {
    let (sender, lines) = channel();
    let cache = cache(project).on_event(move |event| match event {
        Event::Warning { text, .. } => drop(sender.send((*text).to_owned())),
        Event::Waiting { .. } => drop(sender.send("waiting".to_owned())),
        _ => {}
    });
    (cache, lines)
}

pub fn idle(_: &Context) -> io::Result<()> {
    Ok(())
}

/// Idle tasks, each given as its id and then its dependencies.
pub fn graph_of(tasks: &[&str]) -> Graph<'static> {
    let mut graph = Graph::new();
    for mut words in tasks.iter().map(|task| task.split(' ')) {
        let node = graph.add(Task::new(words.next().unwrap()), idle);
        words.fold(node, Node::depends_on);
    }
    graph
}

/// Adds a task that copies a file less its outer white space, and fails if it says `bad`.
pub fn copy<'g>(
    graph: &'g mut Graph,
    id: &str,
    from: &'static str,
    to: &'static str,
) -> Node<'g, ()> {
    graph.add(Task::new(id).input_file(from).output(to), move |task| {
        match fs::read_to_string(task.path(from))?.trim() {
            "bad" => crate::common::fail(),
            text => fs::write(task.path(to), text),
        }
    })
}

pub fn plan_all<'a>(graph: &'a Graph, cache: &TaskCache) -> Plan<'a> {
    graph.plan(cache, graph.ids()).unwrap()
}

/// The sorted ids of the tasks that ran and succeeded.
pub fn ran(run: &Run) -> String {
    let ran = run.outcomes().filter(|outcome| outcome.status() == Status::Ran);
    let mut ids = Vec::from_iter(ran.map(|outcome| outcome.id()));
    ids.sort_unstable();
    ids.join(" ")
}

#[track_caller]
pub fn wait_until(is_so: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < PATIENCE, "it never happened");
        thread::sleep(Duration::from_millis(2));
    }
}
