//! A hit returns what the work returned, or the value is refused.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;

use restamp::{ErrorKind, Result, fuzzing};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::common::Project;
use crate::support::only_cache_file;

#[track_caller]
fn comes_back<T: Serialize + DeserializeOwned + PartialEq + Debug + Clone>(value: T) {
    let project = Project::new();
    restamp::cached(&project.store("store"), (), |()| Result::<_>::Ok(value.clone())).unwrap();
    let hit: Result<T> = restamp::cached(&project.store("store"), (), |()| panic!("a miss"));
    assert_eq!(hit.unwrap(), value);
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Plain {
    Unit,
    Newtype(Option<Option<()>>),
    Tuple(u8, i64),
    Struct { address: IpAddr },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Number(u32),
    Plain(Plain),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Empty,
    Full {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        note: Option<String>,
        #[serde(flatten)]
        rest: BTreeMap<String, Untagged>,
    },
}

#[test]
fn every_shape_of_serde_comes_back() {
    let address = [127, 0, 0, 1].into();
    let options = [None, Some(None), Some(Some(()))].map(Plain::Newtype);
    let others = [Plain::Unit, Plain::Tuple(1, i64::MIN), Plain::Struct { address }];
    for plain in options.into_iter().chain(others) {
        let rest =
            [("a".into(), Untagged::Plain(plain.clone())), ("b".into(), Untagged::Number(1))];
        comes_back((plain, Tagged::Empty, Tagged::Full { note: None, rest: rest.into() }));
    }
    comes_back((u128::MAX, i128::MIN, char::MAX, f64::INFINITY, f32::MIN_POSITIVE));
    comes_back(BTreeMap::from([((1, 2), vec![(); 3])]));
    comes_back(json!({"a": [null, 1, -1, 1.0, u64::MAX, "text", {"b": {}}]}));
}

fn nested(levels: usize) -> Value {
    (0..levels).fold(Value::Null, |inner, _| Value::Array(vec![inner]))
}

#[test]
fn nesting_is_kept_up_to_256_levels_and_refused_beyond() {
    comes_back(nested(256));
    let project = Project::new();
    let store = project.store("store");
    store.write(&1).unwrap();
    let as_key = restamp::input_changed(&store, nested(257), |_, _| Ok(()));
    for error in [store.write(&nested(257)).unwrap_err(), as_key.unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::Value);
        assert!(error.to_string().contains("256 levels"), "{error}");
    }
    assert_eq!(store.read().unwrap(), Some(1));
}

#[test]
fn a_stored_value_that_is_endlessly_deep_or_long_is_a_miss() {
    let project = Project::new();
    let store = project.store("store");
    store.write(&()).unwrap();
    let read = |value: &[u8]| {
        let length = (value.len() as u64).to_le_bytes();
        let body = [&[3][..], &[0; 40], &[1, 0, 0, 0], &length, value].concat();
        project.write(only_cache_file(&project, "-record"), fuzzing::seal(&body));
        store.read::<Value>().unwrap()
    };
    assert_eq!(read(b"\x14\x00\x16"), Some(nested(1)));
    // Lists, maps, options and variants without end, and a string of 2^63 bytes.
    for opening in [&b"\x14"[..], b"\x15\x10\x00", b"\x13", b"\x18\x00"] {
        assert_eq!(read(&opening.repeat(100_000)), None);
    }
    assert_eq!(read(b"\x10\x80\x80\x80\x80\x80\x80\x80\x80\x80\x01"), None);
}
