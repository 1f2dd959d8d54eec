use std::time::UNIX_EPOCH;

use crate::common::Project;
use crate::{expect, expect_error, run};

#[test]
fn it_lists_everything_then_nothing_then_what_changed() {
    let project = Project::with(&[("a", "1"), ("dir/b", "1"), ("dir/c", "1"), (".git/HEAD", "")]);
    let first = ["a: no earlier run", "dir/b: no earlier run", "dir/c: no earlier run"];
    expect(&project, "changes .", 0, &first);
    expect(&project, "changes .", 0, &[]);

    project.write("dir/b", "2");
    expect(&project, "changes .", 0, &["dir/b: content changed"]);
    project.rename("a", "z");
    project.chmod("dir/c", 0o755);
    expect(&project, "changes .", 0, &["a: gone", "dir/c: mode changed", "z: new"]);
    assert_eq!(run(&project, "changes .").stderr, "3 checked, 0 modified\n");
    expect(&project.copy(), "changes .", 0, &[]);
}

#[test]
fn the_exit_code_tells_of_changes_when_asked_to() {
    let project = Project::with(&[("a", "1")]);
    expect(&project, "changes . --exit-code", 1, &["a: no earlier run"]);
    expect(&project, "changes . --exit-code", 0, &[]);
}

#[test]
fn the_style_decides_whether_a_touch_counts() {
    let seen = &["a: time changed"][..];
    let styles = [
        ("exists", &[][..]),
        ("hash", &[]),
        ("sha1", &[]),
        ("last-modified", seen),
        ("full", seen),
    ];
    for (style, lines) in styles {
        let (project, command) =
            (Project::with(&[("a", "1")]), format!("changes . --style {style}"));
        run(&project, &command);
        project.set_mtime("a", UNIX_EPOCH);
        expect(&project, &command, 0, lines);
    }
}

#[test]
fn globs_and_gitignore_narrow_the_files() {
    let project = Project::with(&[("a.c", ""), ("b.h", ""), ("c.md", ""), ("made/d.c", "")]);
    project.write(".gitignore", "made/\n");
    let command = "changes . --glob **/*.c --glob *.h --gitignore";
    expect(&project, command, 0, &["a.c: no earlier run", "b.h: no earlier run"]);
}

#[test]
fn a_given_cache_is_under_the_working_directory_and_the_tree_is_left_alone() {
    let project = Project::with(&[("src/a", "1")]);
    let before = project.disk_state("src");
    expect(&project, "changes src --cache target/changes", 0, &["src/a: no earlier run"]);
    expect(&project, "changes src --cache target/changes", 0, &[]);
    assert!(project.exists("target/changes/CACHEDIR.TAG"));
    assert_eq!(project.disk_state("src"), before);
}

#[cfg(unix)]
#[test]
fn changes_that_could_not_be_printed_are_reported_again() {
    let project = Project::with(&[("a", "1")]);
    // Unlike a closed pipe, this fails whatever other children have inherited.
    let (socket, _peer) = std::os::unix::net::UnixStream::pair().unwrap();
    socket.shutdown(std::net::Shutdown::Write).unwrap();
    let closed = std::os::fd::OwnedFd::from(socket);
    let output = project.example("changes").arg(".").stdout(closed).output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(2), &b""[..]));
    expect(&project, "changes .", 0, &["a: no earlier run"]);
}

#[test]
fn bad_arguments_are_named() {
    let project = Project::with(&[("plain", "")]);
    expect_error(&project, "changes nowhere", "nowhere");
    expect_error(&project, "changes plain", "plain");
    expect_error(&project, "changes . --cache plain", "plain");
    expect_error(&project, "changes . --glob a[", "a[");
    assert!(!project.exists("nowhere") && !project.exists(".cache"));
}
