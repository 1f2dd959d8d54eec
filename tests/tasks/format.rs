//! Keys and output hashes are what `docs/internals/format.md` says, and stay so in every release.

use std::io;
use std::sync::mpsc::{Sender, channel};

use proptest::prelude::*;
use proptest::sample::Index;
use restamp::task::{Context, DiskStore, Entry, Outcome, Store, Task};
use restamp::{Digest, Files, fuzzing};
use serde::Serialize;

use crate::faults::seeded;
use crate::support::{Build, expand, expander, in_dir};

const PLAN: &str = "a*=1 l>a";

struct Spy(Sender<(Digest, Vec<u8>)>);

impl Store for Spy {
    fn fetch(&self, _: Digest, _: &DiskStore) -> io::Result<Option<Entry>> {
        Ok(None)
    }

    fn publish(&self, key: Digest, entry: &Entry, _: &DiskStore) -> io::Result<()> {
        self.0.send((key, entry.to_bytes())).map_err(io::Error::other)
    }
}

/// A dependency, a task with every kind of input, and what the second published.
fn sample() -> (Outcome, Outcome<String>, (Digest, Vec<u8>)) {
    let (sender, published) = channel();
    let build = Build::new().with(|tasks| tasks.remote(Spy(sender)));
    let first = build.idle(&Task::new("first"));
    let task = in_dir().version("2").input("n", 1u8).env("RESTAMP_UNSET").output_area("gen");
    let outcome = build.make(&task.uses(&first).portable(true), PLAN);
    (first, outcome, published.try_iter().last().unwrap())
}

fn hash(bytes: impl AsRef<[u8]>) -> [u8; 32] {
    blake3::hash(bytes.as_ref()).into()
}

fn packed(fields: impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(&fields).unwrap()
}

#[test]
fn digests_have_their_known_values() {
    let (first, outcome, (shared_key, _)) = sample();
    let digests =
        [first.key(), first.output_hash(), outcome.key(), outcome.output_hash(), shared_key];
    assert_eq!(
        digests.map(|digest| digest.to_string()),
        [
            "f66569053ef0f7858a04bb24302679d843b198a10cdfdb205cd0c16f8824f957",
            "f1dd58c9a87db7e65c30942e92fd7abeb7aabfe5fd8e4596641322a95267a102",
            "85c108e3bb1d6c4252279e7b3e70ba632a250bf35a341507666c33a6eeb2801d",
            "f06c2394e8e0e08fac6ec3dc6d31beb0ee9f3315d97e34ff9c2ec80c90b2d595",
            "57a9b7d65ac3d052fa380490579b797647fd90a704c724e84e7dd6bcbe13eff9"
        ]
    );
}

#[test]
fn digests_follow_from_the_manual() {
    let (first, outcome, (shared_key, _)) = sample();
    let used: [u8; 32] = first.output_hash().as_bytes().try_into().unwrap();
    let fingerprint = (
        hash(packed(([0u8; 32], "2", None::<&[u8]>))),
        vec![("n", hash([3, 1]))],
        vec![("RESTAMP_UNSET", None::<[u8; 32]>)],
        vec![("first", used)],
        hash([&4u64.to_le_bytes()[..], b"plan", &[1, 0], &hash(PLAN)].concat()),
        hash(packed((vec!["out"], vec!["out"], vec!["gen"], true))),
    );
    let key = hash(packed(("restamp task key 1", "app/make", fingerprint)));
    assert_eq!(outcome.key().as_bytes(), key);
    assert_eq!(shared_key.as_bytes(), hash(packed(("restamp shared key 1", key, None::<()>))));

    let nodes =
        packed((3u8, ("out", 0u8), ("out/a", 1u8, hash("1"), 1u64, true), ("out/l", 2u8, "a")));
    let value = hash([&[16, 8], PLAN.as_bytes()].concat());
    assert_eq!(outcome.output_hash().as_bytes(), blake3::keyed_hash(&value, &nodes).as_bytes());
}

#[test]
fn the_full_key_and_the_lists_have_their_known_values_and_follow_from_the_manual() {
    let (sender, published) = channel();
    let build = Build::new().with_parts().with(|tasks| tasks.remote(Spy(sender)));
    let work = |task: &Context| {
        task.fs().exists("second");
        task.fs().find(&Files::new("second").include("a"))?;
        task.fs().env("RESTAMP_UNSET");
        expand(task)
    };
    let full_key = expander().portable(true).run(&build.tasks, work).unwrap().key();
    assert_eq!(
        full_key.to_string(),
        "ee893e816335e97afcee73745611b484367137c1ec4c808a478f4e7f33d9383c"
    );

    let plain = |task: &Context| task.fs().write("out/main", "");
    let other = Build::new().with_parts();
    let key = expander().run(&other.tasks, plain).unwrap().key();
    let key: [u8; 32] = key.as_bytes().try_into().unwrap();
    let search = b"second\0\x15\x10\x08includes\x14\x10\x01a\x16\x10\x08excludes\x14\x16\
                   \x10\x0fobeys_gitignore\x01\x16";
    let queries: [(u8, &[u8]); 5] =
        [(2, b"first/a"), (2, b"second/a"), (3, b"second"), (4, search), (5, b"RESTAMP_UNSET")];
    let [absent, file, present, found, unset] = queries;
    let trace = (
        5u8,
        (absent, 1u8),
        (file, 3u8, hash("1"), false),
        (present, 2u8),
        (found, 7u8, hash("a\0")),
        (unset, 1u8),
    );
    assert_eq!(full_key.as_bytes(), hash(packed(("restamp discovered key 1", key, trace))));

    let (shared_key, entry) = published.try_iter().last().unwrap();
    assert_eq!(shared_key.as_bytes(), hash(packed(("restamp shared key 1", key, None::<()>))));
    let label = packed(("app/expand", hash(packed(("restamp read lists 1", key)))));
    // The sections of a frame that has three start at this offset.
    assert!(entry[121..].starts_with(&label));
    assert!(entry.ends_with(&packed((vec![&queries[..]], Vec::<()>::new()))));
}

#[test]
fn an_entry_with_any_bytes_changed_is_a_sound_tree_or_is_refused() {
    let (_, _, (_, sound)) = sample();
    let byte = prop_oneof![0..8u8, Just(b'/'), Just(b'.'), any::<u8>()];
    let outcome = seeded(3000).run(&prop::collection::vec((any::<Index>(), byte), 0..4), |edits| {
        let mut body = sound[52..].to_vec();
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut body) = byte);
        fuzzing::entry(&fuzzing::seal(&body));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}
