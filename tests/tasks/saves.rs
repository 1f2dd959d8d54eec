//! A user's file is never lost to a task: not one saved during the run, nor one behind a symlink.

use std::{fs, io};

use restamp::graph::Graph;
use restamp::task::{Context, Task};

use crate::faults::next_tick;
use crate::support::{Build, in_area, in_dir, write_to};

#[test]
fn a_file_that_is_saved_during_the_run_and_then_overwritten_is_in_the_trash() {
    type Write = fn(&Context) -> io::Result<()>;
    let writes: [Write; 2] =
        [|task| task.fs().write("out/a", "made"), |task| write_to("out/a")(task)];
    let tasks = [in_area(), in_area().incremental(true), in_dir(), in_dir().incremental(true)];
    for (task, write) in tasks.iter().flat_map(|task| writes.map(|write| (task, write))) {
        let build = Build::new();
        build.make(task, "a=1");
        build.write("plan", "other");
        task.run(&build.tasks, |task| {
            build.write("out/a", "saved");
            write(task)
        })
        .unwrap();
        assert_eq!([build.tree("out"), build.trash()], ["a=made", "out/a=saved"]);
        build.expect_warning("moved the file");
    }
}

#[test]
fn work_that_goes_over_its_own_files_puts_nothing_in_the_trash() {
    let build = Build::new();
    for version in 0..2 {
        let task = Task::new("t").version(version).output_dir("dir").output_area("area");
        task.run(&build.tasks, |task| {
            fs::write(task.path("dir/a"), " a ")?;
            task.fs().write("dir/a", task.fs().read_to_string("dir/a")?.trim())?;
            fs::write(task.path("area/late"), "late")?;
            task.output("area/late")?;
            ["1", "2"].iter().try_for_each(|text| task.fs().write("area/twice", text))
        })
        .unwrap();
    }
    assert!(!build.exists(".cache/trash.restamp-trash"));
    assert_eq!(build.warnings(), "");
}

const REMOVALS: [fn(&Build); 3] = [
    |build| drop(Graph::new().prune(&build.tasks).unwrap()),
    |build| drop(build.tasks.clean("%", "%").unwrap()),
    |build| drop(build.idle(&Task::new("t"))),
];

#[test]
fn nothing_is_removed_through_a_symlink_that_the_work_did_not_write_through() {
    for (remove, is_outside) in REMOVALS.iter().flat_map(|it| [(it, false), (it, true)]) {
        let build = Build::new();
        Task::new("t").output("out/a").run(&build.tasks, write_to("out/a")).unwrap();
        let copy = if is_outside { build.outside("copy") } else { build.path("copy") };
        build.write(copy.join("a"), "made");
        build.remove("out");
        build.link("out", &copy);
        remove(&build);
        assert_eq!(build.tree(copy), "a=made");
    }
}

#[test]
fn an_output_is_removed_through_a_symlink_that_the_work_wrote_through() {
    for remove in REMOVALS {
        let build = Build::new();
        build.mkdir("real");
        build.link("out", "real");
        next_tick(&build);
        Task::new("t").output("out/a").run(&build.tasks, write_to("out/a")).unwrap();
        remove(&build);
        assert_eq!([build.tree("real"), build.trash()], ["", ""]);
    }
}

#[test]
fn a_read_only_directory_in_an_output_hinders_no_removal() {
    for (remove, mode) in REMOVALS.iter().flat_map(|it| [(it, 0o555), (it, 0o000)]) {
        let build = Build::new();
        build.unprivileged(|| {
            let task = Task::new("t").output_dir("out");
            task.run(&build.tasks, write_to("out/module/deep/a")).unwrap();
            ["out/module/deep", "out/module"].iter().for_each(|dir| build.chmod(dir, mode));
            remove(&build);
            assert!(!build.exists("out"));
        });
    }
}

#[test]
fn a_task_that_resumes_can_write_in_a_directory_that_it_left_read_only() {
    let build = Build::new();
    build.unprivileged(|| {
        for name in ["out/module/a", "out/module/b"] {
            let task = Task::new("t").input("name", name).output_dir("out").incremental(true);
            let seal = |()| build.chmod("out/module", 0o555);
            task.run(&build.tasks, |task| write_to(name)(task).map(seal)).unwrap();
        }
        assert_eq!(build.tree("out"), "module/a=made module/b=made");
        build.chmod("out/module", 0o755);
    });
}
