//! The guide's linter, whose nearest config file wins, on the whole tree and from a hook.

use std::io;
use std::path::Path;

use restamp::{Files, TrackedFs};

use crate::common::Project;
use crate::support::NONE;

fn long_lines(p: &Project, file: &Path, fs: &TrackedFs) -> io::Result<usize> {
    let dirs = file.ancestors().skip(1).take_while(|dir| dir.starts_with(p.root()));
    let config = dirs.map(|dir| dir.join(".limit")).find(|config| fs.exists(config));
    let limit = match config {
        Some(config) => fs.read_to_string(config)?.parse().map_err(io::Error::other)?,
        None => 100,
    };
    Ok(fs.read_to_string(file)?.lines().filter(|line| line.len() > limit).count())
}

/// Lints the `staged` files, or else all. Gives those that the work ran on, and each one's count.
fn lint(p: &Project, staged: &[&str]) -> (Vec<String>, Vec<usize>) {
    let mut files = Vec::from_iter(staged.iter().map(|name| p.path(name)));
    if staged.is_empty() {
        files.extend(Files::new(p.root()).include("**/*.txt").find().unwrap());
    }
    let tracker = p.tracker().subset(!staged.is_empty());
    let results = tracker.run_tracked(files, |file, fs| long_lines(p, file, fs)).unwrap();
    (p.names(results.report().changed()), results.into_values().unwrap())
}

#[test]
fn the_nearest_config_wins_and_neither_run_evicts_the_other() {
    let p = Project::with(&[(".limit", "9"), ("a.txt", "12345"), ("d/b.txt", "12345")]);
    p.write("d/e/c.txt", "12345");
    let expect = |staged: &[&str], ran: &[&str], counts: &[usize]| {
        let (really_ran, found) = lint(&p, staged);
        assert_eq!(really_ran, ran);
        assert_eq!(found, counts);
    };
    expect(&["d/b.txt"], &["d/b.txt"], &[0]);
    expect(&[], &["a.txt", "d/e/c.txt"], &[0, 0, 0]);
    expect(&["a.txt"], &NONE, &[0]);
    expect(&[], &NONE, &[0, 0, 0]);

    // The hook meets the new config first, and the whole run still knows that `c.txt` has not.
    p.write("d/.limit", "3");
    expect(&["a.txt", "d/b.txt"], &["d/b.txt"], &[0, 1]);
    expect(&[], &["d/e/c.txt"], &[0, 1, 1]);
    expect(&["d/e/c.txt"], &NONE, &[1]);

    p.write(".limit", "4");
    expect(&[], &["a.txt"], &[1, 1, 1]);
    p.write(".limit", "9");
    p.remove("d/.limit");
    expect(&[], &["a.txt", "d/b.txt", "d/e/c.txt"], &[0, 0, 0]);
}
