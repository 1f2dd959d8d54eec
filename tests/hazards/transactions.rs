//! Trackers that commit together, and fall together.

use std::io;
use std::panic::{self, AssertUnwindSafe};

use restamp::{CacheDir, ErrorKind, Result, Style};

use crate::common::{Project, fail};
use crate::support::{Tracker, count, fail_on, only_cache_file, works};

fn numbers<const N: usize>(cache: &CacheDir, names: [&str; N]) -> [Option<u32>; N] {
    names.map(|name| cache.store(name).read().unwrap())
}

fn count_together(cache: &CacheDir, names: &[&str]) {
    let all = |cache: &CacheDir| names.iter().try_for_each(|at| count(&cache.store(at)).map(drop));
    cache.transaction(all).unwrap();
}

#[test]
fn no_inner_tracker_moves_on_when_the_outer_closure_fails_or_panics() {
    let endings: [fn() -> io::Result<()>; 2] = [fail, || panic::resume_unwind(Box::new(()))];
    for ending in endings {
        let project = Project::with(&[("a", "old")]);
        let files = [project.path("a")];
        let run = |ending: fn() -> io::Result<()>| {
            project.cache().transaction(|cache| {
                restamp::last_output(&cache.store("outer"), |last: Option<(u32, bool)>| {
                    let store = cache.sub("sub").store("inner");
                    let report =
                        Tracker::DiffInputs.run(&store, Style::Hash, &files, |_| Ok(()))?;
                    ending()?;
                    let runs = last.map_or(0, |(runs, _)| runs) + 1;
                    io::Result::Ok((runs, report.unwrap().has_changes()))
                })
            })
        };
        assert_eq!(run(|| Ok(())).unwrap(), (1, true));
        project.write("a", "new");
        assert!(!matches!(panic::catch_unwind(AssertUnwindSafe(|| run(ending))), Ok(Ok(_))));
        project.write("a", "old");
        assert_eq!([run(|| Ok(())).unwrap(), run(|| Ok(())).unwrap()], [(2, true), (3, false)]);
    }
}

#[test]
fn a_failure_that_the_transaction_survives_stays_in_flight() {
    let project = Project::new();
    let work = |cache: &CacheDir| {
        assert!(works(&cache.store("cached"), 1) && !works(&cache.store("cached"), 1));
        fail_on(&cache.store("cached"), 2);
        count(&cache.store("count"))
    };
    project.cache().transaction(work).unwrap();
    assert!(works(&project.store("cached"), 1));
}

#[test]
fn an_inner_transaction_rolls_back_alone_and_its_work_stays_in_flight() {
    let project = Project::new();
    let work = |cache: &CacheDir| {
        assert!(works(&cache.store("cached"), 1));
        let inner = cache.transaction(|inner| {
            assert!(works(&inner.store("cached"), 2));
            count(&inner.store("count"))?;
            fail::<()>()
        });
        assert!(inner.is_err());
        count(&cache.store("count"))
    };
    assert_eq!(project.cache().transaction(work).unwrap(), 1);
    assert!(works(&project.store("cached"), 1));
}

#[test]
fn records_that_were_committed_together_are_lost_together() {
    let losses: [fn(&Project); 3] = [
        |project| project.remove(only_cache_file(project, "-group")),
        |project| project.store("b").clear().unwrap(),
        |project| {
            let path = only_cache_file(project, "-group");
            let mut bytes = std::fs::read(&path).unwrap();
            *bytes.last_mut().unwrap() ^= 1;
            project.write(path, bytes);
        },
    ];
    for lose in losses {
        let project = Project::new();
        let cache = project.cache();
        // An earlier record of its own must not come back either.
        count(&cache.store("a")).unwrap();
        count(&cache.store("apart")).unwrap();
        count_together(&cache, &["a", "b"]);
        count_together(&cache, &["b", "c"]);
        count(&cache.store("a")).unwrap();
        lose(&project);
        assert_eq!(numbers(&cache, ["a", "b", "c", "apart"]), [None, None, None, Some(1)]);
    }
}

#[test]
fn clearing_spares_the_records_of_other_transactions() {
    let project = Project::new();
    let cache = project.cache();
    count_together(&cache, &["a", "b"]);
    count_together(&cache, &["c", "d"]);
    cache.store("a").clear().unwrap();
    assert_eq!(numbers(&cache, ["a", "b", "c", "d"]), [None, None, Some(1), Some(1)]);
}

#[test]
fn a_sub_is_cleared_even_if_only_a_group_above_it_is_left() {
    let project = Project::new();
    let cache = project.cache();
    cache.transaction(|cache| count(&cache.sub("sub").store("a"))).unwrap();
    project.remove(project.disk_state(".cache").into_keys().rfind(|path| path.is_dir()).unwrap());
    assert_eq!(numbers(&cache.sub("sub"), ["a"]), [Some(1)]);
    cache.sub("sub").clear().unwrap();
    assert_eq!(numbers(&cache.sub("sub"), ["a"]), [None]);
}

#[test]
fn a_clear_inside_a_transaction_is_part_of_it() {
    let project = Project::new();
    let cache = project.cache();
    count(&cache.store("a")).unwrap();
    let clear = |cache: &CacheDir| -> Result<()> {
        count(&cache.store("b"))?;
        cache.clear()?;
        assert_eq!(numbers(cache, ["a", "b"]), [None, None]);
        Ok(())
    };
    let rolled_back = cache.transaction(|cache| {
        clear(cache)?;
        fail::<()>()
    });
    assert!(rolled_back.is_err());
    assert_eq!(numbers(&cache, ["a", "b"]), [Some(1), None]);
    cache.transaction(clear).unwrap();
    assert_eq!(numbers(&cache, ["a", "b"]), [None, None]);
}

#[test]
fn a_transaction_reads_its_own_write_over_damaged_marks() {
    let project = Project::new();
    fail_on(&project.store("a"), 1);
    project.write(only_cache_file(&project, "-marks"), "garbage");
    count_together(&project.cache(), &["a", "a"]);
    assert_eq!(numbers(&project.cache(), ["a"]), [Some(2)]);
}

#[test]
fn a_handle_is_useless_after_its_transaction() {
    let project = Project::new();
    let handle = project.cache().transaction(|cache| Result::<_>::Ok(cache.clone())).unwrap();
    let store = handle.sub("sub").store("a");
    let nested = handle.transaction(|_| Ok(()));
    let read = store.read::<u32>().map(drop);
    for outcome in [store.write(&1), store.clear(), handle.clear(), nested, read] {
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Misuse);
    }
}
