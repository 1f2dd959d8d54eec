//! An analysis as a stored value: moved, lost and damaged.

use std::io;

use restamp::{Analysis, CacheDir, ChangeReport, Findings, Style, diff_inputs};

use crate::builder::*;
use crate::common::{Project, later, name_of_bytes};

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
    let project = project_of(&[]);
    let source = project.write(name_of_bytes(b"src/\xff"), "");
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
    let copy = |report: &ChangeReport| io::Result::Ok(report.clone());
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

/// Builds `crate/a`, with `crate` as the root. It reads and makes what it names, as in `@header`
/// and `+out/x`. Gives the reasons, then the stale products, which it deletes.
fn build_in_workspace(project: &Project, cache: &CacheDir, records: bool) -> Vec<String> {
    let source = project.path("crate/a");
    let (store, mut log) = (cache.store("analysis"), Vec::new());
    let work = |report: &ChangeReport| -> io::Result<()> {
        let mut redo = store.read::<Analysis>()?.unwrap_or_default().redo(report)?;
        for (_, reason) in redo.all().into_iter().filter(|_| records) {
            let mut findings = Findings::new();
            for word in project.read(&source).split_whitespace() {
                match word.split_at(1) {
                    ("@", name) => findings.reference(project.path(name)),
                    (_, name) => findings.product(project.write(name, "made")),
                };
            }
            redo.record(&source, findings)?;
            log.push(reason.to_string());
        }
        let (analysis, stale) = redo.finish()?;
        stale.iter().for_each(|product| project.remove(product));
        log.extend(project.names(stale));
        Ok(store.write(&analysis)?)
    };
    let sources = Some(&source).filter(|source| source.exists());
    later().apply(|| diff_inputs(&cache.store("sources"), Style::Hash, sources, work)).unwrap();
    log
}

fn workspace_cache(project: &Project) -> CacheDir {
    CacheDir::new(project.path("crate"), project.path("out/cache")).unwrap()
}

#[test]
fn a_copy_never_deletes_the_originals_products_outside_the_root() {
    let build = |project: &Project| build_in_workspace(project, &workspace_cache(project), true);
    let original = Project::with(&[("crate/a", "+out/x +crate/y")]);
    assert_eq!([build(&original), build(&original)], [vec!["no earlier run"], vec![]]);

    let copy = original.copy();
    assert_eq!([build(&copy), build(&copy)], [vec!["not in the analysis"], vec![]]);
    copy.remove("crate/a");
    assert_eq!(build(&copy), ["out/x", "crate/y"]);

    let emptied = original.copy();
    emptied.remove("crate/a");
    assert_eq!(build(&emptied), ["crate/y"]);

    let hesitant = original.copy();
    build_in_workspace(&hesitant, &workspace_cache(&hesitant), false);
    assert_eq!(build(&hesitant), ["unfinished run"]);

    assert!(original.exists("out/x") && build(&original).is_empty());
}

#[test]
fn a_copy_follows_its_own_references_outside_the_root_even_with_the_originals_cache() {
    let original = Project::with(&[("crate/a", "@header"), ("header", "1")]);
    build_in_workspace(&original, &workspace_cache(&original), true);
    let copy = original.copy();
    for dir in [&copy, &original].map(|project| project.path("out/cache")) {
        let cache = CacheDir::new(copy.path("crate"), &dir).unwrap();
        assert_eq!(build_in_workspace(&copy, &cache, true), ["not in the analysis"]);
        copy.write("header", dir.as_os_str().as_encoded_bytes());
        assert_eq!(build_in_workspace(&copy, &cache, true).len(), 1);
    }
}
