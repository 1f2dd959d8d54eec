//! One file under two spellings. On Linux, `scripts/test-ignoring-case` runs these.

use std::path::{Path, PathBuf};
use std::{fs, io};

use restamp::graph::{self, Graph};
use restamp::task::{Status::*, Task};
use restamp::{FileFunction, Files, PerFile, Style, TrackedFs};

use crate::builder;
use crate::builds::{Build, in_dir, never, read_from, write_to};
use crate::common::{ALL_STYLES, Project};

fn project(files: &[(&str, &str)]) -> Project {
    let project = Project::with(files);
    assert!(project.outside("PROJECT").exists(), "this file system does not ignore case");
    project
}

/// Renames in two steps, since Wine passes over a rename that changes only the case.
fn respell(project: &Project, from: &str, to: &str) {
    project.rename(from, "between");
    project.rename("between", to);
}

fn function(project: &Project, style: Style) -> FileFunction {
    FileFunction::new(&project.store("f")).outputs(style).remove_stale_outputs(true)
}

/// Runs a `FileFunction` that is given `input`, and that writes and returns `output`.
fn convert(project: &Project, style: Style, input: &str, output: &str) {
    let work = |_: &_, _: &_| io::Result::Ok(vec![project.write(output, "made")]);
    function(project, style).run([project.path(input)], work).unwrap();
}

fn sources(project: &Project) -> restamp::FileSet {
    Files::new(project.path("src")).find().unwrap()
}

fn product_of(project: &Project, source: &Path) -> PathBuf {
    project.path("out").join(source.strip_prefix(project.path("src")).unwrap())
}

/// Calls `test` with a project, and a rename of its source or of the source's directory.
fn for_each_rename(test: impl Fn(&Project, &dyn Fn())) {
    for (from, to) in [("src/Dir/Foo.ts", "src/Dir/foo.ts"), ("src/Dir", "src/dir")] {
        let project = project(&[("src/Dir/Foo.ts", "text")]);
        test(&project, &|| respell(&project, from, to));
        assert_eq!(project.read("out/dir/foo.ts"), "text", "after {from} became {to}");
    }
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn cleaning_spares_an_input_that_was_returned_in_another_case() {
    for style in ALL_STYLES {
        let project = project(&[("Photo.JPG", "the only copy")]);
        let work = |_: &_, _: &_| io::Result::Ok(vec![project.path("Photo.jpg")]);
        function(&project, style).run([project.path("Photo.JPG")], work).unwrap();
        function(&project, style).clean().unwrap();
        assert_eq!(project.read("Photo.JPG"), "the only copy");
    }
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn a_former_output_that_is_an_input_in_another_case_stays() {
    for style in ALL_STYLES {
        let project = project(&[("a", "")]);
        convert(&project, style, "a", "Notes.md");
        convert(&project, style, "notes.md", "notes.html");
        assert_eq!(project.read("notes.md"), "made");
    }
    let build = Build::of(project(&[]));
    Task::new("t").output("Notes.md").run(&build.tasks, write_to("Notes.md")).unwrap();
    let outcome = Task::new("t").input_file("notes.md").run(&build.tasks, read_from("notes.md"));
    assert_eq!(outcome.unwrap().value(), "made");
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn a_file_function_keeps_the_product_of_a_source_whose_case_changed() {
    for style in ALL_STYLES {
        for_each_rename(|project, rename| {
            let build = || {
                let sources = sources(project);
                let copy = |source| project.write(product_of(project, source), "text");
                let work = |_: &_, _: &_| io::Result::Ok(sources.iter().map(copy).collect());
                function(project, style).run(&sources, work).unwrap();
            };
            build();
            rename();
            build();
        });
    }
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn tracked_work_keeps_the_product_of_a_source_whose_case_changed() {
    for_each_rename(|project, rename| {
        let copy = |source: &Path, fs: &TrackedFs| -> io::Result<()> {
            fs.write(product_of(project, source), fs.read(source)?)
        };
        let build = || {
            let results = PerFile::new(&project.store("s")).run_tracked(sources(project), copy);
            results.unwrap().report().changed().len()
        };
        build();
        rename();
        assert_eq!([build(), build()], [1, 0]);
    });
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn an_analysis_keeps_the_product_of_a_source_whose_case_changed() {
    let project = project(&[("src/Foo.ts", "text")]);
    builder::redone(&project);
    respell(&project, "src/Foo.ts", "src/foo.ts");
    assert_eq!([builder::redone(&project), builder::redone(&project)], ["foo.ts", ""]);
    assert_eq!(project.read("out/foo.ts"), "text");
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn a_report_shows_a_change_of_case_as_a_removal_and_an_addition() {
    let project = project(&[("Foo.ts", "")]);
    project.diff(Style::Hash, &["Foo.ts"]);
    respell(&project, "Foo.ts", "foo.ts");
    let report = project.diff(Style::Hash, &["foo.ts"]);
    assert_eq!(project.names(report.removed()), ["Foo.ts"]);
    assert_eq!(project.names(report.added()), ["foo.ts"]);
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn a_tasks_output_takes_its_new_spelling_when_it_runs_and_when_it_is_restored() {
    for plans in [["Foo.js=1", "foo.js=1"], ["Dir/a=1", "dir/a=1"]] {
        let build = Build::of(project(&[]));
        for status in [Ran, Restored] {
            plans.iter().for_each(|plan| drop(build.expect(&in_dir(), plan, status)));
        }
        assert_eq!(build.trash(), "");
    }
    for in_area in [false, true] {
        let build = Build::of(project(&[]));
        for status in [Ran, Restored] {
            for name in ["out/Foo.js", "out/foo.js"] {
                let task = Task::new("t").version(name);
                let task = if in_area { task.output_area("out") } else { task.output(name) };
                assert_eq!(task.run(&build.tasks, write_to(name)).unwrap().status(), status);
                assert_eq!(build.tree("out"), format!("{}=made", &name[4..]));
            }
        }
        assert_eq!(build.trash(), "");
    }
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn an_output_that_is_kept_from_run_to_run_takes_its_new_spelling() {
    let build = Build::of(project(&[]));
    for name in ["Foo.js", "foo.js"] {
        let task = Task::new("t").input("name", name).output_area("area").incremental(true);
        task.run(&build.tasks, |task| task.fs().write(format!("area/{name}"), "made")).unwrap();
        let write = |fs: &TrackedFs| fs.write(build.path("tracked").join(name), "made");
        restamp::tracked(&build.store("s"), name, write).unwrap();
        convert(&build, Style::Hash, name, &format!("listed/{name}"));
        for dir in ["area", "tracked", "listed"] {
            assert_eq!(build.tree(dir), format!("{name}=made"), "{dir}");
        }
    }
    assert_eq!(build.trash(), "");
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn an_output_that_holds_the_inputs_or_the_cache_in_another_case_is_refused() {
    let build = Build::of(project(&[("src/a.c", "mine")]));
    let tasks = [
        (Task::new("t").input_glob("src/**").output_dir("Src"), "could never be a hit"),
        (Task::new("t").input_file("src").output("SRC/A.c"), "could never be a hit"),
        (Task::new("t").input_file("src/a.c").output("src/A.c"), "could never be a hit"),
        (Task::new("t").output_dir(".CACHE"), "it holds the cache"),
    ];
    for (task, why) in tasks {
        let error = task.run(&build.tasks, never::<()>).unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
        assert_eq!([build.tree("src"), build.trash()], ["a.c=mine", ""]);
    }
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn two_tasks_may_not_write_one_file_in_two_cases() {
    for outputs in [["Logo.svg", "logo.svg"], ["Out", "out/a"]] {
        let build = Build::of(project(&[]));
        let mut graph = Graph::new();
        for (id, output) in ["a", "b"].into_iter().zip(outputs) {
            let work = move |task: &graph::Context| fs::write(task.path(output), "");
            graph.add(Task::new(id).output(output), work);
        }
        let error = graph.plan(&build.tasks, ["a", "b"]).unwrap_err().to_string();
        assert!(error.contains("would overlap"), "{error}");
    }
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn a_reader_of_another_tasks_output_in_another_case_needs_a_dependency() {
    let build = Build::of(project(&[]));
    for reader in [Task::new("b").input_file("Gen/a.h"), Task::new("b").input_glob("Gen/*.h")] {
        let mut graph = Graph::new();
        let idle = |_: &graph::Context| io::Result::Ok(());
        graph.add(Task::new("a").output_dir("gen"), idle);
        graph.add(reader, idle);
        let error = graph.plan(&build.tasks, ["a", "b"]).unwrap_err().to_string();
        assert!(error.contains("depend"), "{error}");
    }
}

#[test]
#[cfg_attr(target_os = "linux", ignore = "needs a file system that ignores case")]
fn a_path_through_the_root_in_another_case_is_in_the_root() {
    let project = project(&[("a", "")]);
    project.diff(Style::Hash, &["a"]);
    let respelled = project.outside("PROJECT/a");
    assert!(project.diff(Style::Hash, &[respelled.to_str().unwrap()]).modified().is_empty());
}

/// On Linux this file system is FUSE, which accepts a flush of everything and does nothing.
#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs a file system that ignores case"]
fn a_durable_record_is_flushed_by_itself_on_fuse() {
    let project = project(&[]);
    let write = || project.cache().durable(true).store("n").write(&1).unwrap();
    let ((), steps) = crate::common::steps(Default::default(), write);
    let is_of_record = |path: &Path| path.extension().is_some_and(|it| it == "restamp-temp");
    assert!(steps.iter().any(|(step, path)| *step == "flush" && is_of_record(path)), "{steps:?}");
}
