//! Objects that are damaged, forged or too large.

use restamp::fuzzing;
use restamp::task::{Context, Status::*, Task};

use crate::builds::in_dir;
use crate::common::Project;
use crate::mock::{Answer, Mock};
use crate::support::client;
use crate::workloads::PLAN;

/// Where the fields of an unpacked object start.
const KEY_AT: usize = 16;
const SIZE_AT: usize = 48;
const HASH_AT: usize = 56;
const MAC_AT: usize = 88;
const ENTRY_AT: usize = 120;

fn holding_plan() -> (Mock, String, Vec<u8>) {
    let mock = Mock::start();
    client(mock.settings("s3").secret("secret")).expect(&in_dir(), PLAN, Ran);
    let (name, object) = mock.object();
    (mock, name, object)
}

fn unpacked(object: &[u8]) -> Vec<u8> {
    zstd::decode_all(object).unwrap()
}

fn edited(object: &[u8], edit: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut plain = unpacked(object);
    edit(&mut plain);
    zstd::encode_all(&plain[..], 1).unwrap()
}

fn entry_end(plain: &[u8]) -> usize {
    ENTRY_AT + u64::from_le_bytes(plain[SIZE_AT..HASH_AT].try_into().unwrap()) as usize
}

#[test]
fn a_bad_object_is_a_miss_with_one_warning_and_is_replaced() {
    let (mock, name, sound) = holding_plan();
    let mut wide = zstd::Encoder::new(Vec::new(), 1).unwrap();
    wide.window_log(27).unwrap();
    std::io::copy(&mut &unpacked(&sound)[..], &mut wide).unwrap();
    let cases = [
        (Vec::new(), "damaged or cut short"),
        (sound[..sound.len() / 2].to_vec(), "damaged or cut short"),
        (sound[..sound.len() - 1].to_vec(), "damaged or cut short"),
        ([&sound[..], b"more"].concat(), "damaged or cut short"),
        (b"<html>Please log in.</html>".to_vec(), "damaged or cut short"),
        (wide.finish().unwrap(), "damaged or cut short"),
        (edited(&sound, |it| it.truncate(it.len() - 1)), "damaged or cut short"),
        (edited(&sound, |it| *it.last_mut().unwrap() ^= 1), "damaged or cut short"),
        (edited(&sound, |it| it[ENTRY_AT + 100] ^= 1), "damaged or cut short"),
        (edited(&sound, |it| it.push(0)), "holds more than it lists"),
        (edited(&sound, |it| it[0] ^= 1), "is not restamp's"),
        (edited(&sound, |it| it[KEY_AT] ^= 1), "belongs to another key"),
        (edited(&sound, |it| it[MAC_AT..ENTRY_AT].fill(0)), "is not signed with this secret"),
        (edited(&sound, |it| it[HASH_AT] ^= 1), "is not signed with this secret"),
        (edited(&sound, |it| it[SIZE_AT + 3] = 1), "is not signed with this secret"),
    ];
    for (object, warning) in cases {
        mock.state().objects.insert(name.clone(), object);
        let [first, second] = [(); 2].map(|()| client(mock.settings("s3").secret("secret")));
        first.expect(&in_dir(), PLAN, Ran);
        first.expect_only(warning);
        second.expect(&in_dir(), PLAN, Downloaded);
    }
}

#[test]
fn an_object_that_is_moved_to_another_key_is_a_miss_even_with_its_header_mended() {
    for (mends, warning) in [(false, "belongs to another key"), (true, "is not signed")] {
        let mock = Mock::start();
        let signing = || client(mock.settings("s3").secret("secret"));
        let [(_, moved), (name, own)] = [1, 2].map(|number| {
            mock.state().objects.clear();
            signing().numbered(number);
            mock.object()
        });
        let key = &unpacked(if mends { &own } else { &moved })[KEY_AT..SIZE_AT];
        let moved = edited(&moved, |it| it[KEY_AT..SIZE_AT].copy_from_slice(key));
        mock.state().objects.insert(name, moved);
        let build = signing();
        assert_eq!(build.numbered(2), Ran);
        build.expect_only(warning);
    }
}

#[test]
fn after_a_change_of_the_secret_one_run_replaces_every_object() {
    let mock = Mock::start();
    let run = |settings, status| {
        let build = client(settings);
        (0..12).for_each(|number| assert_eq!(build.numbered(number), status));
        build
    };
    run(mock.settings("s3"), Ran).expect_no_warning();
    for secret in ["old", "new"] {
        run(mock.settings("s3").secret(secret), Ran).expect_only("is not signed with this secret");
        run(mock.settings("s3").secret(secret), Downloaded).expect_no_warning();
    }
    run(mock.settings("s3"), Downloaded).expect_no_warning();
}

#[test]
fn a_result_over_the_size_limit_goes_neither_way() {
    let mock = Mock::start();
    let limited = |bytes| client(mock.settings("s3").max_result_size(bytes));
    for (limit, status, is_refused) in
        [(9, Ran, true), (10, Ran, false), (9, Ran, true), (10, Downloaded, false)]
    {
        let build = limited(limit);
        build.expect(&in_dir(), "a=12345 b=12345", status);
        assert_eq!(build.warnings().contains("have 10 bytes, and the limit is 9"), is_refused);
    }
}

#[test]
fn a_small_object_that_unpacks_to_a_huge_value_is_refused_by_its_header() {
    let mock = Mock::start();
    let run = |build: &crate::builds::Build| {
        let work = |_: &Context| std::io::Result::Ok("0".repeat(3 << 20));
        Task::new("zeros").run(&build.tasks, work).unwrap().status()
    };
    assert_eq!([run(&mock.client("s3")), run(&mock.client("s3"))], [Ran, Downloaded]);
    assert!(mock.object().1.len() < 2000);
    let build = client(mock.settings("s3").max_result_size(2 << 20).read_only(true));
    assert_eq!(run(&build), Ran);
    build.expect_only("and the limit is 2097152");
}

#[test]
fn an_answer_without_an_end_is_a_miss() {
    let (mock, _, sound) = holding_plan();
    let frame_start = b"\x28\xb5\x2f\xfd\x00\x00".to_vec();
    let skippable_frames = b"\x50\x2a\x4d\x18\0\0\0\0".repeat(1000);
    let zeros = zstd::encode_all(&[0; 100_000][..], 1).unwrap();
    let cases = [
        (200, frame_start, vec![0; 3000], "damaged or cut short"),
        (200, Vec::new(), skippable_frames, "damaged or cut short"),
        (200, sound, zeros, "holds more than it lists"),
        (403, Vec::new(), vec![b'x'; 3000], "HTTP 403"),
    ];
    for (status, first, again, warning) in cases {
        mock.trouble(move |_| Some(Answer::Endless(status, first.clone(), again.clone())));
        let build = client(mock.settings("s3").read_only(true));
        build.expect(&in_dir(), PLAN, Ran);
        build.expect_only(warning);
    }
}

/// A quick, seeded pass over the target in `fuzz/`.
#[test]
fn an_object_with_any_bytes_changed_is_a_sound_result_or_is_refused() {
    let (_, _, object) = holding_plan();
    let mut plain = unpacked(&object);
    plain[KEY_AT..SIZE_AT].fill(0);
    let (entry, files) = plain[ENTRY_AT..].split_at(entry_end(&plain) - ENTRY_AT);
    let nodes = &entry[memchr::memmem::find(entry, b"\x03out\x00").unwrap() - 1..];
    let packed = zstd::encode_all(&plain[..], 1).unwrap();
    let seeds = [packed, plain.clone(), [nodes, b"\xfe\xfd", files].concat()];
    let scratch = Project::new();
    for seed in &seeds {
        assert_eq!(fuzzing::bucket_object(scratch.root(), seed), 1);
    }
    let mut random = fastrand::Rng::with_seed(1);
    for mut data in (0..300).flat_map(|_| seeds.clone()) {
        for _ in 0..random.usize(1..4) {
            let (at, any) = (random.usize(..data.len()), random.u8(..));
            data[at] = random.choice([b'/', b'.', 0, 1, 255, any]).unwrap();
        }
        fuzzing::bucket_object(scratch.root(), &data);
    }
}
