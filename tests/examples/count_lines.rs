use crate::common::Project;
use crate::{expect, expect_error};

const COUNT: &str = "count_lines docs out";

fn counted_project() -> Project {
    let project =
        Project::with(&[("docs/a.md", "1\n2\n"), ("docs/sub/b.md", "1"), ("docs/c.txt", "1\n")]);
    expect(&project, COUNT, 0, &["a.md: 2", "sub/b.md: 1", "counted 2 of 2"]);
    project
}

#[test]
fn it_redoes_only_what_changed() {
    let project = counted_project();
    expect(&project, COUNT, 0, &["counted 0 of 2"]);
    project.write("docs/a.md", "1\n2\n3\n");
    expect(&project, COUNT, 0, &["a.md: 3", "counted 1 of 2"]);
    assert_eq!([project.read("out/a.lines"), project.read("out/sub/b.lines")], ["3\n", "1\n"]);
}

#[test]
fn a_lost_or_edited_count_is_written_again() {
    let project = counted_project();
    project.remove("out/sub");
    expect(&project, COUNT, 0, &["sub/b.md: 1", "counted 1 of 2"]);
    project.write("out/a.lines", "9\n");
    expect(&project, COUNT, 0, &["a.md: 2", "counted 1 of 2"]);
}

#[test]
fn the_count_of_a_removed_source_is_deleted() {
    let project = counted_project();
    project.rename("docs/a.md", "docs/z.md");
    expect(&project, COUNT, 0, &["z.md: 2", "counted 1 of 2"]);
    assert!(!project.exists("out/a.lines") && project.exists("out/sub/b.lines"));
}

#[test]
fn a_count_that_a_failed_run_wrote_goes_with_its_source() {
    let project = counted_project();
    project.write("docs/new.md", "1\n");
    project.write("docs/wide.md", b"\xff\xfe1\0");
    expect_error(&project, COUNT, "docs/wide.md: it is UTF-16");
    assert!(project.exists("out/new.lines"));

    project.remove("docs/new.md");
    project.remove("docs/wide.md");
    expect(&project, COUNT, 0, &["counted 0 of 2"]);
    assert!(!project.exists("out/new.lines"));
}

#[test]
fn cleaning_deletes_the_counts_and_nothing_else() {
    let project = counted_project();
    project.write("out/mine.lines", "");
    expect(&project, "count_lines docs out --clean", 0, &["deleted 2"]);
    assert!(!project.exists("out/a.lines") && project.exists("out/mine.lines"));
    expect(&project, COUNT, 0, &["a.md: 2", "sub/b.md: 1", "counted 2 of 2"]);
}

#[test]
fn line_endings_and_encodings_do_not_change_a_count() {
    let project = Project::new();
    for text in [&b"a\r\nb\r\n"[..], b"a\rb\r", b"\xef\xbb\xbfa\nb", b"caf\xe9\nb\n"] {
        project.write("docs/a.md", text);
        expect(&project, COUNT, 0, &["a.md: 2", "counted 1 of 1"]);
    }
}

#[test]
fn missing_sources_are_an_error_that_makes_nothing() {
    let project = Project::new();
    expect_error(&project, COUNT, "docs");
    assert!(!project.exists("out"));
}
