//! `Analysis` on a graph of 100,000 sources. Each refers to its parent in a tree of tens, and to
//! up to four more of its ancestors, so a change reaches exactly the subtree below it.

use std::path::{Path, PathBuf};
use std::{fs, io};

use restamp::{Analysis, CacheDir, ChangeReport, Findings, Style, diff_inputs, last_output};

use crate::common::{Bench, let_files_age, time};

const SOURCES: usize = 100_000;
/// The root of a subtree, and the size of that.
const CHANGES: [(usize, usize); 4] = [(99_999, 1), (999, 111), (99, 1_111), (9, 11_111)];

fn source(root: &Path, number: usize) -> PathBuf {
    root.join(format!("src/{:03}/{number:05}.ts", number / 100))
}

fn product(source: &Path) -> PathBuf {
    source.with_extension("js")
}

fn findings_of(root: &Path, file: &Path) -> Findings {
    let mut number: usize = file.file_stem().unwrap().to_str().unwrap().parse().unwrap();
    let mut findings = Findings::new();
    while number > 0 {
        number /= 10;
        findings.reference(source(root, number));
    }
    findings
}

/// Gives the next analysis, once exactly `expected` sources are redone.
fn redo(
    analysis: &Analysis,
    report: &ChangeReport,
    expected: usize,
    findings: impl Fn(&Path) -> Findings,
) -> io::Result<Analysis> {
    let (mut redo, mut redone) = (analysis.redo(report)?, 0);
    while let Some(batch) = redo.next_batch() {
        redone += batch.len();
        batch.iter().try_for_each(|(file, _)| redo.record(file, findings(file)))?;
    }
    assert_eq!(redone, expected, "the number of redone sources");
    Ok(redo.finish()?.0)
}

/// The graph alone, with no file on disk.
pub fn spread(bench: &Bench) {
    let root = Path::new("/project");
    let sources: Vec<_> = (0..SOURCES).map(|number| source(root, number)).collect();
    let findings = |file: &Path| findings_of(root, file);
    let (first, unmodified) =
        (ChangeReport::from_added(&sources), ChangeReport::from_unmodified(&sources));
    let analysis = redo(&Analysis::default(), &first, SOURCES, findings).unwrap();

    let timed = |report: &ChangeReport, reached| {
        time(|| redo(&analysis, report, reached, findings).unwrap())
    };
    let editing =
        |number: usize| unmodified.merge(&ChangeReport::from_modified([&sources[number]]));
    let mut cases: Vec<_> = CHANGES
        .map(|(number, reached)| (format!("an edit reaches {reached}"), editing(number), reached))
        .into();
    let added = ChangeReport::from_added([source(root, SOURCES)]);
    cases.push(("one source is added".into(), unmodified.merge(&added), 1));
    let all = editing(0);
    for (case, report, reached) in cases {
        let [part, whole] =
            bench.in_turn([&mut || timed(&report, reached), &mut || timed(&all, SOURCES)]);
        // Three times its share of the whole, and a fiftieth for copying arrays.
        let target = case.contains("edit").then_some(3.0 * reached as f64 / SOURCES as f64 + 0.02);
        bench.ratio(&format!("analysis, {case}"), part.time, "reaching all", whole.time, target);
    }
}

/// A whole run on real files, with the analysis loaded and stored, against stamping those files.
pub fn whole_build(bench: &Bench) {
    let root = bench.scratch("project");
    let sources: Vec<_> = (0..SOURCES).map(|number| source(&root, number)).collect();
    let all_files: Vec<_> = sources.iter().flat_map(|file| [product(file), file.clone()]).collect();
    for file in &all_files {
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, "").unwrap();
    }
    let cache = CacheDir::new(&root, ".cache").unwrap();
    let findings = |file: &Path| {
        let mut findings = findings_of(&root, file);
        findings.product(product(file));
        findings
    };
    let build = |expected| {
        let in_transaction = |cache: &CacheDir| {
            last_output(&cache.store("analysis"), |last: Option<Analysis>| {
                diff_inputs(&cache.store("sources"), Style::Hash, &sources, |report| {
                    redo(&last.unwrap_or_default(), report, expected, findings)
                })
            })
        };
        time(|| cache.sub("build").transaction(in_transaction).unwrap())
    };
    let stamp_all = || {
        let store = cache.store("all");
        time(|| diff_inputs(&store, Style::Hash, &all_files, |_| io::Result::Ok(())).unwrap())
    };
    let_files_age();
    build(SOURCES);

    const PEER: &str = "diff_inputs on all its files";
    let [ours, theirs] = bench.in_turn([&mut || build(0), &mut || stamp_all()]);
    bench.ratio("analysis build, no change", ours.time, PEER, theirs.time, Some(2.0));
    let edit = || {
        let file = &sources[SOURCES - 1];
        fs::write(file, fs::read_to_string(file).unwrap() + ";").unwrap();
    };
    let mut edit_and_build = || {
        edit();
        build(1)
    };
    let mut edit_and_stamp = || {
        edit();
        stamp_all()
    };
    let [ours, theirs] = bench.in_turn([&mut edit_and_build, &mut edit_and_stamp]);
    bench.ratio("analysis build, one edit", ours.time, PEER, theirs.time, Some(2.0));
}
