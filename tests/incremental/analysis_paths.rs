//! `Analysis` where a file has several names, several makers, or is not the work's at all.

use std::io;
use std::time::{Duration, SystemTime};

use restamp::{Analysis, ChangeReport, ErrorKind, Findings, Hooks, Redo, Style};

use crate::builder::*;
use crate::common::{Project, later};

#[test]
fn a_product_that_someone_edited_or_replaced_is_not_stale() {
    let project = built(&[("a", ""), ("b", ""), ("c", "+c.map"), ("touched", "text")]);
    project.write("out/a", "by hand");
    project.link("out/b", "a");
    project.write("out/c.map", "by hand");
    project.write("out/touched", "text");
    // A run that leaves the sources due must not make these files the work's.
    build_with(&project, |_| Ok(())).unwrap();
    ["a", "b", "touched"].iter().for_each(|name| project.remove(format!("src/{name}")));
    edit(&project, "c", "");
    assert_eq!(explained(&project), ["c: content changed", "deleted out/touched"]);
}

#[test]
fn a_directory_is_stale_only_if_it_holds_nothing_else_and_a_symlink_goes_alone() {
    for (addition, expected) in
        [("other", &["out/dir", "out/to"][..]), ("out/dir/in/new", &["out/to"])]
    {
        let project = project_of(&[("a", "")]);
        let make = |redo: &mut Redo| {
            project.write("out/dir/in/file", "made");
            project.write("data/file", "a user's");
            project.link("out/dir/symlink", "in/file");
            project.link("out/to", "../data");
            let mut findings = Findings::new();
            findings.product(project.path("out/dir")).product(project.path("out/to"));
            redo.all();
            Ok(redo.record(project.path("src/a"), findings)?)
        };
        build_with(&project, make).unwrap();
        project.write(addition, "by hand");
        project.remove("src/a");
        assert_eq!(build_with(&project, |_| Ok(())).unwrap().1, expected);
    }
}

#[test]
fn two_sources_with_one_product_are_refused_by_name() {
    for second in ["+page too", "+alias/page"] {
        let project = built(&[("a", "+page")]);
        project.link("out/alias", ".");
        edit(&project, "b", second);
        let build = build_with(&project, |redo| compile_all(&project, redo));
        let error = restamp::Error::from(build.unwrap_err());
        assert_eq!(error.kind(), ErrorKind::Conflict);
        assert!(
            error.to_string().contains("out/page: the work on both src/a and src/b"),
            "{error}"
        );
        edit(&project, "b", "");
        assert_eq!(redone(&project), "a b");
    }
}

#[test]
fn a_product_may_pass_to_another_source_while_the_first_is_still_due() {
    let project = built(&[("a", "+page"), ("b", "")]);
    edit(&project, "a", "skip");
    edit(&project, "b", "+page");
    assert_eq!(redone(&project), "a b");
    edit(&project, "a", "+page");
    assert!(build_with(&project, |redo| compile_all(&project, redo)).is_err());
}

#[test]
fn a_change_spreads_through_a_reference_that_a_symlink_spells() {
    let library = [("v1/index", "@util"), ("v1/util", ""), ("v2/index", "@util"), ("v2/util", "")];
    let project = project_of(&[("app", "@../modules/lib/index")]);
    library.iter().for_each(|(name, text)| edit(&project, name, text));
    project.link("modules/lib", "../src/v1");
    // These sources make no products, since their names are not distinct.
    let build = || {
        let mut redone = Vec::new();
        let drive = |redo: &mut Redo| {
            while let Some(batch) = redo.next_batch() {
                for (source, _) in batch {
                    let mut findings = Findings::new();
                    if let Some(name) = project.read(&source).strip_prefix('@') {
                        findings.reference(source.with_file_name(name));
                    }
                    redo.record(&source, findings)?;
                    redone.push(source);
                }
            }
            Ok(())
        };
        later().apply(|| build_with(&project, drive)).unwrap();
        project.names(redone).join(" ")
    };
    build();
    edit(&project, "v1/util", "more");
    assert_eq!(build(), "src/v1/util src/v1/index src/app");
    project.link("modules/lib", "../src/v2");
    assert_eq!([build(), build()], ["src/app", ""]);
    edit(&project, "v2/util", "more");
    assert_eq!(build(), "src/v2/util src/v2/index src/app");
}

#[test]
fn a_directory_above_a_new_reference_that_is_switched_during_the_work_is_seen() {
    type Switch = fn(&Project);
    let switches: [Switch; 2] = [
        |it| it.link("include", "v2"),
        |it| {
            it.rename("v1", "old");
            it.rename("v2", "v1");
        },
    ];
    for switch in switches {
        let project = project_of(&[("a", "@../include/header")]);
        project.write("v1/header", "1");
        project.write("v2/header", "2");
        project.link("include", "v1");
        // The leap makes all that is there old, and nothing that the work does.
        let leap = SystemTime::now();
        std::thread::sleep(Duration::from_millis(20));
        Hooks { leaps: vec![leap], ..Hooks::default() }.apply(|| {
            let switch_afterwards = |redo: &mut Redo| {
                drain(&project, redo);
                switch(&project);
                Ok(())
            };
            build_with(&project, switch_afterwards).unwrap();
            assert_eq!([redone(&project), redone(&project)], ["a", ""]);
        });
    }
}

#[test]
fn a_merged_report_still_tells_of_an_edit_during_the_work() {
    let project = project_of(&[("a", "@b"), ("b", "=1")]);
    let build = |meanwhile: &dyn Fn()| {
        // One report is relative to another root.
        let other = restamp::CacheDir::new(project.path("src"), "../.cache").unwrap().store("b");
        let run = |first: &ChangeReport, second: &ChangeReport| {
            let report = first.merge(second);
            let store = project.store("analysis");
            let mut redo = store.read::<Analysis>()?.unwrap_or_default().redo(&report)?;
            meanwhile();
            let log = drain(&project, &mut redo);
            store.write(&redo.finish()?.0)?;
            io::Result::Ok(log.len())
        };
        let first = project.diff(Style::Hash, &["src/a"]);
        restamp::diff_inputs(&other, Style::Hash, [project.path("src/b")], |b| run(&first, b))
    };
    build(&|| ()).unwrap();
    edit(&project, "a", "@b more");
    assert_eq!(build(&|| edit(&project, "b", "=passing")).unwrap(), 1);
    edit(&project, "b", "=1");
    assert_eq!([build(&|| ()).unwrap(), build(&|| ()).unwrap()], [2, 0]);
}

#[test]
fn a_product_behind_a_symlink_that_came_after_the_work_is_not_stale() {
    let project = built(&[("a", "text")]);
    project.write("copy/a", project.read("out/a"));
    project.remove("out");
    project.link("out", "copy");
    project.remove("src/a");
    assert!(build_with(&project, |_| Ok(())).unwrap().1.is_empty());
}
