//! An output that passes from one task to another, with no graph to say so.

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
