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

/// `sound` with up to three bytes changed.
fn edited(sound: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<(Index, u8)>(), 0..4).prop_map(move |edits| {
        let mut data = sound.clone();
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut data) = byte);
        data
    })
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
    holds(edited(sound), |data| fuzzing::snapshot(project.root(), &data));
}

#[test]
fn traces_and_a_journal_with_any_bytes_changed_come_back_or_are_refused() {
    let project = tree();
    let scratch = project.outside("scratch");
    let [traces, journal] = fuzzing::traces_and_journal_of(project.root(), &scratch);
    holds(edited(traces), |data| fuzzing::traces(project.root(), &data));
    holds(edited(journal), |data| fuzzing::journal(&scratch, &data));
}

#[test]
fn a_pack_with_any_bytes_changed_and_any_rows_in_its_index_is_used_or_mended() {
    let project = Project::new();
    let scratch = project.outside("scratch");
    let sound = fuzzing::pack(&scratch, b"");
    let blob = [&[27][..], blake3::hash(b"made").as_bytes()].concat();
    let key = select(vec![blob, vec![1], vec![]]);
    let value = prop::collection::vec(prop_oneof![0..3u8, any::<u8>()], 0..6);
    let outcome = seeded(60).run(&(edited(sound), key, value), |(pack, key, value)| {
        fuzzing::pack(&scratch, &[pack, key, value].join(&b"\xfe\xfd"[..]));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn a_file_caches_entry_with_any_bytes_changed_is_used_or_replaced() {
    let project = tree();
    let sound = fuzzing::file_entry(project.root(), b"");
    holds(edited(sound), |data| drop(fuzzing::file_entry(project.root(), &data)));
}

#[test]
fn any_bytes_are_a_depfile_or_are_refused_and_escaped_names_come_back() {
    let byte = prop_oneof![9 => select(&b"aC/\\\\\\  \t:#$|\r\n\0"[..]), 1 => any::<u8>()];
    holds(prop::collection::vec(byte, 0..40), |data| {
        fuzzing::depfile(&data);
        fuzzing::depfile(&Vec::from_iter(data.into_iter().filter(|&byte| byte != 0)));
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
