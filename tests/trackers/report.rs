//! `ChangeReport` as a value.

use std::path::Path;

use restamp::{Cause, ChangeReport, Paths, Style, peek_inputs};

use crate::common::Project;

fn names(paths: Paths<'_>) -> Vec<&str> {
    assert_eq!((paths.iter().count(), paths.iter().len()), (paths.len(), paths.len()));
    assert_eq!(paths.is_empty(), paths.iter().next().is_none());
    assert!(paths.iter().all(|path| paths.contains(path)));
    paths.iter().map(|path| path.to_str().unwrap()).collect()
}

fn mixed() -> ChangeReport {
    ChangeReport::from_unmodified(["same"])
        .merge(&ChangeReport::from_modified(["edited"]))
        .merge(&ChangeReport::from_added(["added"]))
        .merge(&ChangeReport::from_removed(["removed"]))
}

#[test]
fn a_view_is_sorted_as_bytes_and_has_no_file_twice() {
    let report = ChangeReport::from_added(["b", "a/b", "a.c", "./b", "B", "a0"]);
    assert_eq!(names(report.added()), ["B", "a.c", "a/b", "a0", "b"]);
    assert!(!report.added().contains("a") && !report.unmodified().contains("b"));
}

#[test]
fn the_default_report_is_empty() {
    let report = ChangeReport::default();
    assert!(names(report.checked()).is_empty() && !report.has_changes());
    assert_eq!(names(report.merge(&mixed()).modified()), ["added", "edited", "removed"]);
}

#[test]
fn a_removal_alone_is_a_change_with_nothing_to_work_on() {
    let report = ChangeReport::from_removed(["a"]);
    assert!(report.has_changes() && report.changed().is_empty());
}

#[test]
fn marking_all_modified_keeps_the_other_sets_and_the_known_causes() {
    let report = mixed().mark_all_modified();
    assert_eq!(names(report.changed()), ["added", "edited", "same"]);
    assert_eq!(names(report.modified()), ["added", "edited", "removed", "same"]);
    assert_eq!([names(report.added()), names(report.removed())], [["added"], ["removed"]]);
    assert!(names(report.unmodified()).is_empty());
    assert_eq!(report.cause("same"), Some(Cause::Forced));
    assert_eq!(report.cause("edited"), Some(Cause::Content));
}

#[test]
fn in_a_merge_modified_wins_from_either_side() {
    let (quiet, edited) =
        (ChangeReport::from_unmodified(["a", "b"]), ChangeReport::from_modified(["./b", "c"]));
    for merged in [quiet.merge(&edited), edited.merge(&quiet)] {
        assert_eq!(names(merged.unmodified()), ["a"]);
        assert_eq!((merged.checked().len(), merged.changed().len()), (3, 2));
    }
}

#[test]
fn reports_under_different_roots_merge_by_the_files_they_name() {
    let (one, other) = (Project::with(&[("a", ""), ("b", "")]), Project::with(&[("a", "")]));
    one.diff(Style::Hash, &["a", "b"]);
    let files = [other.path("a"), one.path("b")];
    let theirs = peek_inputs(&other.store("s"), Style::Hash, &files).unwrap();
    let merged = one.diff(Style::Hash, &["a", "b"]).merge(&theirs);
    assert_eq!(one.names(merged.unmodified()), ["a"]);
    assert_eq!(Vec::from_iter(merged.changed()), files.each_ref().map(Path::new));
}

#[test]
fn display_gives_the_counts_and_the_causes() {
    assert_eq!(ChangeReport::from_unmodified(["a"]).to_string(), "1 checked: no changes");
    let expected = "3 checked: 1 added, 1 edited, 1 removed\n  \
                    added: new\n  edited: content changed\n  removed: gone";
    assert_eq!(mixed().to_string(), expected);
}

#[test]
fn display_stays_short_with_80_000_files() {
    let text = ChangeReport::from_added((0..80_000).map(|n| format!("{n:05}"))).to_string();
    let lines: Vec<_> = text.lines().collect();
    assert_eq!(lines[..2], ["80000 checked: 80000 added, 0 edited, 0 removed", "  00000: new"]);
    assert_eq!(lines[10..], ["  00009: new", "  and 79990 more"]);
}
