//! `diff_inputs`, `diff_outputs` and `peek_inputs`.

use std::io;

use restamp::{CacheStore, Cause, ChangeReport, Style, diff_inputs, diff_outputs, peek_inputs};

use crate::common::{ALL_STYLES, Project, fail, later};

#[test]
fn each_set_holds_what_its_name_says() {
    let project = Project::with(&[("same", "1"), ("edited", "1"), ("hello", "1")]);
    project.diff(Style::Hash, &["same", "edited", "hello"]);
    project.write("edited", "2");
    project.rename("hello", "bye");
    let report = project.diff(Style::Hash, &["same", "edited", "bye"]);

    assert_eq!(project.names(report.checked()), ["bye", "edited", "same"]);
    assert_eq!(project.names(report.modified()), ["bye", "edited", "hello"]);
    assert_eq!(project.names(report.changed()), ["bye", "edited"]);
    assert_eq!(project.names(report.unmodified()), ["same"]);
    assert_eq!(project.names(report.added()), ["bye"]);
    assert_eq!(project.names(report.removed()), ["hello"]);
    let causes =
        ["bye", "edited", "hello", "same", "x"].map(|name| report.cause(project.path(name)));
    assert_eq!(causes, [Some(Cause::New), Some(Cause::Content), Some(Cause::Gone), None, None]);
}

#[test]
fn added_and_removed_follow_the_list_and_not_the_disk() {
    let project = Project::with(&[("present", "")]);
    project.diff(Style::Hash, &["present"]);
    let report = project.diff(Style::Hash, &["absent"]);
    assert_eq!(project.names(report.added()), ["absent"]);
    assert_eq!(project.names(report.removed()), ["present"]);
    assert_eq!(project.names(project.diff(Style::Hash, &[]).removed()), ["absent"]);
    assert!(!project.diff(Style::Hash, &[]).has_changes());
}

#[test]
fn among_thousands_of_files_exactly_the_changed_ones_are_reported() {
    let project = Project::new();
    let names: Vec<_> = (0..2000).map(|n| format!("{:02}/{n:04}", n / 70)).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    names.iter().for_each(|name| drop(project.write(name, "1")));
    project.diff(Style::Hash, &names[1..]);
    let edited = [255, 256, 257, 1024, 1998].map(|index| names[index]);
    edited.iter().for_each(|name| drop(project.write(name, "2")));
    let report = project.diff(Style::Hash, &names[..1999]);
    assert_eq!(project.names(report.modified()), [&names[..1], &edited, &names[1999..]].concat());
}

#[test]
fn diff_inputs_stamps_before_the_work_and_diff_outputs_after_it() {
    let project = Project::with(&[("a", "1")]);
    let files = [project.path("a")];
    let rewrite = |content| {
        let project = &project;
        move |report: &ChangeReport| {
            project.write("a", content);
            io::Result::Ok(report.has_changes())
        }
    };
    let inputs = || diff_inputs(&project.store("in"), Style::Hash, &files, rewrite("2")).unwrap();
    assert_eq!([inputs(), inputs()], [true, true]);
    let outputs =
        |content| diff_outputs(&project.store("out"), Style::Hash, &files, rewrite(content));
    assert_eq!(["3", "4", "5"].map(|content| outputs(content).unwrap()), [true, false, false]);
    project.write("a", "outside");
    assert!(outputs("6").unwrap());
}

#[test]
fn diff_outputs_deletes_nothing() {
    let project = Project::with(&[("a", "1"), ("b", "1")]);
    for name in ["a", "b"] {
        let files = [project.path(name)];
        diff_outputs(&project.store("s"), Style::Hash, files, |_| io::Result::Ok(())).unwrap();
    }
    project.store("s").clear().unwrap();
    assert!(project.exists("a") && project.exists("b"));
}

#[test]
fn a_report_tells_of_no_record_an_unfinished_run_and_an_edit_during_one() {
    let project = Project::with(&[("a", "1")]);
    let (store, files) = (project.store("diff"), [project.path("a")]);
    let cause = || project.diff(Style::Hash, &["a"]).cause(&files[0]);
    assert_eq!(cause(), Some(Cause::NoEarlierRun));

    project.write("a", "2");
    assert!(diff_inputs(&store, Style::Hash, &files, |_| fail::<()>()).is_err());
    project.write("a", "1");
    assert_eq!(cause(), Some(Cause::Unfinished));

    project.write("a", "3");
    diff_inputs(&store, Style::Hash, &files, |_| io::Result::Ok(project.write("a", "44"))).unwrap();
    project.write("a", "3");
    assert_eq!([cause(), cause()], [Some(Cause::EditedDuringRun), None]);
}

#[test]
fn a_run_with_nothing_new_writes_nothing() {
    for style in ALL_STYLES {
        let project = Project::with(&[("a", "1"), ("dir/b", "1")]);
        let diff = || later().apply(|| project.diff(style, &["a", "dir", "absent"]));
        diff();
        let before = project.disk_state(".");
        assert!(!diff().has_changes());
        assert_eq!(project.disk_state("."), before, "{style:?}");
    }
}

#[test]
fn a_peek_gives_the_next_report_and_leaves_the_disk_alone() {
    let project = Project::with(&[("a", "1"), ("b", "1")]);
    for names in [["a", "b"], ["a", "c"]] {
        let before = project.disk_state(".");
        let files = names.map(|name| project.path(name));
        let peeked = peek_inputs(&project.store("diff"), Style::Hash, files).unwrap();
        assert_eq!(project.disk_state("."), before);
        assert_eq!(peeked.changed().len(), 2);
        assert_eq!(peeked.to_string(), project.diff(Style::Hash, &names).to_string());
        project.write("a", "2");
    }
}

#[test]
fn a_lone_store_tracks_files_and_is_not_among_them() {
    let project = Project::with(&[("a", "1")]);
    let store = CacheStore::new(project.path("stamps")).unwrap();
    let has_changes = || {
        let work = |report: &ChangeReport| io::Result::Ok(report.has_changes());
        diff_inputs(&store, Style::Full, [project.root()], work).unwrap()
    };
    assert_eq!([has_changes(), has_changes()], [true, false]);
    project.write("a", "2");
    assert!(has_changes());
}

#[test]
fn a_list_of_several_megabytes_is_kept_whole() {
    let project = Project::new();
    let names: Vec<_> = (0..24_000).map(|n| format!("{n:0200}")).collect();
    let changed = || {
        // With no size hint, so that the list has to grow.
        let files = names.iter().map(|name| project.path(name)).filter(|_| true);
        diff_inputs(&project.store("long"), Style::Hash, files, |report| {
            io::Result::Ok(project.names(report.changed()))
        })
    };
    assert!(changed().unwrap() == names);
    project.write(&names[23_456], "");
    assert_eq!(changed().unwrap(), [names[23_456].clone()]);
}
