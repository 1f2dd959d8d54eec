//! Trouble with the cache costs the work and one warning, and is never the tool's error.

use std::{fs, io};

use restamp::{FileCache, Lookup};
use serde::{Deserialize, Serialize};

use crate::common::{Project, steps};
use crate::hazards::{failing, failing_once, on_step, warnings};
use crate::support::{HIT, cause_of, miss, run};

#[test]
fn a_read_only_cache_hits_warns_once_and_fails_only_save() {
    let project = Project::with(&[("a", "one"), ("b", "two"), ("c", "three")]);
    project.lint("a");
    let set_modes = |dirs, files| {
        let paths = project.disk_state(".cache").into_keys();
        paths.for_each(|path| project.chmod(&path, if path.is_dir() { dirs } else { files }));
    };
    project.unprivileged(|| {
        set_modes(0o555, 0o444);
        let cache = project.file_cache();
        let ((), warned) = warnings(|| {
            assert_eq!(project.lint_in(&cache, "a"), HIT);
            cache.save().unwrap();
            for name in ["b", "c"] {
                assert_eq!(project.lint_in(&cache, name), "no earlier run");
                let error = cache.save().unwrap_err();
                assert!(error.path().unwrap().starts_with(project.path(".cache")), "{error}");
            }
        });
        assert_eq!(warned.lines().count(), 1, "{warned}");
        assert_eq!(project.lint_in(&cache, "b"), HIT, "the handle keeps what it could not save");
        assert!(cache.save().is_err());
        set_modes(0o755, 0o644);
        cache.save().unwrap();
        assert_eq!([project.lint("b"), project.lint("c")], [HIT; 2]);
    });
}

#[test]
fn a_full_disk_costs_one_warning() {
    let project = Project::with(&[("a", "one"), ("b", "two")]);
    let lint = || {
        let cache = project.file_cache();
        ["a", "b"].map(|name| project.lint_in(&cache, name))
    };
    let (causes, warned) = warnings(|| failing(&["write"]).apply(lint));
    assert_eq!(causes, ["no earlier run"; 2]);
    assert_eq!(warned.lines().count(), 1, "{warned}");
    assert_eq!(lint(), ["no earlier run"; 2]);
    assert_eq!(lint(), [HIT; 2]);
}

#[test]
fn a_failure_at_any_step_loses_no_earlier_result_and_the_next_save_succeeds() {
    let prepared = || {
        let project = Project::with(&[("a", "one"), ("b", "two")]);
        project.lint("a");
        project
    };
    let project = prepared();
    for step in 0..steps(Default::default(), || project.lint("b")).1.len() {
        let project = prepared();
        let cache = project.file_cache();
        let _ = failing_once(step).apply(|| (project.lint_in(&cache, "b"), cache.save()));
        assert_eq!(project.lint("a"), HIT);
        project.lint_in(&cache, "b");
        cache.save().unwrap();
        assert_eq!(project.lint("b"), HIT);
    }
}

#[test]
fn a_file_system_without_locks_still_caches() {
    let project = Project::with(&[("a", "text")]);
    let without_locks = on_step(|name, _| match name {
        "lock" => Err(io::ErrorKind::Unsupported.into()),
        _ => Ok(()),
    });
    let (causes, warned) = warnings(|| without_locks.apply(|| [(); 2].map(|()| project.lint("a"))));
    assert_eq!(causes, ["no earlier run", HIT]);
    assert_eq!(warned.lines().count(), 1, "{warned}");
}

#[test]
fn a_damaged_log_is_a_miss_and_then_a_hit() {
    let project = Project::with(&[("a", "text")]);
    project.lint("a");
    let sound = fs::read(project.log()).unwrap();
    let flipped = |at: usize| [&sound[..at], &[!sound[at]], &sound[at + 1..]].concat();
    let cuts = (0..sound.len()).step_by(17).map(|length| sound[..length].to_vec());
    for damaged in cuts.chain((0..sound.len()).step_by(13).map(flipped)) {
        fs::write(project.log(), damaged).unwrap();
        let (_, warned) = warnings(|| project.lint("a"));
        assert!(warned.lines().count() <= 1, "{warned}");
        assert_eq!(warnings(|| project.lint("a")), (HIT.into(), String::new()));
    }
    fs::write(project.log(), &sound[..20]).unwrap();
    assert_eq!(project.lint("a"), "the record is damaged");
}

#[test]
fn a_file_in_place_of_the_cache_directory_is_left_alone() {
    let project = Project::with(&[("a", "text")]);
    let cache = project.file_cache();
    project.write(".cache", "the user's");
    project.lint_in(&cache, "a");
    assert!(cache.save().is_err());
    assert_eq!(project.read(".cache"), "the user's");
}

#[test]
fn a_value_of_another_type_is_a_miss_and_is_replaced() {
    let project = Project::with(&[("a", "text")]);
    project.lint("a");
    let get = || FileCache::<u32>::open(&project.store("lint")).get(project.path("a"), ());
    assert_eq!(cause_of(&get()), "the record holds another type");
    miss(get()).insert(&7);
    assert!(matches!(get(), Lookup::Hit(7)));
}

#[test]
fn a_value_that_is_too_large_is_returned_with_one_warning() {
    let project = Project::with(&[("a", "text")]);
    let cache = project.file_cache();
    let lint = |size: usize| {
        let (value, cause) = run(cache.get(project.path("a"), size), |_| Ok("x".repeat(size)));
        assert_eq!(value.len(), size);
        cause == HIT
    };
    let (hits, warned) = warnings(|| [16 << 20, 16 << 20, 15 << 20, 15 << 20].map(lint));
    assert_eq!(hits, [false, false, false, true]);
    assert!(warned.lines().count() == 1 && warned.contains("16 MiB"), "{warned}");
    cache.save().unwrap();
}

#[derive(Default, Serialize, Deserialize)]
struct Nested(Vec<Nested>);

#[test]
fn a_value_or_a_key_that_is_too_deep_costs_one_warning() {
    let project = Project::with(&[("a", "text")]);
    let deep = || (0..300).fold(Nested::default(), |inner, _| Nested(vec![inner]));
    for (key, value) in [(Nested::default(), deep()), (deep(), Nested::default())] {
        let cache = FileCache::open(&project.store("lint"));
        let lint = || miss(cache.get(project.path("a"), &key)).insert(&value);
        let (_, warned) = warnings(|| [lint(), lint()]);
        assert!(warned.lines().count() == 1 && warned.contains("256"), "{warned}");
    }
}
