use std::fs;

use crate::common::{Project, inode_of, name_of_bytes};
use crate::{expect, expect_error, run};

#[path = "../../examples/format/replace.rs"]
mod replace;

const FORMAT: &str = "format format";
const CHECK: &str = "format check";

fn untidy_project() -> Project {
    Project::with(&[("bad", "a \n"), ("good", "\ta\n")])
}

#[test]
fn neither_command_examines_a_file_after_format() {
    let project = untidy_project();
    expect(&project, FORMAT, 0, &["bad: formatted", "examined 2 of 2, 0 unformatted"]);
    assert_eq!(project.read("bad"), "a\n");
    expect(&project, CHECK, 0, &["examined 0 of 2, 0 unformatted"]);
    expect(&project, FORMAT, 0, &["examined 0 of 2, 0 unformatted"]);
    project.write("good", "b");
    expect(&project, FORMAT, 0, &["good: formatted", "examined 1 of 2, 0 unformatted"]);
}

#[test]
fn a_failed_file_fails_until_it_is_mended_or_removed() {
    let project = untidy_project();
    expect(&project, CHECK, 1, &["bad: not formatted", "examined 2 of 2, 1 unformatted"]);
    expect(&project, CHECK, 1, &["bad: not formatted", "examined 1 of 2, 1 unformatted"]);
    assert_eq!(project.read("bad"), "a \n");

    let other = project.copy();
    other.remove("bad");
    expect(&other, CHECK, 0, &["examined 0 of 1, 0 unformatted"]);
    project.write("bad", "a\n");
    expect(&project, CHECK, 0, &["examined 1 of 2, 0 unformatted"]);
    expect(&project, CHECK, 0, &["examined 0 of 2, 0 unformatted"]);
}

#[test]
fn format_mends_what_check_failed_even_in_a_copy_under_another_spelling() {
    let project = untidy_project();
    assert_eq!(run(&project, CHECK).code, 1);
    let copy = project.copy();
    let lines = ["../project/bad: formatted", "examined 1 of 2, 0 unformatted"];
    expect(&copy, "format format ../project", 0, &lines);
    assert_eq!([project.read("bad"), copy.read("bad")], ["a \n", "a\n"]);
}

#[test]
fn a_failure_is_remembered_under_a_name_that_is_not_unicode() {
    let project = Project::new();
    project.write(name_of_bytes(b"caf\xe9"), "a ");
    assert_eq!([CHECK, CHECK, FORMAT, CHECK].map(|line| run(&project, line).code), [1, 1, 0, 0]);
}

#[test]
fn a_config_change_redoes_everything() {
    let project = untidy_project();
    run(&project, FORMAT);
    project.write("format.toml", "[rules]\nindent = 'spaces'\ntab_width = 2\n");
    expect(&project, FORMAT, 0, &["good: formatted", "examined 3 of 3, 0 unformatted"]);
    assert_eq!(project.read("good"), "  a\n");
}

#[test]
fn each_rule_does_as_it_says() {
    for (rules, before, after) in [
        ("", "a \t\n\n \nb", "a\n\n\nb\n"),
        ("", "a\n  ", "a\n"),
        ("", "", ""),
        ("trim_trailing_blanks = false", "a \nb ", "a \nb \n"),
        ("final_newline = false", "a \nb ", "a\nb"),
        ("indent = 'spaces'", "\ta\tb\n  \t c\n", "    a\tb\n     c\n"),
        ("indent = 'tabs'", "         a    b\n", "\t\t a    b\n"),
    ] {
        let project = Project::with(&[("format.toml", &format!("[rules]\n{rules}\n"))]);
        project.write("file", before);
        assert_eq!(run(&project, FORMAT).code, 0);
        assert_eq!(project.read("file"), after, "{rules}");
    }
}

#[test]
fn line_endings_marks_encodings_and_modes_are_kept() {
    let cases: [(&str, &[u8], &[u8]); 6] = [
        ("crlf", b"a \r\nb", b"a\r\nb\r\n"),
        ("cr", b"a \rb", b"a\rb\r"),
        ("mixed", b"a \r\nb \n", b"a\r\nb\n"),
        ("mark", b"\xef\xbb\xbfa ", b"\xef\xbb\xbfa\n"),
        ("latin-1", b"caf\xe9\xa0 \n", b"caf\xe9\xa0\n"),
        ("shift-jis", b"\x93\xfa\x96\x7b\t\n", b"\x93\xfa\x96\x7b\n"),
    ];
    let project = Project::new();
    for (name, before, _) in cases {
        project.write(name, before);
        project.chmod(name, 0o751);
    }
    assert_eq!(run(&project, FORMAT).code, 0);
    for (name, _, after) in cases {
        assert_eq!(fs::read(project.path(name)).unwrap(), after, "{name}");
        assert_eq!(project.mode(name), 0o751);
    }
}

#[test]
fn what_is_not_plain_text_is_left_alone_and_named() {
    let project = Project::new();
    project.write("files/binary", b"a \n\0");
    project.write("files/wide", b"\xff\xfe\x20\x20");
    project.write(project.outside("target"), "a ");
    project.link("files/link", project.outside("target"));
    let before = project.disk_state("files");
    let lines = [
        "files/binary: left alone, since it is binary",
        "files/link: left alone, since it is a link",
        "files/wide: left alone, since it is UTF-16",
        "examined 3 of 3, 0 unformatted",
    ];
    expect(&project, FORMAT, 0, &lines);
    assert_eq!(project.disk_state("files"), before);
    assert_eq!(project.read(project.outside("target")), "a ");
}

#[test]
fn ignored_and_excluded_files_are_not_touched() {
    let project = Project::with(&[("a.c", "a"), ("made.c", "a"), ("old/b.c", "a"), ("c.md", "a")]);
    project.write(".gitignore", "made.c");
    project.write("format.toml", "\u{feff}include = ['**/*.c']\r\nexclude = ['old']");
    expect(&project, FORMAT, 0, &["a.c: formatted", "examined 1 of 1, 0 unformatted"]);
}

#[test]
fn a_bad_config_is_named_and_nothing_is_formatted() {
    let project = untidy_project();
    for (config, naming) in [
        (&b"[rules]\ntab_width = 0"[..], "tab_width"),
        (b"[rules]\nindnet = 'tabs'", "indnet"),
        (b"include = ['{']", "`{`"),
        (b"\xff\xfe#\0", "format.toml"),
    ] {
        project.write("format.toml", config);
        expect_error(&project, FORMAT, naming);
    }
    assert_eq!(project.read("bad"), "a \n");
}

#[test]
fn a_file_is_replaced_by_rename_unless_it_was_saved_again() {
    let project = Project::with(&[("file", "saved again")]);
    let (file, inode) =
        (project.path("file"), || inode_of(&project.path("file").metadata().unwrap()));
    assert!(!replace::if_unchanged(&file, b"as first read", b"new").unwrap());
    assert_eq!(project.read("file"), "saved again");

    let old_inode = inode();
    assert!(replace::if_unchanged(&file, b"saved again", b"new").unwrap());
    assert_eq!(project.read("file"), "new");
    assert_ne!(inode(), old_inode);
    assert_eq!(project.root().read_dir().unwrap().count(), 1, "no temporary file stays");
}

#[cfg(unix)]
#[test]
fn every_name_of_a_file_with_hard_links_gets_the_new_text() {
    let project = Project::with(&[("a", "text \n")]);
    let names = [project.path("b"), project.outside("c")];
    names.iter().for_each(|name| fs::hard_link(project.path("a"), name).unwrap());
    expect(&project, FORMAT, 0, &["a: formatted", "examined 2 of 2, 0 unformatted"]);
    assert_eq!(names.map(|name| project.read(name)), ["text\n"; 2]);
    assert_eq!(run(&project, CHECK).code, 0);
}
