//! A server that sends wrong bytes and bad paths.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use prost::Message;
use restamp::fuzzing;
use restamp::task::{Event, Status::*, Task};

use crate::builds::{Build, in_area, in_dir};
use crate::fake::{Call, Fake, State, api};
use crate::support::{PLAN, STREAMED, client};

fn holding(task: &Task, plan: &str) -> Fake {
    let fake = Fake::start();
    fake.client().expect(task, plan, Ran);
    fake
}

/// The entry's frame, and the hashes of its files.
fn manifest(state: &mut State) -> (Vec<u8>, Vec<u8>) {
    let digest = state.result().output_files[0].digest.clone().unwrap();
    postcard::from_bytes(&state.blobs[&digest]).unwrap()
}

fn set_manifest(state: &mut State, manifest: (Vec<u8>, Vec<u8>)) {
    let digest = state.add(postcard::to_stdvec(&manifest).unwrap());
    state.result().output_files[0].digest = Some(digest);
}

/// Replaces the last `old` in the entry by as many bytes, and makes its checksum right.
fn edit_entry(state: &mut State, old: &[u8], new: &[u8]) {
    let (mut frame, hashes) = manifest(state);
    let at = memchr::memmem::rfind(&frame, old).unwrap();
    frame[at..at + old.len()].copy_from_slice(new);
    set_manifest(state, (fuzzing::seal(&frame[52..]), hashes));
}

fn edit_tree(state: &mut State, edit: impl FnOnce(&mut api::Tree)) {
    let digest = state.result().output_directories[0].tree_digest.clone().unwrap();
    let mut tree = api::Tree::decode(&state.blobs[&digest][..]).unwrap();
    edit(&mut tree);
    let digest = state.add(tree.encode_to_vec());
    state.result().output_directories[0].tree_digest = Some(digest);
}

#[test]
fn a_blob_that_is_altered_cut_or_too_long_is_not_kept() {
    let spoilers: [fn(&mut Vec<u8>); 3] = [|it| it[7] ^= 1, |it| it.truncate(9), |it| it.push(0)];
    for (bytes, spoil) in [1000, STREAMED].into_iter().flat_map(|it| spoilers.map(|s| (it, s))) {
        let fake = Fake::start();
        fake.client().expect_noise("file", bytes, Ran);
        fake.state().blobs.values_mut().filter(|it| it.len() as u64 == bytes).for_each(spoil);
        let build = fake.client();
        build.expect_noise("file", bytes, Ran);
        build.expect_one_warning("do not match the digest");
        assert_eq!(build.stored().1, 1);
    }
}

#[test]
fn a_failed_download_leaves_the_outputs_as_they_were() {
    let fake = holding(&in_dir(), "a=new b=spoilt");
    let build = fake.client();
    build.expect(&in_dir(), "a=old c=old", Ran);
    fake.state().blobs.values_mut().filter(|it| *it == b"spoilt").for_each(|it| it[0] ^= 1);

    // The warning comes between the download and the run.
    let seen = Arc::new(Mutex::new(BTreeMap::new()));
    let out = build.path("out");
    let looker = (seen.clone(), Build::new());
    let before = build.disk_state("out");
    let build = build.with(|tasks| {
        tasks.on_event(move |event| {
            if matches!(event, Event::Warning { .. }) {
                *looker.0.lock().unwrap() = looker.1.disk_state(&out);
            }
        })
    });
    build.expect(&in_dir(), "a=new b=spoilt", Ran);
    assert_eq!(*seen.lock().unwrap(), before);
}

#[test]
fn a_result_that_is_not_as_restamp_writes_it_is_not_used() {
    fn size(state: &mut State) -> &mut i64 {
        &mut state.result().output_files[0].digest.as_mut().unwrap().size_bytes
    }
    fn rename(state: &mut State, name: &str) {
        edit_tree(state, |tree| tree.children[0].files[0].name = name.into());
    }
    let foreign = "not restamp's";
    let other_tree = "not the one in the manifest";
    type Edit = fn(&mut State);
    let cases: [(Edit, _); 14] = [
        (|it| it.result().exit_code = 1, "the result of a failure"),
        (|it| it.result().output_files[0].path = "../manifest".into(), foreign),
        (|it| it.result().output_directories[0].path = "/outputs".into(), foreign),
        (|it| it.result().output_files.extend_from_within(..), foreign),
        (|it| it.result().output_symlinks.push(Default::default()), foreign),
        (|it| it.result().output_files[0].digest.as_mut().unwrap().hash = "../x".into(), foreign),
        (|it| *size(it) = -1, foreign),
        (|it| *size(it) = i64::MAX, "the limit is 268435456"),
        (|it| it.result().output_files[0].contents = b"other".into(), "does not match its digest"),
        (|it| set_manifest(it, (b"no frame".into(), Vec::new())), "cannot use a cache entry"),
        (|it| rename(it, ".."), other_tree),
        (|it| rename(it, "b"), other_tree),
        (|it| edit_tree(it, |tree| tree.children.clear()), other_tree),
        (|it| edit_entry(it, blake3::hash(b"two").as_bytes(), &[7; 32]), other_tree),
    ];
    for (edit, warning) in cases {
        let fake = holding(&in_dir(), PLAN);
        edit(&mut fake.state());
        let build = fake.client();
        build.expect(&in_dir(), PLAN, Ran);
        build.expect_one_warning(warning);
    }
}

#[test]
fn a_manifest_with_a_bad_path_is_refused_before_any_file_is_fetched() {
    let cases = [
        ("../names", "outside the project's root"),
        ("/x/names", "outside the project's root"),
        ("out/../n", "its parent is not listed"),
        ("out/.git", "git's own"),
        ("out/link", "listed twice"),
        ("out/l/me", "its parent is not listed"),
    ];
    let plan = "l>.. link>.. name=1";
    for (path, warning) in cases {
        let fake = holding(&in_dir(), plan);
        edit_entry(&mut fake.state(), b"out/name", path.as_bytes());
        fake.calls();
        let build = client(fake.settings().read_only(true));
        build.expect(&in_dir(), plan, Ran);
        build.expect_one_warning(warning);
        assert_eq!(fake.calls(), [Call::Capabilities, Call::GetResult, Call::ReadBatch]);
        assert!(!build.exists("../names") && !build.exists("n") && !build.exists("me"));
    }
}

#[test]
fn a_well_formed_result_writes_nothing_that_its_task_does_not_own() {
    let fake = Fake::start();
    let key = client(fake.settings()).make(&in_area(), "name=1").key();
    let (action, _) = fake.state().results.drain().next().unwrap();
    for path in ["src/name", "out/in/name", "plan"] {
        // Another task's sound result, relabelled.
        let other = Task::new("app/make").output(path);
        let write = |task: &restamp::task::Context| {
            std::fs::write(task.path(path), "theirs").map(|()| "name=1".to_owned())
        };
        let other_key = other.run(&fake.client().tasks, write).unwrap().key();
        edit_entry(&mut fake.state(), other_key.as_bytes(), key.as_bytes());
        let (_, result) = fake.state().results.drain().next().unwrap();
        fake.state().results.insert(action.clone(), result);

        let build = client(fake.settings().read_only(true));
        build.write("src/name", "mine");
        build.link("out/in", "../src");
        assert_eq!(build.make(&in_area(), "name=1").status(), Ran);
        build.expect_warning(&format!("cannot use {path}"));
        assert_eq!([build.read("src/name"), build.read("plan")], ["mine", "name=1"]);
        fake.state().results.clear();
    }
}

#[test]
fn the_result_of_another_key_is_not_used() {
    let fake = holding(&in_dir(), "a=1");
    let other = fake.state().result().clone();
    fake.client().expect(&in_dir(), "a=2", Ran);
    fake.state().results.values_mut().for_each(|result| *result = other.clone());
    let build = fake.client();
    build.expect(&in_dir(), "a=2", Ran);
    build.expect_warning("the result of another key");
}

#[test]
fn a_result_over_the_size_limit_goes_neither_way() {
    let plan = "a=12345 b=12345";
    let fake = Fake::start();
    let limited = |bytes| client(fake.settings().max_result_size(bytes));
    let build = limited(9);
    build.expect(&in_dir(), plan, Ran);
    build.expect_one_warning("its outputs have 10 bytes, and the limit is 9");
    limited(10).expect(&in_dir(), plan, Ran);
    limited(9).expect(&in_dir(), plan, Ran);
    limited(10).expect(&in_dir(), plan, Downloaded);
}

#[test]
fn a_manifest_with_too_many_files_or_levels_is_refused() {
    let deep = vec![(["d"; 129].join("/").into_bytes(), 0u8)];
    let many = [postcard::to_stdvec(&1_000_001usize).unwrap(), vec![0; 2_000_002]].concat();
    for (nodes, warning) in [(postcard::to_stdvec(&deep).unwrap(), "too deep"), (many, "too much")]
    {
        let fake = Fake::start();
        fake.client().numbered(1);
        let (frame, _) = manifest(&mut fake.state());
        // The last section is one byte, an empty list, and its length is the last of three.
        let mut body = [&frame[52..frame.len() - 1], &nodes].concat();
        body[61..69].copy_from_slice(&(nodes.len() as u64).to_le_bytes());
        set_manifest(&mut fake.state(), (fuzzing::seal(&body), Vec::new()));
        let build = fake.client();
        assert_eq!(build.numbered(1), Ran);
        build.expect_one_warning(warning);
    }
}

/// A quick, seeded pass over the target in `fuzz/`.
#[test]
fn a_result_with_any_bytes_changed_is_a_sound_plan_or_is_refused() {
    let fake = holding(&in_dir(), PLAN);
    let (result, manifest) = {
        let mut state = fake.state();
        (state.result().encode_to_vec(), manifest(&mut state))
    };
    let first_node = memchr::memmem::find(&manifest.0, b"\x03out\x00").unwrap();
    let nodes = manifest.0[first_node - 1..].to_vec();
    let whole = [result, b"\xfe\xfd".into(), postcard::to_stdvec(&manifest).unwrap()].concat();
    let mut random = fastrand::Rng::with_seed(1);
    for mut data in (0..500).flat_map(|_| [nodes.clone(), whole.clone()]) {
        for _ in 0..random.usize(0..3) {
            let at = random.usize(..data.len());
            let any = random.u8(..);
            data[at] = random.choice([b'/', b'.', 0, 1, any]).unwrap();
        }
        fuzzing::remote_result(&data);
    }
}
