//! When a `FileFunction` runs, what it is told, and what it deletes.

use std::io;
use std::time::UNIX_EPOCH;

use restamp::{Cause, ChangeReport, FileFunction, Style};

use crate::common::{Project, fail, later};

/// Runs work that makes each missing output. Gives its two reports, unless it was skipped.
fn run(
    project: &Project,
    function: &FileFunction,
    inputs: &[&str],
    outputs: &[&str],
) -> Option<[ChangeReport; 2]> {
    let paths = |names: &[&str]| names.iter().map(|name| project.path(name)).collect::<Vec<_>>();
    let mut reports = None;
    let returned = function.run(paths(inputs), |inputs, last_outputs| {
        reports = Some([inputs.clone(), last_outputs.clone()]);
        let missing = outputs.iter().filter(|name| !project.exists(name));
        missing.for_each(|name| drop(project.write(name, "made")));
        io::Result::Ok(paths(outputs))
    });
    assert_eq!(returned.unwrap(), paths(outputs));
    reports
}

fn project_and_function() -> (Project, FileFunction) {
    let project = Project::with(&[("a", "1"), ("b", "1")]);
    let function = FileFunction::new(&project.store("f"));
    (project, function)
}

#[test]
fn a_skipped_run_returns_the_outputs_in_their_order_and_writes_nothing() {
    let (project, function) = project_and_function();
    let runs =
        || later().apply(|| run(&project, &function, &["a"], &["z", "x", "y", "x"]).is_some());
    assert!(runs());
    let before = project.disk_state(".");
    assert!(!runs());
    assert_eq!(project.disk_state("."), before);
}

#[test]
fn it_runs_the_first_time_even_with_no_inputs() {
    let (project, function) = project_and_function();
    assert_eq!([(); 2].map(|()| run(&project, &function, &[], &[]).is_some()), [true, false]);
}

#[test]
fn by_default_it_sees_a_touched_input_and_a_lost_output_but_not_an_edited_one() {
    let (project, function) = project_and_function();
    let modified = || {
        let reports = run(&project, &function, &["a", "b"], &["x", "y"])?;
        Some(reports.map(|report| project.names(report.modified()).concat()))
    };
    assert_eq!(modified().unwrap(), ["ab", ""]);
    project.set_mtime("b", UNIX_EPOCH);
    assert_eq!(modified().unwrap(), ["b", ""]);
    project.write("x", "edited");
    assert_eq!(modified(), None);
    project.remove("y");
    assert_eq!(modified().unwrap(), ["", "y"]);
    assert_eq!(modified(), None);
}

#[test]
fn by_hash_it_sees_an_edited_output_but_not_a_touched_input() {
    let (project, function) = project_and_function();
    let function = function.inputs(Style::Hash).outputs(Style::Hash);
    let run = || run(&project, &function, &["a"], &["x"]);
    run();
    project.set_mtime("a", UNIX_EPOCH);
    assert!(run().is_none());
    project.write("x", "edited");
    assert_eq!(run().unwrap()[1].cause(project.path("x")), Some(Cause::Content));
}

#[test]
fn a_removed_input_is_enough_to_run_it() {
    let (project, function) = project_and_function();
    run(&project, &function, &["a", "b"], &["x"]);
    let [inputs, _] = run(&project, &function, &["a"], &["x"]).unwrap();
    assert_eq!(project.names(inputs.removed()), ["b"]);
}

#[test]
fn a_new_key_makes_every_input_modified() {
    let (project, function) = project_and_function();
    let with_keys = |first, second| {
        run(&project, &function.clone().key(first).key(second), &["a", "b"], &["x"])
            .map(|[inputs, _]| (inputs.changed().len(), inputs.cause(project.path("a"))))
    };
    with_keys("ab", "c");
    assert_eq!(with_keys("ab", "c"), None);
    assert_eq!(with_keys("a", "bc"), Some((2, Some(Cause::Key))));
    assert_eq!(with_keys("b", "bc"), Some((2, Some(Cause::Key))));
}

#[test]
fn after_a_failure_under_another_key_the_old_key_redoes_everything() {
    let (project, function) = project_and_function();
    run(&project, &function, &["a"], &["x"]);
    assert!(function.clone().key(2).run([project.path("a")], |_, _| fail()).is_err());
    let [inputs, _] = run(&project, &function, &["a"], &["x"]).unwrap();
    assert_eq!(inputs.cause(project.path("a")), Some(Cause::Unfinished));
}

#[test]
fn a_copy_gets_its_own_outputs_back() {
    let (project, function) = project_and_function();
    run(&project, &function, &["a"], &["x"]);
    let copy = project.copy();
    let function = FileFunction::new(&copy.store("f"));
    assert!(run(&copy, &function, &["a"], &["x"]).is_none());
    assert_eq!(function.clean().unwrap(), [copy.path("x")]);
    assert!(project.exists("x"));
}

#[test]
fn stale_outputs_go_only_when_asked() {
    for removes in [false, true] {
        let (project, function) = project_and_function();
        let function = function.remove_stale_outputs(removes);
        run(&project, &function, &["a", "b"], &["x", "y"]);
        run(&project, &function, &["a"], &["x"]);
        assert_eq!([project.exists("x"), project.exists("y")], [true, !removes]);
    }
}

#[test]
fn a_stale_output_stays_if_it_is_now_an_input_or_holds_a_new_output() {
    let (project, function) = project_and_function();
    let function = function.remove_stale_outputs(true);
    project.mkdir("dir");
    run(&project, &function, &["a"], &["x", "dir"]);
    run(&project, &function, &["x"], &["dir/y"]);
    assert!(project.exists("x") && project.exists("dir/y"));
}

#[test]
fn cleaning_deletes_the_outputs_and_forgets_the_run() {
    let (project, function) = project_and_function();
    let work = |_: &_, _: &_| {
        project.write("dir/deep/file", "");
        project.link("link", "b");
        let files = ["x", "lost"].map(|name| project.write(name, "made"));
        io::Result::Ok([files, ["dir", "link"].map(|name| project.path(name))].concat())
    };
    function.run([project.path("a")], work).unwrap();
    project.remove("lost");
    assert_eq!(project.names(function.clean().unwrap()), ["dir", "link", "x"]);
    assert!(!project.exists("dir") && !project.exists("link") && project.exists("b"));
    assert!(function.clean().unwrap().is_empty());
    assert_eq!(run(&project, &function, &["a"], &[]).unwrap()[0].changed().len(), 1);
}

#[test]
fn cleaning_spares_whatever_an_input_the_root_or_the_cache_needs() {
    for (input, output) in [
        ("src/file", "src/file"),
        ("src/file", "src"),
        ("src", "src/file"),
        ("src/file", "alias/file"),
        ("alias/file", "src/file"),
        ("alias/file", "alias"),
        ("link", "src/file"),
        ("links", "src/file"),
        ("link", "alias"),
        ("a", "."),
        ("a", ".."),
        ("a", ".cache"),
    ] {
        let (project, function) = project_and_function();
        project.write("src/file", "source");
        project.link("alias", "src");
        project.link("link", "alias/file");
        project.link("links/link", "../src/file");
        for style in [Style::LastModified, Style::Exists] {
            let function = function.clone().inputs(style);
            run(&project, &function, &[input], &[output]);
            assert_eq!(project.names(function.clean().unwrap()), [""; 0], "{input}, {style:?}");
            assert_eq!(project.read("link"), "source");
        }
    }
}

#[test]
fn an_output_that_is_a_loop_of_symlinks_or_beside_one_is_cleaned() {
    let (project, function) = project_and_function();
    for (link, target) in [("src/o", "../src/o"), ("src/p", "q"), ("src/q", "./p"), ("r", "r/r")] {
        project.link(link, target);
    }
    project.link("out", "out");
    run(&project, &function, &["src", "r"], &["out"]);
    assert_eq!(project.names(function.clean().unwrap()), ["out"]);
}

#[test]
fn a_copied_cache_neither_trusts_nor_deletes_the_originals_outputs_outside_the_root() {
    // As for a build script in a workspace, whose `OUT_DIR` is beside its crate.
    let function = |project: &Project, version: u32| {
        let cache = restamp::CacheDir::new(project.path("crate"), project.path("out/cache"));
        FileFunction::new(&cache.unwrap().version(version).store("f")).remove_stale_outputs(true)
    };
    let runs = |project: &Project, version, outputs: &[&str]| {
        run(project, &function(project, version), &["crate/a"], outputs).is_some()
    };
    let original = Project::with(&[("crate/a", "1")]);
    let both = ["out/x", "crate/y"];
    assert_eq!([(); 2].map(|()| runs(&original, 1, &both)), [true, false]);

    for version in [1, 2] {
        let copy = original.copy();
        assert_eq!([(); 2].map(|()| runs(&copy, version, &["out/x"])), [true, false]);
        assert!(!copy.exists("crate/y"));
        assert!(runs(&copy, 3, &[]) && !copy.exists("out/x"));
    }
    let copy = original.copy();
    assert_eq!(function(&copy, 1).clean().unwrap(), [copy.path("crate/y")]);
    assert!(both.iter().all(|name| original.exists(name)));
    assert!(!runs(&original, 1, &both));
}

#[test]
fn checkouts_that_share_a_cache_keep_their_own_outputs_outside_the_root() {
    let original = Project::with(&[("crate/a", "1")]);
    let runs = |project: &Project| {
        let cache = restamp::CacheDir::new(project.path("crate"), original.path("cache")).unwrap();
        let function = FileFunction::new(&cache.store("f")).remove_stale_outputs(true);
        run(project, &function, &["crate/a"], &["out/x"]).is_some()
    };
    assert!(runs(&original) && runs(&original.copy()));
    assert!(original.exists("out/x"));
}
