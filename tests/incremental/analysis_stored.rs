//! An analysis as a stored value: moved, lost and damaged.

use std::io;

use restamp::{Analysis, Style, diff_inputs};

use crate::builder::*;
use crate::common::{Project, later};

fn analysis_of(project: &Project) -> Analysis {
    build_with(project, |_| Ok(())).unwrap().0
}

#[test]
fn a_build_with_no_change_writes_nothing() {
    later().apply(|| {
        let project = built(&[("a", "@b @absent"), ("b", "=1")]);
        let before = project.disk_state("");
        assert_eq!(redone(&project), "");
        assert_eq!(project.disk_state(""), before);
    });
}

#[test]
fn a_copied_project_is_up_to_date_and_deletes_only_its_own_products() {
    let project = built(&[("a", "@b"), ("b", "")]);
    let copy = project.copy();
    assert_eq!(redone(&copy), "");
    copy.remove("src/b");
    assert_eq!(explained(&copy), ["a: refers to src/b, which is gone", "deleted out/b"]);
    assert!(project.exists("out/b"));
}

#[test]
fn a_lost_or_foreign_analysis_means_a_full_build() {
    let project = built(&[("a", "@b"), ("b", "")]);
    project.store("analysis").write("something else").unwrap();
    assert_eq!(explained(&project), ["a: not in the analysis", "b: not in the analysis"]);
    project.store("analysis").clear().unwrap();
    assert_eq!([redone(&project), redone(&project)], ["a b", ""]);
}

#[test]
fn a_source_that_the_report_has_forgotten_is_still_removed() {
    let project = built(&[("a", ""), ("b", "")]);
    let analysis = analysis_of(&project);
    project.rename("src/b", "src/c");
    project.store("sources").clear().unwrap();
    project.store("analysis").write(&analysis).unwrap();
    assert_eq!(explained(&project), ["a: no earlier run", "c: no earlier run", "deleted out/b"]);
}

#[test]
fn names_need_not_be_unicode() {
    use std::os::unix::ffi::OsStrExt;
    let project = project_of(&[]);
    let source = project.write(std::ffi::OsStr::from_bytes(b"src/\xff"), "");
    assert_eq!([redone(&project), redone(&project)], ["\u{fffd}", ""]);
    project.remove(source);
    assert_eq!(explained(&project), ["deleted out/\u{fffd}"]);
}

#[test]
fn an_analysis_goes_through_json_and_no_damage_to_it_causes_a_panic() {
    let project = built(&[("a", "@b @absent"), ("b", "@a =1")]);
    let analysis = analysis_of(&project);
    let json = serde_json::to_value(&analysis).unwrap();
    assert_eq!(serde_json::from_value::<Analysis>(json.clone()).unwrap(), analysis);

    edit(&project, "b", "more");
    let sources = [project.path("src/b"), project.path("src/c")];
    let copy = |report: &restamp::ChangeReport| io::Result::Ok(report.clone());
    let report = diff_inputs(&project.store("sources"), Style::Hash, sources, copy).unwrap();
    let (mut refused, mut accepted) = (0, 0);
    for (section, bytes) in json["sections"].as_array().unwrap().iter().enumerate() {
        for (index, byte) in (0..bytes.as_array().unwrap().len()).flat_map(|at| [(at, 0), (at, 2)])
        {
            let mut damaged = json.clone();
            damaged["sections"][section][index] = byte.into();
            let Ok(damaged) = serde_json::from_value::<Analysis>(damaged) else {
                refused += 1;
                continue;
            };
            accepted += 1;
            if let Ok(mut redo) = damaged.redo(&report) {
                redo.all();
                drop(redo.finish());
            }
        }
    }
    assert!(refused > 100 && accepted > 100, "{refused} refused, {accepted} accepted");
}
