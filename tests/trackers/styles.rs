//! What each style takes for a change, of files both young and old.

use std::time::{Duration, UNIX_EPOCH};

use restamp::{Cause, Cause::*, FileInfo, Hooks, Miss, Style};

use crate::common::{ALL_STYLES, Project, later};
use crate::paths_of_step;

/// `causes` are in the order `Exists`, `LastModified`, `Hash`, `Full`, `Sha1`.
#[track_caller]
fn check(listed: &str, act: impl Fn(&Project), causes: [Option<Cause>; 5]) {
    for (style, cause) in ALL_STYLES.into_iter().zip(causes) {
        for hooks in [Hooks::default(), later()] {
            let names = ["bystander", "file", "twin", "dir/deep/file"];
            let project = Project::with(&names.map(|name| (name, "same")));
            for name in names {
                project.set_mtime(name, UNIX_EPOCH + Duration::from_secs(1000));
            }
            project.link("link", "file");
            project.link("dir/link", "../away");
            project.write("away/file", "");
            let diff = || hooks.clone().apply(|| project.diff(style, &[listed, "bystander"]));
            let info = || FileInfo::new(project.path(listed), style).unwrap();
            diff();
            let before = info();

            act(&project);
            let report = diff();
            assert_eq!(report.cause(project.path(listed)), cause, "{style:?}");
            assert_eq!(report.modified().len(), usize::from(cause.is_some()), "{style:?}");
            assert!(report.added().is_empty() && report.removed().is_empty());
            assert!(!diff().has_changes(), "{style:?} reports it twice");
            assert_eq!(info() != before, cause.is_some(), "{style:?} as a FileInfo");
        }
    }
}

const fn all_but_exists(cause: Cause) -> [Option<Cause>; 5] {
    [None, Some(cause), Some(cause), Some(cause), Some(cause)]
}

const fn by_time(cause: Cause) -> [Option<Cause>; 5] {
    [None, Some(cause), None, Some(cause), None]
}

#[test]
fn appearing_and_vanishing_count_in_every_style() {
    check("absent", |_| (), [None; 5]);
    check("absent", |project| drop(project.write("absent", "")), [Some(New); 5]);
    check("file", |project| project.remove("file"), [Some(Gone); 5]);
    check("dir", |project| project.remove("dir"), [Some(Gone); 5]);
}

#[test]
fn a_path_through_a_plain_file_is_missing() {
    check("file/below", |project| project.remove("file"), [None; 5]);
}

#[test]
fn other_content_counts_for_a_file_a_symlink_and_a_directory() {
    for (listed, written) in [("file", "file"), ("link", "file"), ("dir", "dir/deep/file")] {
        check(listed, |project| drop(project.write(written, "longer")), all_but_exists(Content));
    }
}

#[test]
fn a_touch_counts_only_by_time_even_to_an_older_one() {
    check("file", |project| project.set_mtime("file", UNIX_EPOCH), by_time(Time));
    check("file", |project| drop(project.write("file", "same")), by_time(Time));
    check("dir", |project| project.set_mtime("dir/deep/file", UNIX_EPOCH), by_time(Time));
}

#[test]
fn of_the_mode_only_the_executable_bit_counts() {
    check("file", |project| project.chmod("file", 0o755), all_but_exists(Mode));
    check("dir", |project| project.chmod("dir/deep/file", 0o755), all_but_exists(Mode));
    check("file", |project| project.chmod("file", 0o600), [None; 5]);
}

#[test]
fn another_kind_counts() {
    let to_directory = |project: &Project| {
        project.remove("file");
        project.mkdir("file");
    };
    check("file", to_directory, all_but_exists(Kind));
}

#[test]
fn a_symlink_to_an_equal_file_counts_only_by_time() {
    check("link", |project| project.link("link", "twin"), by_time(Link));
}

#[test]
fn the_names_below_a_directory_count() {
    let acts: [fn(&Project); 4] = [
        |project| drop(project.write("dir/deep/new", "")),
        |project| project.mkdir("dir/deep/empty"),
        |project| project.rename("dir/deep/file", "dir/deep/renamed"),
        |project| project.remove("dir/deep/file"),
    ];
    acts.into_iter().for_each(|act| check("dir", act, all_but_exists(Content)));
}

#[test]
fn below_a_directory_a_symlink_to_a_directory_counts_by_its_name_alone() {
    check("dir", |project| drop(project.write("away/file", "other")), [None; 5]);
    check("dir", |project| project.link("dir/link", "deep"), all_but_exists(Link));
}

#[test]
fn a_listed_directory_leaves_out_restamps_files_and_only_those() {
    let project = Project::with(&[("file", "")]);
    project.diff(Style::Full, &["."]);
    project.store("other").write(&1).unwrap();
    assert!(!project.diff(Style::Full, &["."]).has_changes());
    project.write(".cache/mine", "");
    assert!(project.diff(Style::Full, &["."]).has_changes());
}

#[test]
fn a_touch_costs_one_hash_and_no_change_costs_none() {
    let project = Project::with(&[("a", "1"), ("b", "1")]);
    let hashed =
        || project.names(paths_of_step("hash", later(), || project.diff(Style::Hash, &["a", "b"])));
    assert_eq!(hashed(), ["a", "b"]);
    project.set_mtime("b", UNIX_EPOCH);
    assert_eq!(hashed(), ["b"]);
    assert!(hashed().is_empty());
}

#[test]
fn another_style_makes_every_file_modified() {
    let project = Project::with(&[("a", "1")]);
    project.diff(Style::Hash, &["a", "b"]);
    let report = project.diff(Style::Sha1, &["a"]);
    assert_eq!(report.cause(project.path("a")), Some(UnusableRecord(Miss::OtherStyle)));
    assert_eq!(project.names(report.removed()), ["b"]);
}
