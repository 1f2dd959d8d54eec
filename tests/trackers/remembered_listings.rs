//! `Files::remember` saves listing, and never changes the result.

use std::time::UNIX_EPOCH;

use restamp::{Files, Hooks};

use crate::common::{Project, later};
use crate::paths_of_step;

/// Directory times lie in the past, so that a change moves them however coarse the clock is.
fn tree() -> Project {
    let project = Project::with(&[("t/a/deep/1", ""), ("t/b/2", ""), ("t/.gitignore", "")]);
    project.link("t/link", "../target");
    for dir in ["t", "t/a", "t/a/deep", "t/b"] {
        project.set_mtime(dir, UNIX_EPOCH);
    }
    project
}

fn plain(project: &Project) -> Files {
    Files::new(project.path("t")).gitignore(true)
}

fn remembering(project: &Project) -> Files {
    plain(project).remember(&project.store("listings"))
}

#[test]
fn only_a_changed_directory_is_listed_again_and_no_change_writes_nothing() {
    let project = tree();
    let find = || remembering(&project).find().unwrap();
    let listed = || project.names(paths_of_step("list", later(), find));
    listed();
    let before = project.disk_state(".");
    assert_eq!(listed(), [""; 0]);
    assert_eq!(project.disk_state("."), before);
    project.write("t/a/deep/new", "");
    assert_eq!(listed(), ["t/a/deep"]);
    assert_eq!(listed(), [""; 0]);
}

#[test]
fn no_change_to_the_tree_is_missed() {
    let acts: [fn(&Project); 7] = [
        |project| drop(project.write("t/a/deep/new", "")),
        |project| project.remove("t/a/deep"),
        |project| project.rename("t/b/2", "t/a/2"),
        |project| drop(project.write("t/.gitignore", "deep")),
        |project| drop(project.write("target", "")),
        |project| {
            project.remove("t/b/2");
            project.write("t/b/2/inside", "");
        },
        |project| {
            project.rename("t/a", "spare");
            project.rename("t/b", "t/a");
            project.rename("spare", "t/b");
        },
    ];
    let coarse = Hooks { coarse_times: true, ..Hooks::default() };
    for hooks in [later(), coarse, Hooks { no_ctime: true, ..later() }] {
        for act in acts {
            let project = tree();
            let find = || hooks.clone().apply(|| remembering(&project).find().unwrap());
            let before = find();
            act(&project);
            assert_ne!(find(), before);
            assert_eq!(find(), plain(&project).find().unwrap());
        }
    }
}

#[test]
fn a_file_made_in_the_tick_of_the_last_walk_is_found() {
    let project = tree();
    Hooks { coarse_times: true, ..Hooks::default() }.apply(|| {
        for count in 1..=5 {
            project.write(format!("t/b/new{count}"), "");
            assert_eq!(remembering(&project).include("b/new*").find().unwrap().len(), count);
        }
    });
}

#[test]
fn other_globs_or_another_start_get_their_own_result() {
    let project = tree();
    let (top, inner) = (plain(&project), Files::new(project.path("t/a")));
    for finder in [top.clone().include("b"), top.clone(), inner, top.exclude("b")] {
        let found = later().apply(|| finder.clone().remember(&project.store("s")).find());
        assert_eq!(found.unwrap(), finder.find().unwrap());
    }
}
