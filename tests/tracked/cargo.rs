//! What `cargo_directives` tells Cargo.

use std::io;

use restamp::task::{Task, TaskCache};
use restamp::{ErrorKind, Files, TrackedFs, cargo_directives, tracked};

use crate::common::{Project, fail, with_slashes};

const ALWAYS: &str = "changed=restamp-reruns-this-script";

/// The lines without their common start, and with `@` for the root.
fn directives(p: &Project, store: &str) -> Vec<String> {
    let text = cargo_directives(&p.store(store)).unwrap().replace(p.root().to_str().unwrap(), "@");
    let text = with_slashes(text);
    text.lines().map(|line| line.strip_prefix("cargo::rerun-if-").unwrap().to_owned()).collect()
}

#[test]
fn each_read_has_a_line_whether_the_work_ran_or_not() {
    let p = Project::with(&[("read", ""), ("declared", ""), ("found/a", ""), ("probed/a", "")]);
    let work = |fs: &TrackedFs| {
        fs.read(p.path("read"))?;
        fs.input(p.path("declared"));
        fs.find(&Files::new(p.path("found")))?;
        fs.exists(p.path("probed/deep/absent"));
        fs.exists(p.path("absent"));
        fs.env("RESTAMP_UNSET");
        fs.write(p.path("out/a"), "")
    };
    let paths = ["absent", "declared", "found", "probed", "read"];
    let mut expected = Vec::from(paths.map(|path| format!("changed=@/{path}")));
    expected.push("env-changed=RESTAMP_UNSET".into());
    for is_first in [true, false] {
        assert_eq!(p.track(work).is_some(), is_first);
        assert_eq!(directives(&p, "tracked"), expected);
    }
}

#[test]
fn a_shared_file_has_one_line_and_a_given_one_has_none() {
    let p = Project::with(&[("a.in", ""), ("b.in", ""), ("shared", "")]);
    p.track_each(|source, fs| fs.read(source).and(fs.read(p.path("shared"))).map(drop));
    assert_eq!(directives(&p, "each"), ["changed=@/shared"]);
}

#[test]
fn cargo_reruns_the_script_when_it_cannot_be_told_what_was_read() {
    let p = Project::with(&[("a.in", ""), ("line\nbreak", "")]);
    assert_eq!(directives(&p, "never-ran"), [ALWAYS]);

    p.track(|fs| fs.read(p.path("line\nbreak")).map(drop));
    assert_eq!(directives(&p, "tracked"), [ALWAYS]);

    tracked(&p.store("failed"), (), |_| fail::<()>()).unwrap_err();
    assert_eq!(directives(&p, "failed"), [ALWAYS]);
    p.track_each(|_, _| fail());
    assert_eq!(directives(&p, "each"), [ALWAYS]);
    p.track_each(|_, _| io::Result::Ok(()));
    assert!(directives(&p, "each").is_empty());
}

#[test]
fn the_works_own_lines_come_back_in_order_and_one_with_a_path_does_not_move() {
    let lines = |p: &Project| {
        let store = p.store("outer");
        let mut has_run = false;
        tracked(&store, (), |fs| {
            has_run = true;
            fs.cargo("rustc-link-lib=z")?;
            tracked(&p.store("inner"), (), |fs| fs.cargo("cargo:rustc-link-lib=a"))?;
            fs.cargo("cargo::rustc-link-lib=z")?;
            fs.cargo(&format!("rustc-link-search={}", p.root().display()))
        })
        .unwrap();
        let libraries = "cargo::rustc-link-lib=z\ncargo:rustc-link-lib=a\ncargo::rustc-link-lib=z";
        let expected = format!("{libraries}\ncargo::rustc-link-search={}\n", p.root().display());
        assert_eq!(cargo_directives(&store).unwrap(), expected);
        has_run
    };
    let p = Project::new();
    assert_eq!([lines(&p), lines(&p), lines(&p.copy())], [true, false, true]);
}

#[test]
fn a_line_that_cargo_would_misread_and_one_in_a_task_are_refused() {
    let p = Project::new();
    for line in ["", "rustc-link-lib", "warning=a\ncargo::error=b"] {
        let error = tracked(&p.store("s"), (), |fs| fs.cargo(line)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Misuse);
    }
    let run = Task::new("t").run(&TaskCache::new(&p.cache()), |task| task.fs().cargo("warning=a"));
    assert!(run.unwrap_err().to_string().contains("a task must return it"));
}

#[test]
fn files_that_an_output_directory_held_before_the_cache_was_made_are_not_named() {
    let p = Project::with(&[("gen/a", "old"), ("gen/deep/b", "old"), ("general", "")]);
    p.track(|fs| {
        let dir = fs.output(p.path("gen"))?;
        fs.read(p.path("general"))?;
        ["a", "deep/b"].iter().try_for_each(|name| std::fs::write(dir.join(name), "new"))
    });
    assert_eq!(directives(&p, "tracked"), ["changed=@/general"]);
}
