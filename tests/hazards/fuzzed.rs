//! A quick, seeded pass over the targets in `fuzz/`.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use restamp::{Style, fuzzing};

use crate::common::Project;
use crate::support::seeded;

fn holds<S: Strategy>(inputs: S, target: impl Fn(S::Value)) {
    let outcome = seeded(1000).run(&inputs, |input| {
        target(input);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

fn tree() -> Project {
    let project = Project::with(&[("a", "1"), ("d/a", "2"), ("d/e/a", "3")]);
    [("l", "d/e"), ("s", "."), ("d/u", "..")].into_iter().for_each(|(at, to)| project.link(at, to));
    project
}

#[test]
fn any_bytes_are_a_frame_or_a_value_that_comes_back_or_are_refused() {
    // Tags, counts and lengths are small numbers.
    holds(prop::collection::vec(prop_oneof![Just(0), 0..26u8, any::<u8>()], 0..100), |data| {
        fuzzing::record(&data);
        fuzzing::value(&data);
    });
}

#[test]
fn a_snapshot_with_any_bytes_changed_can_be_scanned_against_or_is_refused() {
    let project = tree();
    let sound = fuzzing::snapshot_of(project.root(), Style::Full);
    holds(prop::collection::vec(any::<(Index, u8)>(), 0..4), |edits| {
        let mut data = sound.clone();
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut data) = byte);
        fuzzing::snapshot(project.root(), &data);
    });
}

#[test]
fn the_normal_path_of_any_spelling_names_the_same_file() {
    let project = tree();
    let names = select(&["a", "d", "e", "l", "s", "u", ".", "..", "", "project", "\n."][..]);
    holds(prop::collection::vec(names, 0..8), |names| {
        for root in [project.root(), &project.path("s"), &project.path("l/..")] {
            fuzzing::paths(root, format!("./{}", names.join("/")).as_bytes());
        }
    });
}
