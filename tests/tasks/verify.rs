//! Catching a wrong hit with `TaskCache::verify`.

use std::collections::HashMap;
use std::fs;

use restamp::task::{Context, Reason, Status, Task};
use restamp::{ErrorKind, Result};

use crate::support::Build;

/// Reads two files that its task does not declare.
fn careless(task: &Context) -> Result<String> {
    fs::write(task.path("out/same"), "same")?;
    fs::copy(task.path("file"), task.path("out/copy"))?;
    Ok(fs::read_to_string(task.path("value"))?)
}

fn task() -> Task {
    Task::new("app/careless").output_dir("out")
}

fn built() -> Build {
    let build = Build::new();
    build.write("file", "1");
    build.write("value", "1");
    task().run(&build.tasks, careless).unwrap();
    build
}

#[test]
fn a_difference_names_what_differs_and_the_stored_result_stays() {
    for (edited, named) in [("file", "in the output out/copy:"), ("value", "in the value:")] {
        for is_in_place in [true, false] {
            let build = built();
            build.write(edited, "2");
            (!is_in_place).then(|| build.remove("out"));
            let error = task().run(&build.tasks.clone().verify(true), careless).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Mismatch);
            assert!(error.to_string().contains(named), "{error}");

            let outcome = task().run(&build.tasks, careless).unwrap();
            assert_eq!((outcome.status(), &outcome.value()[..]), (Status::Restored, "1"));
            assert_eq!(
                (build.tree("out"), build.trash()),
                ("copy=1 same=same".into(), String::new())
            );
        }
    }
}

#[test]
fn a_right_result_passes_and_stays_up_to_date() {
    let build = built();
    let verifying = build.tasks.clone().verify(true);
    assert_eq!(task().dry_run(&verifying).unwrap().reason(), &Reason::Verifying);
    let outcome = task().run(&verifying, careless).unwrap();
    assert_eq!((outcome.status(), outcome.reason()), (Status::Ran, &Reason::Verifying));
    assert_eq!(task().run(&build.tasks, careless).unwrap().status(), Status::UpToDate);
}

#[test]
fn the_order_of_a_hash_map_is_no_difference() {
    let build = Build::new().with(|tasks| tasks.verify(true));
    let work = |_: &Context| Result::<HashMap<u8, u8>>::Ok((0..50).zip(0..).collect());
    let run = || Task::new("app/map").run(&build.tasks, work).unwrap().output_hash();
    assert_eq!(run(), run());
}

#[test]
fn a_task_that_is_not_reproducible_is_exempt() {
    let build = built().with(|tasks| tasks.verify(true));
    let run = || task().reproducible(false).run(&build.tasks, careless).unwrap().status();
    assert_eq!(run(), Status::Ran);
    build.write("file", "2");
    assert_eq!(run(), Status::UpToDate);
}
