//! What remembering a result for each file adds to stamping the files.

use std::io;
use std::path::Path;

use restamp::{CacheDir, Files, PerFile, Style, diff_inputs};

use crate::common::{Bench, let_files_age, time};

/// As a linter's: most files have no finding, and one in eight has two.
fn findings_in(file: &Path) -> io::Result<Vec<(u32, String)>> {
    let count = if file.as_os_str().len().is_multiple_of(8) { 2 } else { 0 };
    Ok((0..count).map(|line| (line, "TODO: a remark of a usual length".into())).collect())
}

pub fn against_diff_inputs(bench: &Bench) {
    let tree = bench.tree().unwrap_or_else(|| {
        eprintln!("no tree was given, so this measures restamp's own sources, which are few");
        Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
    });
    let files = Files::new(&tree).exclude(".git/").find().unwrap();
    let cache = CacheDir::new(&tree, bench.scratch("per-file")).unwrap();
    let (each, diff) = (cache.store("each"), cache.store("diff"));
    let per_file = |expected| {
        time(|| assert_eq!(PerFile::new(&each).run(&files, findings_in).unwrap().ran(), expected))
    };
    let diff_only = |expected| {
        let count = |report: &restamp::ChangeReport| io::Result::Ok(report.changed().len());
        time(|| assert_eq!(diff_inputs(&diff, Style::Hash, &files, count).unwrap(), expected))
    };
    let_files_age();

    let [ours, theirs] = bench
        .in_turn([&mut || each.clear().map(|()| per_file(files.len())).unwrap(), &mut || {
            diff.clear().map(|()| diff_only(files.len())).unwrap()
        }]);
    bench.ratio("per file, first run", ours.time, "diff_inputs", theirs.time, None);
    let [ours, theirs] = bench.in_turn([&mut || per_file(0), &mut || diff_only(0)]);
    bench.ratio("per file, no change", ours.time, "diff_inputs", theirs.time, Some(1.3));
}
