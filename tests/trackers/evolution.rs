//! What becomes of a stored value when its type changes.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use restamp::task::{Task, TaskCache};
use restamp::{PerFile, cached, last_output, tracked};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::common::Project;

trait Value: Serialize + DeserializeOwned + Clone + Send + Sync {}

impl<T: Serialize + DeserializeOwned + Clone + Send + Sync> Value for T {}

/// How many of the four ways to remember a result run work that returns `value`.
fn runs(project: &Project, value: &impl Value) -> usize {
    let count = AtomicUsize::new(0);
    let work = || {
        count.fetch_add(1, SeqCst);
        io::Result::Ok(value.clone())
    };
    cached(&project.store("cached"), (), |()| work()).unwrap();
    tracked(&project.store("tracked"), (), |_| work()).unwrap();
    drop(PerFile::new(&project.store("each")).run([project.path("a")], |_| work()).unwrap());
    Task::new("app/make").run(&TaskCache::new(&project.cache()), |_| work()).unwrap();
    count.into_inner()
}

#[track_caller]
fn assert_is_one_miss(old: impl Value, new: impl Value) {
    let project = Project::new();
    assert_eq!([runs(&project, &old), runs(&project, &old)], [4, 0]);
    assert_eq!([runs(&project, &new), runs(&project, &new)], [4, 0]);
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Counted {
    lines: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Wider {
    lines: Option<u32>,
    #[serde(default)]
    words: u32,
}

#[derive(Clone, Serialize, Deserialize)]
struct Flat<T> {
    #[serde(flatten)]
    inner: T,
}

#[test]
fn a_result_that_decodes_only_by_a_default_is_a_miss() {
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Renamed {
        rows: Option<u32>,
    }
    #[derive(Clone, Serialize, Deserialize)]
    struct Pair(u8, #[serde(default)] u8);
    #[derive(Clone, Serialize, Deserialize)]
    enum Level {
        #[serde(other)]
        Unknown,
    }
    assert_is_one_miss(Counted { lines: Some(3) }, Renamed::default());
    assert_is_one_miss(vec![Some(Counted::default())], vec![Some(Wider::default())]);
    assert_is_one_miss(Wider::default(), Counted::default());
    assert_is_one_miss(Flat { inner: Counted::default() }, Flat { inner: Wider::default() });
    assert_is_one_miss((1u8,), Pair(1, 2));
    assert_is_one_miss(restamp::Style::Hash, Level::Unknown);
    assert_is_one_miss((), Some(1));
}

#[test]
fn a_result_that_skips_empty_fields_or_has_no_fixed_order_is_a_hit() {
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Sparse {
        #[serde(default, alias = "remarks", skip_serializing_if = "Vec::is_empty")]
        notes: Vec<String>,
    }
    let unordered: HashMap<_, _> = (0..50).map(|n| (n.to_string(), n)).collect();
    let value = (Sparse::default(), Flat { inner: unordered }, serde_json::json!({"a": [1.5]}));
    let project = Project::new();
    assert_eq!([runs(&project, &value), runs(&project, &value)], [4, 0]);
}

#[test]
fn a_value_that_stands_for_no_work_may_gain_fields() {
    let project = Project::new();
    let store = project.store("kept");
    store.write(&Counted { lines: Some(3) }).unwrap();
    let expected = Wider { lines: Some(3), words: 0 };
    assert_eq!(store.read().unwrap(), Some(expected.clone()));
    let last = last_output(&store, |last: Option<Wider>| io::Result::Ok(last.unwrap()));
    assert_eq!(last.unwrap(), expected);
}
