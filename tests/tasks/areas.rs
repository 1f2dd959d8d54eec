//! Outputs that the closure names, among files that are not the task's.

use std::{fs, io, thread};

use restamp::task::{Context, Status::*, Task};

use crate::support::{Build, in_area, never};

#[test]
fn named_outputs_come_and_go_and_other_files_stay() {
    let build = Build::new();
    build.write("out/mine", "1");
    let steps = [("a=1", Ran), ("a=2 b>a c/", Ran), ("a=1", Restored), ("a=2 b>a c/", Restored)];
    for (plan, status) in steps {
        assert_eq!(build.make(&in_area(), plan).status(), status);
        assert_eq!(build.tree("out"), format!("{plan} mine=1"));
    }
    build.write("out/more", "");
    let outcome = build.make(&in_area(), "a=2 b>a c/");
    assert_eq!(outcome.status(), UpToDate);
    assert_eq!(build.names(outcome.outputs()), ["out/a", "out/b", "out/c"]);
    assert_eq!(build.warnings(), "");
}

#[test]
fn a_users_file_at_a_named_path_goes_to_the_trash() {
    let build = Build::new();
    build.write("out/a", "first");
    build.write("out/d/deep/mine", "second");
    build.expect(&in_area(), "a=1 d/", Ran);
    build.make(&in_area(), "");
    build.write("out/a", "third");
    build.expect(&in_area(), "a=1 d/", Restored);
    assert_eq!(build.trash(), "out/a=first out/a=third out/d/deep/mine=second");
}

#[test]
fn a_file_may_replace_a_directory_that_held_only_outputs() {
    let build = Build::new();
    for status in [Ran, Restored] {
        for plan in ["a/b/c=1", "a=1", "a>elsewhere"] {
            build.expect(&in_area(), plan, status);
        }
    }
    assert_eq!(build.warnings(), "");
}

#[test]
fn an_output_may_be_named_after_it_is_written_and_more_than_once() {
    let (build, task) = (Build::new(), Task::new("t").output_area("out"));
    build.write("out/d/mine", "1");
    let work = |task: &Context| {
        fs::write(task.path("out/d/a"), "made")?;
        task.output("out/d/a")?;
        task.output(task.path("out/d"))?;
        task.output("out/d")?;
        io::Result::Ok(())
    };
    task.run(&build.tasks, work).unwrap();
    build.remove("out");
    task.run(&build.tasks, never::<()>).unwrap();
    assert_eq!([build.tree("out"), build.trash()], ["d/a=made", "out/d/mine=1"]);
}

#[test]
fn a_failed_run_owns_only_the_outputs_that_it_named() {
    let build = Build::new();
    build.make(&in_area(), "a=1");
    build.write("out/mine", "1");
    build.try_make(&in_area(), "b=1 ! mine=2").unwrap_err();
    build.write("out/a", "also mine");
    build.make(&in_area(), "c=1");
    assert_eq!([build.tree("out"), build.warnings()], ["a=also mine c=1 mine=1", ""]);
}

#[test]
fn the_closure_cannot_name_what_the_task_may_not_own() {
    let build = Build::new();
    build.write(build.outside("dir/a"), "mine");
    build.write("src/a", "mine");
    build.write("out/input", "mine");
    build.write("out/repo/.git/HEAD", "mine");
    build.link("out/away", build.outside("dir"));
    build.link("out/src", "../src");
    let before = build.tree("out");
    let names =
        ["out", "src/a", "out/../src/a", "out/away/a", "out/src/a", "out/input", "out/repo"];
    let work = |task: &Context| io::Result::Ok(names.map(|name| task.output(name).is_ok()));
    for task in [Task::new("none"), Task::new("t").input_file("out/input").output_area("out")] {
        assert_eq!(task.run(&build.tasks, work).unwrap().into_value(), [false; 7]);
    }
    assert_eq!([build.tree("out"), build.trash()], [before, String::new()]);
}

#[test]
fn a_hit_is_not_restored_through_a_users_symlink_in_the_area() {
    let build = Build::new();
    build.make(&in_area(), "sub/a=1");
    build.remove("out/sub");
    build.write(build.outside("dir/a"), "mine");
    build.link("out/sub", build.outside("dir"));
    let error = build.try_make(&in_area(), "sub/a=1").unwrap_err();
    assert!(error.to_string().contains("outside"), "{error}");
    assert_eq!(build.tree(build.outside("dir")), "a=mine");
}

#[test]
fn threads_of_two_tasks_may_name_outputs_in_one_area() {
    let build = Build::new();
    let work = |task: &Context| {
        let write = |n| fs::write(task.output(format!("out/d/{}{n}", task.id()))?, "");
        thread::scope(|scope| (0..4).for_each(|n| _ = scope.spawn(move || write(n).unwrap())));
        io::Result::Ok(())
    };
    for version in [1, 2, 1] {
        for id in ["a", "b"] {
            Task::new(id).version(version).output_area("out").run(&build.tasks, work).unwrap();
        }
        assert_eq!(build.tree("out/d"), "a0= a1= a2= a3= b0= b1= b2= b3=");
    }
    assert_eq!(build.warnings(), "");
}
