use std::path::Path;

use restamp::{Analysis, ChangeReport, ErrorKind, Findings};

use crate::builder::*;
use crate::common::{fail, later};

#[test]
fn a_change_reaches_its_referrers_transitively_and_no_other_source() {
    let project = built(&[("a", "@b"), ("b", "@c"), ("c", "@d"), ("d", ""), ("e", "@d")]);
    assert_eq!(redone(&project), "");
    edit(&project, "c", "@d more");
    let expected = [
        "c: content changed",
        "b: refers to src/c, which changed",
        "a: refers to src/b, which changed",
    ];
    assert_eq!(explained(&project), expected);
    assert_eq!(redone(&project), "");
}

#[test]
fn each_source_of_a_cycle_is_redone_once() {
    let project = built(&[("a", "@b"), ("b", "@c"), ("c", "@a @c"), ("d", "@a"), ("e", "")]);
    edit(&project, "b", "@c more");
    assert_eq!(redone(&project), "a b c d");
}

#[test]
fn a_removed_source_loses_its_products_and_its_referrers_are_redone() {
    let project = built(&[("a", "@b"), ("b", "@c"), ("c", "=same +c.map")]);
    project.remove("src/c");
    let expected = [
        "b: refers to src/c, which is gone",
        "a: refers to src/b, which changed",
        "deleted out/c",
        "deleted out/c.map",
    ];
    assert_eq!(explained(&project), expected);
    assert_eq!(redone(&project), "");
    edit(&project, "c", "=same");
    assert_eq!(explained(&project)[..2], ["b: looked for src/c, which now exists", "c: new"]);
}

#[test]
fn an_equal_interface_stops_the_spread() {
    let project = built(&[("a", "@b"), ("b", "@c =b"), ("c", "=1")]);
    for (text, expected) in [("=1 body", "c"), ("=2 body", "b c"), ("none", "b c"), ("=2", "b c")] {
        edit(&project, "c", text);
        assert_eq!(redone(&project), expected, "{text}");
    }
}

#[test]
fn all_gives_the_whole_reach_of_a_change_at_once() {
    let project = built(&[("a", "@b =a"), ("b", "@c =b"), ("c", "@a =c"), ("d", "@e"), ("e", "")]);
    edit(&project, "c", "@a =c more");
    project.remove("out/e");
    build_with(&project, |redo| {
        let all = redo.all();
        assert_eq!(
            Vec::from_iter(all.iter().map(|(source, _)| name_of(source))),
            ["a", "b", "c", "e"]
        );
        for (source, _) in all {
            redo.record(&source, compile(&project, &source).unwrap())?;
        }
        assert_eq!(redo.next_batch(), None);
        Ok(())
    })
    .unwrap();
    assert_eq!(redone(&project), "");
}

#[test]
fn a_missing_or_altered_product_redoes_its_source_alone() {
    let project = built(&[("a", "@b @c"), ("b", "+b.map"), ("c", "text")]);
    project.remove("out/b.map");
    project.write("out/c", "test");
    project.write("out/a", "@b @c");
    let expected = ["b: its product out/b.map is missing", "c: its product out/c was altered"];
    assert_eq!(explained(&project), expected);
    assert_eq!(redone(&project), "");
}

#[test]
fn a_source_redone_for_its_product_still_passes_a_later_change_on() {
    let project = built(&[("a", "@b"), ("b", "@c"), ("c", "@d"), ("d", "")]);
    project.remove("out/b");
    edit(&project, "d", "more");
    assert_eq!(redone(&project), "a b c d");
}

#[test]
fn a_product_is_stale_only_once_no_source_makes_it() {
    let project = built(&[("a", "+x +y"), ("b", "")]);
    edit(&project, "a", "");
    edit(&project, "b", "+x");
    assert_eq!(explained(&project)[2..], ["deleted out/y"]);
    assert_eq!(redone(&project), "");
}

#[test]
fn a_product_that_became_a_source_or_holds_a_product_is_not_stale() {
    let project = built(&[("a", "+../src/made +dir")]);
    edit(&project, "a", "+dir/inside");
    edit(&project, "made", "by hand now");
    project.remove("out/dir");
    assert_eq!(explained(&project), ["a: content changed", "made: new"]);
}

#[test]
fn a_product_that_is_still_in_use_under_another_name_is_not_stale() {
    let project = built(&[("a", "+old/x +y")]);
    project.link("out/new", "old");
    edit(&project, "a", "+new/x");
    project.link("src/b", "../out/y");
    project.write("out/y", "by hand now");
    assert_eq!(explained(&project), ["a: content changed", "b: new"]);
}

#[test]
fn a_product_that_holds_the_cache_is_not_stale() {
    let project = project_of(&[("a", "")]);
    let name_the_cache = |redo: &mut restamp::Redo| {
        let mut findings = Findings::new();
        findings.product(project.path(".cache"));
        redo.all();
        Ok(redo.record(project.path("src/a"), findings)?)
    };
    build_with(&project, name_the_cache).unwrap();
    project.remove("src/a");
    assert!(explained(&project).is_empty());
}

#[test]
fn a_directory_in_the_place_of_a_file_that_was_made_is_not_stale() {
    let project = built(&[("a", "")]);
    project.remove("src/a");
    project.remove("out/a");
    project.write("out/a/notes", "a user's");
    assert!(explained(&project).is_empty());
}

#[test]
fn a_directory_can_be_a_product_and_what_lies_in_it_is_not_stale() {
    let project = built(&[("a", "+dir/inside")]);
    project.remove("out/a");
    let make_the_directory = |redo: &mut restamp::Redo| {
        let mut findings = Findings::new();
        findings.product(project.path("out/dir"));
        assert_eq!(redo.all().len(), 1);
        Ok(redo.record(project.path("src/a"), findings)?)
    };
    assert!(build_with(&project, make_the_directory).unwrap().1.is_empty());
    assert_eq!(redone(&project), "");
    project.write("out/dir/inside", "altered");
    assert_eq!(explained(&project), ["a: its product out/dir was altered"]);
}

#[test]
fn a_failed_source_is_due_until_it_is_mended_and_its_referrers_are_not() {
    let project = built(&[("a", "@b"), ("b", "fail")]);
    assert_eq!([explained(&project), explained(&project)], [["b: failed last time"]; 2]);
    edit(&project, "b", "mended");
    assert_eq!([redone(&project), redone(&project)], ["a b", ""]);
}

#[test]
fn a_source_that_is_not_recorded_stays_due_and_keeps_its_products() {
    let project = built(&[("a", "@b"), ("b", "=1 +b.map")]);
    edit(&project, "b", "skip");
    assert_eq!(redone(&project), "a b");
    assert_eq!(explained(&project)[0], "b: unfinished run");
    assert!(project.exists("out/b.map"));
    edit(&project, "b", "=1");
    assert_eq!([redone(&project), redone(&project)], ["a b", ""]);
}

#[test]
fn finishing_early_loses_nothing() {
    let project = built(&[("a", "@b"), ("b", "@c"), ("c", ""), ("d", ""), ("e", "")]);
    edit(&project, "c", "more");
    edit(&project, "f", "");
    project.remove("out/d");
    build_with(&project, |_| Ok(())).unwrap();
    assert_eq!([redone(&project), redone(&project)], ["a b c d f", ""]);
}

#[test]
fn a_build_that_is_rolled_back_is_done_again() {
    let project = built(&[("a", "@b"), ("b", "=1")]);
    edit(&project, "b", "=2");
    let fail_at_the_end = |redo: &mut restamp::Redo| {
        assert_eq!(drain(&project, redo).len(), 2);
        fail()
    };
    assert!(build_with(&project, fail_at_the_end).is_err());
    assert_eq!(redone(&project), "a b");
}

#[test]
fn files_that_are_no_sources_are_followed_too() {
    let project = project_of(&[("a", "@../header"), ("b", "@../config"), ("c", "")]);
    project.write("header", "1");
    later().apply(|| {
        assert_eq!([redone(&project), redone(&project)], ["a b c", ""]);
        project.write("header", "22");
        project.write("config", "");
        let expected =
            ["a: refers to header, which changed", "b: looked for config, which now exists"];
        assert_eq!(explained(&project), expected);
        project.remove("header");
        assert_eq!(explained(&project), ["a: refers to header, which is gone"]);
        assert_eq!(redone(&project), "");
    });
}

#[test]
fn a_file_that_is_no_source_and_changes_during_the_work_is_seen() {
    for (before, is_known) in [(None, false), (Some("1"), false), (Some("1"), true)] {
        let project = project_of(&[("a", "@../header")]);
        before.inspect(|text| drop(project.write("header", text)));
        if is_known {
            later().apply(|| redone(&project));
            edit(&project, "a", "@../header more");
        }
        let edit_afterwards = |redo: &mut restamp::Redo| {
            drain(&project, redo);
            std::fs::write(project.path("header"), "22")
        };
        build_with(&project, edit_afterwards).unwrap();
        assert_eq!([redone(&project), redone(&project)], ["a", ""]);
    }
}

#[test]
fn an_interface_that_a_source_had_only_during_the_work_is_not_left_in_its_referrers() {
    let project = built(&[("a", "@b"), ("b", "=1")]);
    project.remove("out/a");
    build_with(&project, |redo| {
        edit(&project, "b", "=passing");
        assert_eq!(drain(&project, redo).len(), 1);
        Ok(())
    })
    .unwrap();
    edit(&project, "b", "=1");
    assert_eq!([redone(&project), redone(&project)], ["a b", ""]);
}

#[test]
fn recording_a_source_that_is_not_due_is_an_error() {
    let report = ChangeReport::from_added(["/nowhere/a"]);
    let mut redo = Analysis::default().redo(&report).unwrap();
    let kind = |redo: &mut restamp::Redo, source| {
        redo.record(source, Findings::new()).map_err(|error| error.kind())
    };
    assert_eq!(kind(&mut redo, "/nowhere/a"), Err(ErrorKind::Misuse));
    redo.next_batch();
    let kinds = ["/nowhere/b", "/nowhere/a", "/nowhere/a"].map(|source| kind(&mut redo, source));
    assert_eq!(kinds, [Err(ErrorKind::Misuse), Ok(()), Err(ErrorKind::Misuse)]);
}

#[test]
fn the_relation_can_be_queried_by_paths_relative_to_the_root() {
    let project = built(&[("a", "@b @b @absent +a.map"), ("b", ""), ("c", "@b")]);
    let (analysis, _) = build_with(&project, |_| Ok(())).unwrap();
    let text = |paths: Vec<&Path>| {
        Vec::from_iter(paths.iter().map(|path| path.to_str().unwrap())).join(" ")
    };
    assert_eq!(text(analysis.sources()), "src/a src/b src/c");
    assert_eq!(text(analysis.products("src/a")), "out/a out/a.map");
    assert_eq!(text(analysis.references("./src//a")), "src/b");
    assert_eq!(text(analysis.referrers("src/b")), "src/a src/c");
    assert_eq!(text(analysis.referrers("src/unknown")), "");
}
