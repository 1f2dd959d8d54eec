//! What it costs to track each file's other reads too, as a linter's config files.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::common::{Bench, Figure, let_files_age};
use crate::jobs::{Job, Subject, memory_limit};

pub fn no_change(bench: &Bench, root: &Path, names: &[PathBuf]) {
    let subject = Subject::new(bench, "tracked", root, names);
    // The file to edit is listed with the tree's, and lies outside it.
    let edited = bench.scratch("tracked-edited.c");
    fs::write(&edited, "0").unwrap();
    let with_edited = [names, std::slice::from_ref(&edited)].concat();
    let with_edited = Subject::new(bench, "tracked-edit", root, &with_edited);
    let_files_age();
    subject.run(Job::Listed, names.len());
    subject.run(Job::Tracked, names.len());
    with_edited.run(Job::Tracked, names.len() + 1);

    let before = times_in(&subject.cache);
    let mut edits = 0;
    let [ours, theirs, edit] = bench.in_turn([
        &mut || subject.run(Job::Tracked, 0),
        &mut || subject.run(Job::Listed, 0),
        &mut || {
            edits += 1;
            fs::write(&edited, edits.to_string()).unwrap();
            with_edited.run(Job::Tracked, 1)
        },
    ]);
    let written = times_in(&subject.cache).iter().filter(|it| !before.contains(it)).count();
    bench.ratio("tracked, no change", ours.time, "diff_inputs", theirs.time, Some(1.3));
    bench.limit(
        "tracked, no change, files written",
        Figure::Count(written as f64),
        Figure::Count(0.0),
    );
    if let Some(peak) = ours.peak {
        bench.limit("tracked, peak memory", peak, memory_limit(60e6, names));
    }
    bench.ratio("tracked, one file edited", edit.time, "no change", ours.time, Some(1.3));
}

/// The directory's own time shows a file that came and went.
fn times_in(dir: &Path) -> Vec<(PathBuf, SystemTime)> {
    let entries = dir.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let with_time = |path: PathBuf| (path.clone(), path.metadata().unwrap().modified().unwrap());
    entries.chain([dir.to_owned()]).map(with_time).collect()
}
