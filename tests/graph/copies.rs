//! A large plan reads its tasks' states from one file of copies. An outdated copy is never used.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{fs, io};

use restamp::graph::Graph;
use restamp::task::Task;

use crate::common::{Project, later};
use crate::support::{cache, plan_all, ran};

const COPIES: &str = ".cache/tasks.restamp-data/copies";

/// Each run of any task returns a new number. All but `edited` read nothing.
struct Large {
    project: Project,
    runs: AtomicUsize,
}

impl Large {
    /// After a run that made the states, and one that copied them.
    fn copied() -> Large {
        let large = Large { project: Project::with(&[("input", "1")]), runs: AtomicUsize::new(0) };
        large.run();
        assert_eq!(large.run().0, "");
        assert!(large.project.exists(COPIES));
        large
    }

    fn work(&self) -> io::Result<usize> {
        Ok(self.runs.fetch_add(1, SeqCst))
    }

    /// The tasks that ran, and the value of `t7`.
    fn run(&self) -> (String, usize) {
        let mut graph = Graph::new();
        let tasks = (0..300).map(|n| Task::new(format!("t{n}")));
        let handles = Vec::from_iter(tasks.map(|task| graph.add(task, |_| self.work()).handle()));
        graph.add(Task::new("edited").input_file("input"), |_| self.work());
        let run = later().apply(|| plan_all(&graph, &cache(&self.project)).run().unwrap());
        (ran(&run), *run.value(handles[7]).unwrap())
    }
}

#[test]
fn copies_give_the_same_answers_and_are_not_written_again() {
    let large = Large::copied();
    let (before, (_, value)) = (large.project.disk_state(".cache"), large.run());
    assert_eq!(large.run(), (String::new(), value));
    assert_eq!(large.project.disk_state(".cache"), before);

    large.project.write("input", "22");
    assert_eq!(large.run(), ("edited".into(), value));
    assert_eq!(large.run(), (String::new(), value));
}

#[test]
fn the_copy_of_a_state_that_was_replaced_or_cleaned_is_not_used() {
    let large = Large::copied();
    let cache = cache(&large.project);
    let forced = Task::new("t7").force(true).run(&cache, |_| large.work()).unwrap();
    assert_eq!(large.run(), (String::new(), *forced.value()));

    cache.clean("*", "t7").unwrap();
    assert_eq!(large.run(), ("t7".into(), forced.value() + 1));
}

#[test]
fn damaged_copies_cost_no_run_and_are_made_again() {
    let large = Large::copied();
    let (sound, (_, value)) = (fs::read(large.project.path(COPIES)).unwrap(), large.run());
    let mut flipped = sound.clone();
    flipped[sound.len() - 100] ^= 1;
    for ruin in [&flipped, &sound[..sound.len() / 2], b""] {
        large.project.write(COPIES, ruin);
        assert_eq!(large.run(), (String::new(), value));
        assert!(fs::read(large.project.path(COPIES)).unwrap() == sound);
    }
}

#[test]
fn a_state_that_is_too_young_to_trust_is_not_copied() {
    let (project, mut graph) = (Project::new(), Graph::new());
    (0..300).for_each(|n| _ = graph.add(Task::new(format!("t{n}")), crate::support::idle));
    let plan = plan_all(&graph, &cache(&project));
    plan.run().unwrap();
    let ahead = std::time::SystemTime::now() + later().clock_ahead;
    for state in crate::faults::cache_files(&project, "-record") {
        project.set_mtime(state, ahead);
    }
    later().apply(|| plan.run().unwrap());
    assert!(!project.exists(COPIES));
}
