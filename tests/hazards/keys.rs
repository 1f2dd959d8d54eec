//! Keys are equal exactly when they should be, in every process and every release.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::{fs, io};

use restamp::fuzzing::key_digest;
use serde::Serialize;

use crate::common::Project;
use crate::support::{as_child, child, count, only_cache_file, works};

#[derive(Serialize)]
struct Feet(u8);

#[derive(Serialize)]
struct Metres(u8);

#[derive(Serialize)]
enum Mode {
    Off,
    Level { at: i16 },
}

/// The digest that a tracker stores for `key`, which ends its record.
fn stored(key: impl Serialize) -> String {
    let project = Project::new();
    restamp::input_changed(&project.store("key"), key, |_, _| io::Result::Ok(())).unwrap();
    let record = fs::read(only_cache_file(&project, "-record")).unwrap();
    blake3::Hash::from_bytes(*record.last_chunk().unwrap()).to_string()
}

/// The encodings are worked out from `docs/internals/format.md`. A change here empties every user's
/// cache.
#[test]
fn keys_have_their_known_digests() {
    let known: [(String, &[u8], &str); 9] = [
        (stored(()), b"\x00", "2d3adedff11b61f14c886e35afa036736dcd87a74d27b5c1510225d0f592e213"),
        (
            stored("é"),
            b"\x10\x02\xc3\xa9",
            "8996e9de8cad0870729faf1fc951eaa971583d8e1d5256c9a0390e62c902488d",
        ),
        (
            stored((true, 300usize, -2i32, 'a')),
            b"\x14\x02\x06\xac\x02\x0a\x03\x0f\x61\x16",
            "f1cf42b104696ff5fe9474d77dfc9d4c37cc68ed057aede5a4d39f10eb775b11",
        ),
        (
            stored(1f32),
            b"\x0d\x80\x80\x80\xfc\x03",
            "03949be15688c2499616be7af042e7df9038dae67fb4a4877e50e05bfe87c58f",
        ),
        (
            stored([Some(None), Some(Some(1u8))]),
            b"\x14\x13\x12\x13\x13\x03\x01\x16",
            "21bb928fe6fd1b781dc4c86716b4daef4127e975b382e324fe190181da133b26",
        ),
        (
            stored(Feet(1)),
            b"\x19\x04Feet\x03\x01",
            "486723a6f3e25ec96ec8c7ff60469b6feb6b6756d8a0bec217650d5fe0961857",
        ),
        (
            stored(Mode::Off),
            b"\x19\x04Mode\x17\x03Off",
            "3e0ca2eef36c2be4812c092a03a8f20d064b3ad5f7de44e759ed50c49464655e",
        ),
        (
            stored(Mode::Level { at: 1 }),
            b"\x19\x04Mode\x18\x05Level\x15\x10\x02at\x09\x02\x16",
            "17cd4e23fadaf2e4df3975ff04126eaa982dcf1ec680305eab68cf5172ed8e1f",
        ),
        (
            stored(HashMap::from([("aa", 1u8), ("b", 2)])),
            b"\x15\x10\x01b\x03\x02\x10\x02aa\x03\x01\x16",
            "cadaff7dc8493b3e72942ba1b0b9e3d4260593d0aca75b99268a7fe7f2806adf",
        ),
    ];
    for (stored, encoding, digest) in known {
        assert_eq!(stored, blake3::hash(encoding).to_string(), "{encoding:x?}");
        assert_eq!(stored, digest);
    }
}

#[test]
fn keys_that_look_alike_differ() {
    struct Ordered([(u8, u8); 2]);
    impl Serialize for Ordered {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map(self.0)
        }
    }
    let digests = [
        key_digest(&("ab", "c")),
        key_digest(&("a", "bc")),
        key_digest(&(vec!["a", "b"], vec!["c"])),
        key_digest(&(vec!["a"], vec!["b", "c"])),
        key_digest(&()),
        key_digest(&""),
        key_digest(&None::<()>),
        key_digest(&Some(())),
        key_digest(&Some(None::<()>)),
        key_digest(&Vec::<u8>::new()),
        key_digest(&BTreeMap::<u8, u8>::new()),
        key_digest(&1u8),
        key_digest(&Feet(1)),
        key_digest(&Metres(1)),
        key_digest(&0.0),
        key_digest(&-0.0),
        key_digest(&"Off"),
        key_digest(&Mode::Off),
        key_digest(&[1, 2]),
        key_digest(&[2, 1]),
        key_digest(&Ordered([(1, 1), (2, 2)])),
        key_digest(&Ordered([(2, 2), (1, 1)])),
        key_digest(&HashMap::from([(1, 2), (2, 1)])),
        key_digest(&HashMap::from([(1, 1), (2, 2)])),
    ];
    assert_eq!(HashSet::from(digests).len(), digests.len());
}

#[test]
fn half_a_million_keys_all_differ() {
    let digests: HashSet<_> = (0..500_000).map(|n| key_digest(&(n / 1000, n % 1000))).collect();
    assert_eq!(digests.len(), 500_000);
}

#[test]
#[ignore = "a child process of other tests"]
fn child_with_hashed_collections() {
    let (cache, _) = as_child();
    let sets = (0..20).map(|size| (size.to_string(), (0..size).collect::<HashSet<_>>()));
    if works(&cache.store("cached"), vec![Some(Box::new(sets.collect::<HashMap<_, _>>()))]) {
        count(&cache.store("runs")).unwrap();
    }
}

#[test]
fn hashed_collections_give_one_key_in_ten_processes() {
    let project = Project::new();
    for _ in 0..10 {
        let status = child(&project, "keys::child_with_hashed_collections", "").status();
        assert!(status.unwrap().success());
    }
    assert_eq!(project.store("runs").read().unwrap(), Some(1));
}
