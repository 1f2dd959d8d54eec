use std::path::Path;
use std::sync::{Arc, Barrier, Mutex};
use std::{fs, io};

use restamp::{Cause, ErrorKind, FileResults, Hooks, Miss, PerFile, Style};

use crate::common::{ALL_STYLES, Project, fail, later, steps};

pub const ABC: [&str; 3] = ["a", "b", "c"];

pub fn abc() -> Project {
    Project::with(&[("a", "one"), ("b", "two"), ("c", "three")])
}

pub fn tracker(project: &Project) -> PerFile {
    PerFile::new(&project.store("each"))
}

/// Gives a file's content, and fails if that is `bad`.
pub fn read(file: &Path) -> io::Result<String> {
    fs::read_to_string(file).and_then(|text| if text == "bad" { fail() } else { Ok(text) })
}

/// The files that the closure really got, and the results.
pub fn run(
    project: &Project,
    tracker: &PerFile,
    names: &[impl AsRef<Path>],
) -> (Vec<String>, FileResults<String, io::Error>) {
    let ran = Mutex::new(Vec::new());
    let results = tracker.run(names.iter().map(|name| project.path(name)), |file| {
        ran.lock().unwrap().push(file.to_owned());
        read(file)
    });
    let (mut ran, results) = (project.names(ran.into_inner().unwrap()), results.unwrap());
    ran.sort();
    assert_eq!(ran, project.names(results.report().changed()));
    assert_eq!(
        (results.ran(), results.remembered()),
        (ran.len(), results.iter().len() - ran.len())
    );
    (ran, results)
}

pub fn ran(project: &Project, tracker: &PerFile, names: &[impl AsRef<Path>]) -> Vec<String> {
    run(project, tracker, names).0
}

#[test]
fn only_changed_files_run_and_every_result_comes_back() {
    let project = abc();
    assert_eq!(ran(&project, &tracker(&project), &["c", "a", "b", "./a"]), ABC);
    project.write("b", "deux");
    let (ran, results) = run(&project, &tracker(&project), &ABC);
    assert_eq!(ran, ["b"]);
    assert_eq!(results.report().cause(project.path("b")), Some(Cause::Content));
    assert_eq!(results.get(project.path("./c")).unwrap().unwrap(), "three");
    assert!(results.get(project.path("d")).is_none());
    assert_eq!(results.into_values().unwrap(), ["one", "deux", "three"]);
}

#[test]
fn with_no_change_nothing_is_read_or_written() {
    let project = abc();
    for is_subset in [false, true] {
        later().apply(|| ran(&project, &tracker(&project), &ABC));
        let before = project.disk_state(".cache");
        let names = if is_subset { &ABC[1..] } else { &ABC };
        let tracker = tracker(&project).subset(is_subset);
        let (ran, steps) = steps(later(), || ran(&project, &tracker, names));
        assert!(ran.is_empty());
        assert!(steps.iter().all(|(step, _)| *step != "hash"), "{steps:?}");
        assert_eq!(project.disk_state(".cache"), before);
    }
}

#[test]
fn one_bad_file_in_a_hundred_is_the_only_one_to_run_again() {
    let project = Project::new();
    let names: Vec<_> = (0..100).map(|number| format!("{number:02}")).collect();
    names
        .iter()
        .for_each(|name| drop(project.write(name, if name == "42" { "bad" } else { name })));
    for expected in [100, 1, 1] {
        let (ran, results) = run(&project, &tracker(&project), &names);
        assert_eq!((ran.len(), results.failed()), (expected, 1));
        assert_eq!(project.names(results.failures().map(|(file, _)| file)), ["42"]);
        assert_eq!(results.into_values().unwrap_err().to_string(), "the work failed");
    }
    project.write("42", "42");
    let (mended, results) = run(&project, &tracker(&project), &names);
    assert_eq!((mended, results.into_values().unwrap()), (vec!["42".into()], names.clone()));
    assert!(ran(&project, &tracker(&project), &names).is_empty());
}

#[test]
fn a_file_that_failed_runs_again_in_every_style_even_with_its_old_content() {
    for style in ALL_STYLES {
        let project = Project::with(&[("a", "one"), ("b", "bad")]);
        let tracker = tracker(&project).style(style);
        assert_eq!(ran(&project, &tracker, &["a", "b"]), ["a", "b"]);
        assert_eq!(ran(&project, &tracker, &["a", "b"]), ["b"], "{style:?}");
    }
    let project = abc();
    for content in ["two", "bad", "two"] {
        project.write("b", content);
        assert_eq!(ran(&project, &tracker(&project), &["b"]), ["b"]);
    }
}

#[test]
fn a_new_key_redoes_all() {
    let project = abc();
    let keyed = |key: u32| run(&project, &tracker(&project).key("lint").key(key), &ABC);
    assert_eq!([1, 1, 2, 2, 1].map(|key| keyed(key).0.len()), [3, 0, 3, 0, 3]);
    assert_eq!(keyed(3).1.report().cause(project.path("a")), Some(Cause::Key));
}

#[test]
fn a_removed_file_is_reported_once_and_forgotten() {
    let project = abc();
    ran(&project, &tracker(&project), &ABC);
    let removed =
        || project.names(run(&project, &tracker(&project), &["a", "c"]).1.report().removed());
    assert_eq!((removed(), removed()), (vec!["b".into()], vec![]));
    assert_eq!(ran(&project, &tracker(&project), &ABC), ["b"]);
}

#[test]
fn a_subset_keeps_what_is_known_of_the_other_files() {
    let project = abc();
    ran(&project, &tracker(&project), &ABC);
    ["a", "c", "d"].iter().for_each(|name| drop(project.write(name, "new")));
    let (in_subset, results) = run(&project, &tracker(&project).subset(true), &["a", "d"]);
    assert_eq!((in_subset, results.report().removed().len()), (vec!["a".into(), "d".into()], 0));
    assert_eq!(ran(&project, &tracker(&project), &["a", "b", "c", "d"]), ["c"]);
}

#[test]
fn a_subset_with_a_new_key_leaves_the_other_files_changed() {
    let project = abc();
    ran(&project, &tracker(&project).key(1), &ABC);
    assert_eq!(ran(&project, &tracker(&project).key(2).subset(true), &["a"]), ["a"]);
    let (ran, results) = run(&project, &tracker(&project).key(2), &["a", "b"]);
    assert_eq!(
        (ran, project.names(results.report().removed())),
        (vec!["b".into()], vec!["c".into()])
    );
    assert_eq!(results.report().cause(project.path("b")), Some(Cause::Key));
}

/// Turns files to upper case, one at a time, and calls `meanwhile` after each.
fn shout(project: &Project, style: Style, meanwhile: impl Fn(&Path) + Sync) -> Vec<String> {
    let tracker = tracker(project).style(style).rewrites(true).jobs(1);
    let results = tracker.run(ABC.map(|name| project.path(name)), |file| {
        fs::write(file, read(file)?.to_uppercase()).inspect(|()| meanwhile(file))
    });
    project.names(results.unwrap().report().changed())
}

#[test]
fn a_rewriting_tool_s_own_writes_are_no_change() {
    for style in ALL_STYLES {
        let project = abc();
        assert_eq!(shout(&project, style, |_| ()), ABC);
        assert!(shout(&project, style, |_| ()).is_empty(), "{style:?}");
        assert_eq!(project.read("c"), "THREE");
    }
}

#[test]
fn while_rewriting_an_outside_edit_to_another_file_is_seen_even_in_the_same_tick() {
    for style in [Style::Hash, Style::LastModified] {
        Hooks { coarse_times: true, no_ctime: true, ..Hooks::default() }.apply(|| {
            let project = abc();
            let edit_a = |file: &Path| drop(file.ends_with("c").then(|| project.write("a", "uno")));
            assert_eq!(shout(&project, style, edit_a), ABC);
            project.write("c", "tres");
            assert_eq!(shout(&project, style, |_| drop(project.write("b", "dos"))), ["a", "c"]);
            assert_eq!(shout(&project, style, |_| ()), ["b"]);
            assert_eq!(ABC.map(|name| project.read(name)), ["UNO", "DOS", "TRES"]);
        });
    }
}

#[test]
fn a_file_edited_during_its_work_runs_again_even_if_the_edit_is_undone() {
    let project = abc();
    let first = tracker(&project).run([project.path("a")], |file| {
        fs::write(file, "passing")?;
        read(file)
    });
    assert_eq!(first.unwrap().into_values().unwrap(), ["passing"]);
    project.write("a", "one");
    let results = run(&project, &tracker(&project), &["a"]).1;
    assert_eq!(results.report().cause(project.path("a")), Some(Cause::EditedDuringRun));
    assert_eq!(results.into_values().unwrap(), ["one"]);
}

#[test]
fn files_are_worked_on_at_the_same_time() {
    let (project, all_three) = (abc(), Barrier::new(3));
    let meet = |_: &Path| io::Result::Ok(all_three.wait().is_leader());
    let results = tracker(&project).jobs(3).run(ABC.map(|name| project.path(name)), meet);
    assert_eq!(results.unwrap().into_values().unwrap().iter().filter(|&&led| led).count(), 1);
}

#[test]
fn progress_counts_the_files_that_run_failures_too() {
    let (project, calls) = (abc(), Arc::new(Mutex::new(Vec::new())));
    ran(&project, &tracker(&project), &["a"]);
    project.write("b", "bad");
    let seen = calls.clone();
    let tracker = tracker(&project).jobs(1).on_progress(move |at| {
        seen.lock().unwrap().push([at.files_done(), at.files_total(), at.bytes_done()]);
    });
    ran(&project, &tracker, &ABC);
    assert_eq!(*calls.lock().unwrap(), [[0, 2, 0], [1, 2, 3], [2, 2, 8]]);
}

#[test]
fn a_listed_directory_is_one_file() {
    let project = Project::with(&[("a/deep/x", "1"), ("b/y", "2"), ("c", "3")]);
    let ran = |is_subset, names: &[&str]| {
        let files = names.iter().map(|name| project.path(name));
        let results = tracker(&project).subset(is_subset).run(files, |_| io::Result::Ok(()));
        project.names(results.unwrap().report().changed())
    };
    assert_eq!(ran(false, &ABC), ABC);
    project.write("a/deep/x", "4");
    project.write("c", "5");
    assert_eq!(ran(true, &["b", "c"]), ["c"]);
    assert_eq!((ran(false, &ABC), ran(false, &ABC)), (vec!["a".into()], vec![]));
}

#[test]
fn a_copied_project_keeps_its_results() {
    let project = abc();
    ran(&project, &tracker(&project), &ABC);
    let copy = project.copy();
    let (ran, results) = run(&copy, &tracker(&copy), &ABC);
    assert_eq!(
        (ran.len(), copy.names(results.iter().map(|(file, _)| file))),
        (0, ABC.map(String::from).into())
    );
}

#[test]
fn results_of_another_type_or_style_are_a_miss() {
    let project = abc();
    ran(&project, &tracker(&project), &ABC);
    let cause = |tracker: PerFile| {
        let length = |file: &Path| read(file).map(|text| text.len());
        let results = tracker.run([project.path("a")], length).unwrap();
        let cause = results.report().cause(project.path("a"));
        assert_eq!(results.into_values().unwrap(), [3]);
        cause
    };
    assert_eq!(cause(tracker(&project)), Some(Cause::UnusableRecord(Miss::OtherType)));
    assert_eq!(cause(tracker(&project)), None);
    let restyled = tracker(&project).style(Style::Full);
    assert_eq!(cause(restyled), Some(Cause::UnusableRecord(Miss::OtherStyle)));
}

#[test]
fn using_the_store_inside_the_closure_is_an_error_and_no_hang() {
    let project = abc();
    let reenter = |_: &Path| project.store("each").read::<u32>();
    let results = tracker(&project).run(ABC.map(|name| project.path(name)), reenter).unwrap();
    let kinds: Vec<_> = results.failures().map(|(_, error)| error.kind()).collect();
    assert_eq!(kinds, [ErrorKind::Misuse; 3]);
}

#[test]
fn results_go_through_a_for_loop_by_reference_and_by_value() {
    let project = abc();
    project.write("b", "bad");
    let (_, results) = run(&project, &tracker(&project), &ABC);
    assert_eq!((results.len(), results.is_empty()), (3, false));
    let expected = [("a", Some("one")), ("b", None), ("c", Some("three"))]
        .map(|(name, text)| (project.path(name), text.map(String::from)));
    let borrowed = (&results).into_iter().map(|(file, text)| (file.into(), text.ok().cloned()));
    assert_eq!(Vec::from_iter(borrowed), expected);
    assert_eq!(Vec::from_iter(results.into_iter().map(|(file, text)| (file, text.ok()))), expected);
}

#[test]
fn a_key_is_the_same_by_value_and_by_reference() {
    let project = abc();
    let key = (String::from("lint"), 1);
    assert_eq!(ran(&project, &tracker(&project).key(&key), &ABC), ABC);
    assert!(ran(&project, &tracker(&project).key(key), &ABC).is_empty());
}

#[test]
fn a_file_that_cannot_be_read_costs_that_file_alone() {
    let project = abc();
    project.unprivileged(|| {
        ran(&project, &tracker(&project), &ABC);
        project.chmod("b", 0);
        project.write("c", "trois");
        for expected in [&["b", "c"][..], &["b"]] {
            let (ran, results) = run(&project, &tracker(&project), &ABC);
            assert_eq!(ran, expected);
            let failures = results.failures().map(|(file, error)| (file.to_owned(), error.kind()));
            assert!(failures.eq([(project.path("b"), io::ErrorKind::PermissionDenied)]));
        }
        project.chmod("b", 0o644);
        assert_eq!(ran(&project, &tracker(&project), &ABC), ["b"]);
        assert!(ran(&project, &tracker(&project), &ABC).is_empty());
    });
}

#[test]
fn a_result_that_does_not_decode_costs_that_file_alone() {
    let project = abc();
    let files = ABC.map(|name| project.path(name));
    let as_json = |file: &Path| match read(file)? {
        text if text == "two" => io::Result::Ok(serde_json::json!(2)),
        text => Ok(text.into()),
    };
    assert_eq!(tracker(&project).run(&files, as_json).unwrap().ran(), 3);
    let (ran, results) = run(&project, &tracker(&project), &ABC);
    assert_eq!(ran, ["b"]);
    assert_eq!(results.report().cause(&files[1]), Some(Cause::UnusableRecord(Miss::OtherType)));
    assert_eq!(results.into_values().unwrap(), ["one", "two", "three"]);
}

#[test]
fn a_check_does_not_pass_for_a_rewrite_nor_a_rewrite_for_a_check() {
    let project = abc();
    for rewrites in [false, true, false] {
        let tracker = tracker(&project).rewrites(rewrites);
        assert_eq!(ran(&project, &tracker, &ABC), ABC);
        assert!(ran(&project, &tracker, &ABC).is_empty());
    }
}

#[test]
fn two_names_of_one_file_are_never_rewritten_at_once() {
    let project = abc();
    project.link("symlink", "a");
    fs::hard_link(project.path("a"), project.path("twin")).unwrap();
    let append = |file: &Path| {
        let text = fs::read_to_string(file)?;
        fs::write(file, "")?;
        // A worker that is let in meanwhile reads the empty file.
        std::thread::sleep(std::time::Duration::from_millis(30));
        fs::write(file, text + "!")
    };
    let files = ["a", "symlink", "twin"].map(|name| project.path(name));
    let results = tracker(&project).rewrites(true).jobs(3).run(files, append).unwrap();
    assert_eq!((results.failed(), project.read("a")), (0, "one!!!".into()));
}
