mod proof;
#[cfg(feature = "watch")]
mod watch;

use std::path::Path;

use crate::common::{Project, copy_contents};
use crate::{expect_error, run};

/// Copies a file or a directory to `name` in the project.
fn copy_into(project: &Project, from: &Path, name: &str) {
    if from.is_dir() {
        project.mkdir(name);
        copy_contents(from, &project.path(name));
    } else {
        project.write(name, std::fs::read(from).unwrap());
    }
}

/// A project with the sources of the site in `dir`, and with no output or cache.
fn sources_of(dir: &Path) -> Project {
    let project = Project::new();
    ["pages", "template.html"].iter().for_each(|name| copy_into(&project, &dir.join(name), name));
    project
}

fn sample() -> Project {
    sources_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/site/sample"))
}

/// The sorted lines of a build that succeeds.
fn build(project: &Project) -> Vec<String> {
    let mut outcome = run(project, "site .");
    assert_eq!((outcome.code, &outcome.stderr[..]), (0, ""));
    outcome.lines.sort();
    outcome.lines
}

#[test]
fn it_builds_the_sample_and_then_only_what_a_change_reaches() {
    let project = sample();
    assert_eq!(build(&project)[0], "4 made, 0 unchanged, 0 removed");
    let tea = project.read("out/guide/tea.html");
    for part in ["<title>Brewing tea</title>", "\"../style.css\"", "<table>", "<strong>9</strong>"]
    {
        assert!(tea.contains(part), "{tea}");
    }
    assert!(project.read("out/index.html").contains("\"guide/tea.html#steps\""));
    assert!(project.read("out/contents.html").contains("<a href=\"index.html\">The café</a>"));
    assert_eq!(project.read("out/style.css"), project.read("pages/style.css"));
    assert!(!project.exists("out/_parts"));
    assert_eq!(build(&project), ["0 made, 4 unchanged, 0 removed"]);

    project.write("pages/_parts/hours.md", "Closed.");
    let because = |page| format!("pages/{page}.md: pages/_parts/hours.md changed");
    let summary = "2 made, 2 unchanged, 0 removed".to_owned();
    assert_eq!(build(&project), [summary, because("guide/tea"), because("index")]);

    project.remove("pages/guide");
    assert_eq!(build(&project), ["0 made, 2 unchanged, 2 removed"]);
    assert!(!project.exists("out/guide") && !project.read("out/contents.html").contains("guide"));
}

#[test]
fn byte_order_marks_and_line_endings_make_no_difference() {
    let project = sample();
    build(&project);
    let expected = project.read("out/index.html");
    let encodings: [fn(String) -> Vec<u8>; 3] = [
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| text.replace('\n', "\r").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for encode in encodings {
        let project = sample();
        for name in ["template.html", "pages/index.md", "pages/_parts/hours.md"] {
            project.write(name, encode(project.read(name)));
        }
        build(&project);
        assert_eq!(project.read("out/index.html"), expected);
    }
}

#[test]
fn odd_names_and_titles_are_escaped_and_a_pages_text_is_no_template() {
    let project = sample();
    project.write("pages/a #1.md", "---\ndraft: no\n---\n# `<b>` & co\n{{title}}");
    project.write("pages/untitled.md", "");
    build(&project);
    let index = project.read("out/contents.html");
    assert!(index.contains("<a href=\"a%20%231.html\">&lt;b&gt; &amp; co</a>"), "{index}");
    assert!(index.contains(">untitled</a>"), "{index}");
    let page = project.read("out/a #1.html");
    assert!(page.contains("<p>{{title}}</p>") && !page.contains("draft"), "{page}");
}

#[test]
fn bad_input_is_an_error_that_says_where() {
    let faults: [(&str, &[u8], &str); 8] = [
        (
            "pages/_parts/hours.md",
            b"\n{{include ../index.md}}",
            "pages/index.md:5: pages/_parts/hours.md:2: including ../index.md makes a cycle",
        ),
        ("pages/a.md", b"{{include b.md}}", "pages/a.md:1: cannot read pages/b.md"),
        ("pages/a.md", b"\n{{include b.md", "pages/a.md:2: expected {{include FILE}}"),
        ("pages/a.md", b"\ncaf\xe9", "pages/a.md:2: this is not UTF-8"),
        ("pages/a.md", b"a\0b\0", "pages/a.md:1: a zero byte"),
        ("pages/index.html", b"", "both pages/index.html and pages/index.md"),
        ("pages/contents.md", b"", "pages/contents.md would replace the index"),
        ("template.html", b"<p>", "template.html has no {{content}}"),
    ];
    for (name, content, message) in faults {
        let project = sample();
        project.write(name, content);
        expect_error(&project, "site .", message);
        expect_error(&project, "site .", message);
    }
    let project = sample();
    project.write("pages/deep.md", "{{include _0}}");
    (0..70).for_each(|n| {
        drop(project.write(format!("pages/_{n}"), format!("{{{{include _{}}}}}", n + 1)))
    });
    expect_error(&project, "site .", "nest more than 64 deep");
    expect_error(&project, "site absent", "cannot enter absent");
    expect_error(&project, "site pages", "cannot search pages");
}
