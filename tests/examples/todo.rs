use crate::common::Project;
use crate::{expect, expect_error, run};

#[test]
fn it_replays_what_it_found_and_reads_only_what_changed() {
    let project = Project::with(&[
        ("a.rs", "let TODO = 1; \r\n// TODOS\nf(); /* TODO: one */\r\n"),
        ("dir/b.py", "# TODO two\n# FIXME three"),
        ("binary", "// TODO\n\0"),
        ("ignored", "// TODO"),
        (".gitignore", "ignored"),
    ]);
    let found = ["a.rs:3: TODO: one", "dir/b.py:1: TODO two"];
    for counts in ["4 read, 0 remembered, 0 removed\n", "0 read, 4 remembered, 0 removed\n"] {
        let outcome = run(&project, "todo .");
        assert_eq!(outcome.lines, found);
        assert_eq!((outcome.code, &outcome.stderr[..]), (0, counts));
    }
    project.write("a.rs", "// done");
    project.remove("binary");
    assert_eq!(run(&project, "todo .").stderr, "1 read, 2 remembered, 1 removed\n");
    expect(&project, "todo . --word FIXME", 0, &["dir/b.py:2: FIXME three"]);
}

#[test]
fn a_run_on_some_files_keeps_the_findings_of_the_rest() {
    let project = Project::with(&[("a", "# TODO a"), ("b", "# TODO b")]);
    run(&project, "todo .");
    project.write("a", "\n# TODO moved");
    expect(&project, "todo . a", 0, &["a:2: TODO moved"]);
    assert_eq!(run(&project, "todo .").stderr, "0 read, 2 remembered, 0 removed\n");
}

#[test]
fn a_missing_directory_or_file_is_named() {
    let project = Project::new();
    expect_error(&project, "todo absent", "absent");
    expect_error(&project, "todo . absent", "cannot read absent");
}

#[test]
fn it_reads_utf_16_and_every_line_ending() {
    let project = Project::with(&[("mac", "\r\r# TODO cr\r")]);
    let units = "\u{feff}\r\n# TODO é\r\n".encode_utf16();
    project.write("windows", Vec::from_iter(units.flat_map(u16::to_le_bytes)));
    expect(&project, "todo .", 0, &["mac:3: TODO cr", "windows:2: TODO é"]);
}
