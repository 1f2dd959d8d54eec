//! The trackers of values, and the stores under them.

use std::cell::Cell;
use std::io;
use std::time::SystemTime;

use restamp::{CacheStore, cached, input_changed, last_output, output_changed, timestamp};

use crate::common::{Project, fail};

#[test]
fn cached_remembers_one_input_and_its_result() {
    let (project, mut runs) = (Project::new(), Vec::new());
    for input in [1, 1, 3, 1] {
        let result = cached(&project.store("s"), input, |input| {
            runs.push(input);
            io::Result::Ok(input * 2)
        });
        assert_eq!(result.unwrap(), input * 2);
    }
    assert_eq!(runs, [1, 3, 1]);
}

#[test]
fn a_closures_own_error_comes_back_untouched_and_is_not_cached() {
    #[derive(Debug, PartialEq)]
    enum Own {
        Code(u8),
        Cache,
    }
    impl From<restamp::Error> for Own {
        fn from(_: restamp::Error) -> Own {
            Own::Cache
        }
    }
    let project = Project::new();
    let run = |result: Result<u8, Own>| cached(&project.store("s"), (), |()| result);
    assert_eq!(run(Err(Own::Code(7))), Err(Own::Code(7)));
    assert_eq!([run(Ok(1)), run(Ok(2))], [Ok(1), Ok(1)]);
}

#[test]
fn last_output_always_runs_and_gets_the_last_success() {
    let project = Project::new();
    let run = |result: io::Result<u8>| {
        let mut given = None;
        let _ = last_output(&project.store("s"), |last| {
            given = Some(last);
            result
        });
        given.unwrap()
    };
    assert_eq!([Ok(1), Ok(2), fail(), Ok(3)].map(run), [None, Some(1), Some(2), Some(2)]);
    assert_eq!(project.store("s").read().unwrap(), Some(3_u8));
}

#[test]
fn input_changed_compares_with_the_last_input() {
    let project = Project::new();
    let run = |input| {
        input_changed(&project.store("s"), input, |changed, given| {
            assert_eq!(given, input);
            io::Result::Ok(changed)
        })
    };
    assert_eq!([1, 1, 2, 2, 1].map(|input| run(input).unwrap()), [true, false, true, false, true]);
}

#[test]
fn output_changed_counts_the_works_own_writes_as_no_change() {
    let (project, output) = (Project::new(), Cell::new(0));
    let run = || {
        let work = |changed, before| {
            output.set(before + 1);
            io::Result::Ok((changed, before))
        };
        output_changed(&project.store("s"), || Ok(output.get()), work).unwrap()
    };
    assert_eq!([run(), run()], [(true, 0), (false, 1)]);
    output.set(9);
    assert_eq!([run(), run()], [(true, 9), (false, 10)]);
}

#[test]
fn timestamp_gives_the_start_of_the_last_success() {
    let project = Project::new();
    let run = || timestamp(&project.store("s"), |last| io::Result::Ok((last, SystemTime::now())));
    let before = SystemTime::now();
    let (none, during) = run().unwrap();
    assert_eq!(none, None);
    assert!(timestamp(&project.store("s"), |_| fail::<()>()).is_err());
    assert!((before..=during).contains(&run().unwrap().0.unwrap()));
}

#[test]
fn a_new_version_makes_every_record_a_miss() {
    let project = Project::new();
    let store = |version| project.cache().version(version).sub("sub").version("own").store("s");
    store(1).write("old").unwrap();
    assert_eq!(store(1).read().unwrap(), Some("old".to_string()));
    assert_eq!(store(2).read::<String>().unwrap(), None);
}

#[test]
fn every_name_is_a_store_of_its_own_inside_the_cache() {
    let (project, long) = (Project::new(), "x".repeat(5000));
    let names = ["", ".", "..", "../up", "a/b", "a_b", "A_B", "con", "\0", "é", &long];
    let stores = |name| [project.store(name), project.cache().sub(name).store(name)];
    let stores: Vec<_> = names.into_iter().flat_map(stores).collect();
    stores.iter().enumerate().for_each(|(index, store)| store.write(&index).unwrap());
    for (index, store) in stores.iter().enumerate() {
        assert_eq!(store.read().unwrap(), Some(index));
    }
    assert_eq!(project.root().read_dir().unwrap().count(), 1);
}

#[test]
fn a_lone_store_keeps_a_value_and_refuses_a_directory() {
    let project = Project::new();
    let store = CacheStore::new(project.path("new/dir/value")).unwrap();
    store.write(&[1, 2]).unwrap();
    assert_eq!(store.read().unwrap(), Some([1, 2]));
    store.clear().unwrap();
    assert_eq!(store.read::<[u8; 2]>().unwrap(), None);
    assert_eq!(CacheStore::new(project.root()).unwrap_err().path(), Some(project.root()));
}

#[test]
fn the_executable_adds_to_the_version_in_either_order() {
    let project = Project::new();
    let by_executable = || project.cache().version_by_executable().unwrap();
    let read = |cache: restamp::CacheDir| cache.store("s").read::<u8>().unwrap();
    by_executable().version(1).store("s").write(&7).unwrap();
    assert_eq!(read(project.cache().version(1).version_by_executable().unwrap()), Some(7));
    let others = [by_executable(), by_executable().version(2), project.cache().version(1)];
    assert_eq!(others.map(read), [None; 3]);

    by_executable().sub("sub").version(1).store("s").write(&7).unwrap();
    assert_eq!(read(by_executable().sub("sub").version(1)), Some(7));
    assert_eq!(read(project.cache().sub("sub").version(1)), None);
}
