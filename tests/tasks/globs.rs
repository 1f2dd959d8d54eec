//! Which files a task's globs and excludes make its inputs.

use std::io;

use restamp::task::{Context, Status::*, Task};

use crate::common::{Project, later};
use crate::support::{Build, in_dir, read_from};

fn inputs_of(build: &Build, task: Task) -> String {
    let list = |task: &Context| io::Result::Ok(build.names(task.input_names()).join(" "));
    task.run(&build.tasks, list).unwrap().into_value()
}

#[test]
fn a_glob_sees_an_edit_behind_a_directory_symlink_and_its_repointing() {
    let build = Build::of(Project::with(&[("day/colour", "white"), ("night/colour", "black")]));
    let task = Task::new("t").input_glob("src/**");
    let colour = || task.run(&build.tasks, read_from("src/theme/colour")).unwrap().into_value();
    build.link("src/theme", "../day");
    assert_eq!(colour(), "white");
    build.write("day/colour", "yellow");
    assert_eq!(colour(), "yellow");
    build.link("src/theme", "../night");
    assert_eq!(colour(), "black");
}

#[test]
fn a_glob_bears_a_cycle_of_symlinks() {
    let build = Build::of(Project::with(&[("src/a", ""), ("lib/b", "")]));
    build.link("src/again", ".");
    build.link("src/lib", "../lib");
    build.link("lib/src", "../src");
    assert_eq!(inputs_of(&build, Task::new("t").input_glob("src/**")), "src/a src/lib/b");
}

#[test]
fn a_glob_does_not_follow_a_symlink_that_the_task_made() {
    let (build, task) =
        (Build::of(Project::with(&[("src/a.c", "")])), in_dir().input_glob("**/*.c"));
    build.expect(&task, "sources>../src", Ran);
    build.expect(&task, "sources>../src", UpToDate);
    assert_eq!(build.warnings(), "");
}

#[test]
fn braces_and_escapes_name_directories_as_plain_names_do() {
    let build =
        Build::of(Project::with(&[("src/a", ""), ("lib/b", ""), ("[id]/c", ""), ("i/d", "")]));
    let absolute = format!(r"{}/\[id\]/*", build.root().display());
    let cases = [("{src,lib}", "lib/b src/a"), (r"\[id\]", "[id]/c"), (&absolute, "[id]/c")];
    for (glob, inputs) in cases {
        assert_eq!(inputs_of(&build, Task::new(glob).input_glob(glob)), inputs);
    }
}

#[test]
fn an_exclude_applies_below_a_named_directory_and_otherwise_leaves_its_key_alone() {
    let build = Build::of(Project::with(&[("src/a", "1"), ("src/deep/b", "1")]));
    let whole = Task::new("t").input_file("src");
    let task = whole.clone().exclude_glob("**/*.log").exclude_glob("src/tmp");
    let status = |task: &Task| later().apply(|| build.idle(task).status());
    assert_eq!([status(&whole), status(&task)], [Ran, UpToDate]);
    build.write("src/deep/debug.log", "1");
    build.write("src/tmp/c", "1");
    assert_eq!([status(&task), status(&whole), status(&task)], [UpToDate, Ran, Restored]);
    build.write("src/deep/b", "2");
    assert_eq!(status(&task), Ran);
}

#[test]
fn a_path_that_is_named_is_an_input_whatever_is_excluded() {
    let build = Build::of(Project::with(&[("vendor/lib/a", "1"), ("b.log", "1")]));
    let task = Task::new("t").input_file("vendor/lib").input_file("b.log");
    let task = task.exclude_glob("vendor/**").exclude_glob("*.log");
    build.idle(&task);
    for file in ["vendor/lib/a", "b.log"] {
        build.write(file, "2");
        assert_eq!(build.idle(&task).status(), Ran);
    }
}

#[test]
fn a_named_directory_may_hold_an_output_that_is_excluded() {
    let (build, task) = (Build::new(), in_dir().input_file(".").exclude_glob("out"));
    build.expect(&task, "a=1", Ran);
    build.expect(&task, "a=1", UpToDate);
}

#[test]
fn a_glob_that_matches_nothing_warns_unless_the_task_is_up_to_date() {
    let build = Build::of(Project::with(&[("src/a.c", "")]));
    let alone = Task::new("alone").input_glob("scr/*.c");
    let among_others = Task::new("t").input_file("src").input_glob("src/*.c").input_glob("scr/*.c");
    for task in [alone, among_others] {
        for warning in ["the glob `scr/*.c` matches no file", ""] {
            build.idle(&task);
            assert_eq!(build.warnings(), warning);
        }
    }
}

#[test]
fn a_glob_does_not_follow_a_symlink_to_a_directory_above_its_start() {
    let build = Build::of(Project::with(&[("web/app/a", ""), ("web/b", ""), ("lib/c", "")]));
    build.link("web/app/modules/root", "../../..");
    build.link("web/app/web", "..");
    build.link("web/app/lib", "../../lib");
    build.link("lib/beyond", "../..");
    let task = in_dir().input_glob("web/app/**");
    build.expect(&task, "a=1", Ran);
    build.expect(&task, "a=1", UpToDate);
    let inputs = inputs_of(&build, Task::new("list").input_glob("web/app/**"));
    assert_eq!(inputs, "web/app/a web/app/lib/c");
}

#[test]
fn excludes_are_obeyed_outside_the_root() {
    let build = Build::new();
    let lib = build.outside("lib");
    let inputs = [Task::new("glob").input_glob("../lib/**"), Task::new("dir").input_file(&lib)];
    let absolute = format!("{}/old/", lib.display());
    for task in inputs {
        let excludes = ["{**/*.log,**/*.tmp}", "../lib/gen/*.h", &absolute, "*.c"];
        let task = excludes.into_iter().fold(task, Task::exclude_glob);
        let after_saving = |file: &str| {
            build.write(lib.join(file), format!("{} {file}", task.id()));
            build.idle(&task).status()
        };
        assert_eq!(["a.c", "gen/b.c"].map(after_saving), [Ran; 2]);
        assert_eq!(["a.log", "gen/b.tmp", "gen/b.h", "old/a.c"].map(after_saving), [UpToDate; 4]);
    }
}

#[test]
fn a_directory_outside_the_root_that_is_named_is_an_input_although_it_is_excluded() {
    let build = Build::new();
    let task = Task::new("t").input_file("../lib").exclude_glob("../lib/**");
    for content in ["1", "2"] {
        build.write(build.outside("lib/a"), content);
        assert_eq!(build.idle(&task).status(), Ran);
    }
}
