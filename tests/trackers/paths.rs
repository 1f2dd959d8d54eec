//! Which spellings are one file, and how paths come back.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

use restamp::{
    CacheDir, CacheStore, ChangeReport, Paths, PerFile, Style, diff_inputs, diff_outputs,
};

use crate::common::{Project, name_of_bytes};

fn diff(store: &CacheStore, files: &[PathBuf]) -> ChangeReport {
    diff_inputs(store, Style::Hash, files, |report| io::Result::Ok(report.clone())).unwrap()
}

/// Not `Path`s, which compare equal across spellings.
fn spelled(paths: Paths<'_>) -> Vec<OsString> {
    paths.iter().map(|path| path.as_os_str().to_owned()).collect()
}

/// The way from the working directory, which tests must not change, to `path`.
fn relative(path: &Path) -> PathBuf {
    let here = std::env::current_dir().unwrap();
    here.iter().skip(1).map(|_| OsStr::new("..")).chain(path.iter().skip(1)).collect()
}

#[test]
fn every_spelling_is_one_file_and_comes_back_as_given() {
    let project = Project::with(&[("dir/a", "1")]);
    let store = project.store("s");
    let mut spellings =
        ["dir/a", "./dir/a", "dir//a", "dir/./a", "dir/../dir/a", "../project/dir/a"]
            .map(|name| project.path(name))
            .to_vec();
    spellings.push(relative(&spellings[0]));
    assert_eq!(diff(&store, &spellings).checked().len(), 1);
    for spelling in &spellings {
        let report = diff(&store, std::slice::from_ref(spelling));
        assert_eq!(spelled(report.unmodified()), [spelling.as_os_str()]);
        assert!(!report.has_changes());
        assert!(spellings.iter().all(|other| report.checked().contains(other)));
    }
}

#[test]
fn a_relative_path_is_under_the_working_directory_and_not_the_root() {
    let project = Project::with(&[("Cargo.toml", "1")]);
    let (store, files) = (project.store("s"), [PathBuf::from("Cargo.toml")]);
    diff(&store, &files);
    project.write("Cargo.toml", "2");
    let report = diff(&store, &files);
    assert!(!report.has_changes() && !report.checked().contains(project.path("Cargo.toml")));
}

#[test]
fn two_dots_past_a_symlink_are_not_mistaken_for_the_file_that_they_seem_to_name() {
    let project = Project::with(&[("a", "1"), ("deep/a", "1"), ("deep/er/b", "")]);
    project.link("link", "deep/er");
    assert_eq!(project.diff(Style::Hash, &["a", "link/../a"]).checked().len(), 2);
    project.write("deep/a", "2");
    let report = project.diff(Style::Hash, &["a", "link/../a"]);
    assert_eq!(project.names(report.modified()), ["link/../a"]);
}

#[test]
fn the_root_is_known_as_given_and_as_resolved() {
    let project = Project::with(&[("a", "1")]);
    let alias = project.outside("alias");
    project.link(&alias, project.root());
    let store = CacheDir::new(&alias, ".cache").unwrap().store("s");
    assert_eq!(diff(&store, &[alias.join("a"), project.path("a")]).checked().len(), 1);
    assert!(!diff(&project.store("s"), &[project.path("a")]).has_changes());
}

#[test]
fn a_sibling_whose_name_starts_as_the_roots_is_outside_it() {
    let project = Project::with(&[("s/a", "1")]);
    let files = [project.write(project.outside("projects/a"), "1"), project.path("s/a")];
    assert_eq!(diff(&project.store("s"), &files).checked().len(), 2);
}

#[test]
fn in_a_copy_nothing_changed_and_no_path_points_at_the_original() {
    let project = Project::with(&[("a", "1"), ("dir/b", "1"), ("c", "1")]);
    project.diff(Style::Full, &["a", "dir", "c"]);
    let copy = project.copy();
    let report = copy.diff(Style::Full, &["a", "dir"]);
    assert_eq!(spelled(report.modified()), [copy.path("c")]);
}

#[test]
fn a_removed_file_keeps_its_spelling_while_that_names_it() {
    let project = Project::with(&[("a", "1")]);
    let files = [relative(&project.path("a")), project.outside("other")];
    diff(&project.store("s"), &files);
    let copy = project.copy();
    assert_eq!(spelled(diff(&project.store("s"), &[]).removed()), [&*files[1], &*files[0]]);
    assert_eq!(spelled(diff(&copy.store("s"), &[]).removed()), [&*files[1], &*copy.path("a")]);
}

#[test]
fn names_that_differ_only_in_bytes_that_are_not_unicode_are_two_files() {
    let project = Project::new();
    let files = [b"a\xfe", b"a\xff"].map(|name| project.write(name_of_bytes(name), "1"));
    diff(&project.store("s"), &files);
    assert_eq!(spelled(diff(&project.store("s"), &files[..1]).removed()), [&*files[1]]);
}

#[test]
fn a_root_that_is_no_directory_is_an_error_that_names_it() {
    let project = Project::with(&[("plain", "")]);
    for root in [project.path("absent"), project.path("plain")] {
        assert_eq!(CacheDir::new(&root, ".cache").unwrap_err().path(), Some(&*root));
    }
}

#[test]
fn a_path_through_a_symlink_to_the_root_is_the_file_in_the_root() {
    let project = Project::with(&[("a", "1"), ("dir/b", "1")]);
    let store = project.store("s");
    let files = ["a", "dir/b"].map(|name| project.outside("alias").join(name));
    diff(&store, &files);
    project.link(project.outside("alias"), project.root());
    assert!(diff(&store, &files).removed().is_empty(), "a listed file is not removed");
    assert!(!diff(&store, &["a", "dir/b"].map(|name| project.path(name))).has_changes());
    let report = diff(&store, &files);
    assert_eq!(spelled(report.unmodified()), files.clone().map(PathBuf::into_os_string));
    assert!(files.iter().all(|file| report.checked().contains(file)));
}

#[test]
fn nothing_is_remembered_of_work_during_which_the_root_was_switched() {
    type Run = fn(&CacheStore, &Path, &(dyn Fn() -> io::Result<()> + Sync));
    let trackers: [Run; 4] = [
        |store, file, work| {
            let work = |report: &ChangeReport| if report.has_changes() { work() } else { Ok(()) };
            diff_inputs(store, Style::Hash, [file], work).unwrap()
        },
        |store, file, work| {
            let work = |report: &ChangeReport| if report.has_changes() { work() } else { Ok(()) };
            diff_outputs(store, Style::Hash, [file], work).unwrap()
        },
        |store, file, work| {
            let function = restamp::FileFunction::new(store);
            function.run([file], |_, _| work().map(|()| Vec::new())).unwrap();
        },
        |store, file, work| drop(PerFile::new(store).run([file], |_| work()).unwrap()),
    ];
    for (run, root) in trackers.into_iter().flat_map(|run| [(run, "current"), (run, "v1")]) {
        let project = Project::with(&[("v1/a", "one"), ("v2/a", "two")]);
        project.link("current", "v1");
        let cache = CacheDir::new(project.path(root), project.path("cache")).unwrap();
        for target in ["v2", "v1"] {
            project.link("current", "v1");
            run(&cache.store("s"), &project.path("current/a"), &|| {
                project.link("current", target);
                std::fs::write(project.path("result"), project.read("current/a"))
            });
        }
        assert_eq!(project.read("result"), "one");
    }
}
