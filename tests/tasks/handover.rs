//! An output that passes from one task to another, with no graph to say so.

use std::fs;

use restamp::graph::Graph;
use restamp::task::{Status::*, Task};

use crate::faults::next_tick;
use crate::support::{Build, write_to};

fn make(build: &Build, task: Task, name: &'static str) -> restamp::task::Status {
    next_tick(build);
    task.input("name", name).run(&build.tasks, write_to(name)).unwrap().status()
}

#[test]
fn the_old_task_leaves_a_file_that_the_new_one_has_made_or_restored() {
    let declarations: [fn(&str, &str) -> Task; 2] =
        [|id, name| Task::new(id).output(name), |id, _| Task::new(id).output_area("out")];
    for declare in declarations {
        let build = Build::new();
        for status in [Ran, Restored] {
            make(&build, declare("old", "out/a"), "out/a");
            let taken = make(&build, declare("new", "out/a"), "out/a");
            assert!(taken == status || taken == UpToDate);
            assert_eq!(make(&build, declare("old", "out/b"), "out/b"), status);
            assert_eq!(build.tree("out"), "a=made b=made");
        }
    }
}

#[test]
fn cleaning_the_old_task_leaves_the_file_of_the_new_one() {
    let build = Build::new();
    for id in ["old", "new"] {
        make(&build, Task::new(id).output("out/a"), "out/a");
    }
    build.tasks.clean("", "old").unwrap();
    assert_eq!(build.tree("out"), "a=made");
    build.tasks.clean("", "new").unwrap();
    assert_eq!(build.tree("out"), "");
}

#[test]
fn the_record_of_a_task_that_was_renamed_keeps_no_file() {
    let build = Build::new();
    for (id, name) in [("old", "out/a"), ("new", "out/a"), ("new", "out/b")] {
        make(&build, Task::new(id).output(name), name);
    }
    assert_eq!(build.tree("out"), "b=made");
}

#[test]
fn a_former_output_stays_if_another_task_names_it_and_not_if_a_glob_matched_it() {
    let reader = || Task::new("reader").input_file("unrelated");
    let named = reader().input_file("out/config.h").input_glob("out/*.c");
    for (reader, left) in
        [(named, "b=made config.h=made"), (reader().input_glob("out/*.h"), "b=made")]
    {
        let build = Build::new();
        make(&build, Task::new("maker").output("out/config.h"), "out/config.h");
        build.idle(&reader);
        make(&build, Task::new("maker").output("out/b"), "out/b");
        assert_eq!(build.tree("out"), left);
    }
}

#[test]
fn a_directory_that_is_given_up_stays_while_another_task_is_about_to_write_in_it() {
    let give_up: [fn(&Build); 2] = [
        |build| drop(build.idle(&Task::new("a"))),
        |build| drop(build.tasks.clean("", "a").unwrap()),
    ];
    for give_up in give_up {
        let build = Build::new();
        make(&build, Task::new("a").output_dir("out"), "out/a");
        let b = Task::new("b").output("out/b").run(&build.tasks, |task| {
            give_up(&build);
            fs::write(task.path("out/b"), "made")
        });
        b.unwrap();
        assert_eq!(build.tree("out"), "b=made");
    }
}

#[test]
fn in_a_graph_a_directory_that_is_given_up_stays_for_another_tasks_output() {
    let build = Build::new();
    make(&build, Task::new("a").output_dir("out"), "out/a");
    let mut graph = Graph::new();
    graph.add(Task::new("a"), |_| std::io::Result::Ok(()));
    graph.add(Task::new("b").output("out/b"), |task| fs::write(task.path("out/b"), "made"));
    graph.plan(&build.tasks, ["a"]).unwrap().run().unwrap();
    assert!(build.exists("out") && !build.exists("out/a"));
}
