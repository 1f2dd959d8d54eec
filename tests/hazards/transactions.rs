//! Trackers that commit together, and fall together.

use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use restamp::{CacheDir, ErrorKind, Hooks, Result, Style};

use crate::common::{Project, fail};
use crate::support::{Tracker, cache_files, count, fail_on, on_step, only_cache_file, works};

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

/// A project whose folder's group is taken, so that each further transaction gets its own.
fn with_first_transaction() -> Project {
    let project = Project::new();
    count_together(&project.cache(), &["first"]);
    project
}

fn file_of(project: &Project, store: &str, suffix: &str) -> PathBuf {
    let is_its = |file: &PathBuf| file.file_name().unwrap().to_str().unwrap().starts_with(store);
    cache_files(project, suffix).into_iter().find(is_its).unwrap()
}

#[test]
fn records_in_a_group_of_their_own_are_lost_together_too() {
    let losses: [fn(&Project); 6] = [
        |project| project.remove(file_of(project, "a-", "-group")),
        |project| drop(project.write(file_of(project, "a-", "-group"), "")),
        |project| project.remove(file_of(project, "d-", "-record")),
        |project| drop(project.write(file_of(project, "a-", "-record"), "")),
        |project| project.store("c").clear().unwrap(),
        |project| project.cache().sub("sub").clear().unwrap(),
    ];
    for lose in losses {
        let project = with_first_transaction();
        let cache = project.cache();
        count(&cache.store("a")).unwrap();
        count_together(&cache, &["a", "b"]);
        count_together(&cache, &["c", "d"]);
        let join = |cache: &CacheDir| {
            let stores = [cache.store("b"), cache.store("c"), cache.sub("sub").store("e")];
            stores.iter().try_for_each(|store| count(store).map(drop))
        };
        cache.transaction(join).unwrap();
        count(&cache.store("a")).unwrap();
        assert_eq!(numbers(&cache, ["a", "b", "c", "d"]), [3, 2, 2, 1].map(Some));
        lose(&project);
        assert_eq!(
            numbers(&cache, ["a", "b", "c", "d", "first"]),
            [None, None, None, None, Some(1)]
        );
        count_together(&cache, &["a", "d"]);
        assert_eq!(numbers(&cache, ["a", "b", "c", "d"]), [Some(1), None, None, Some(1)]);
    }
}

#[test]
fn a_transaction_that_meets_one_failing_call_or_stops_there_keeps_its_records_together() {
    const NAMES: [&str; 4] = ["a", "b", "c", "d"];
    // The records start in the folder's group, in their own files, in groups of their own, or
    // nowhere.
    let histories: [&[&[&str]]; 4] =
        [&[&NAMES], &[&["first"], &NAMES], &[&["a", "rest"], &["b"], &["c", "d"]], &[&["first"]]];
    for (history, stops) in histories.iter().flat_map(|it| [(it, false), (it, true)]) {
        for nth in 0.. {
            let project = Project::new();
            let cache = project.cache();
            history.iter().for_each(|names| count_together(&cache, names));
            if history.len() == 1 && history[0] != NAMES {
                count(&cache.store("b")).unwrap();
            }
            let before = numbers(&cache, NAMES);
            let calls = Arc::new(AtomicUsize::new(0));
            let counted = calls.clone();
            let fault = on_step(move |_, _| match counted.fetch_add(1, SeqCst) {
                call if call == nth || (stops && call > nth) => fail(),
                _ => Ok(()),
            });
            let all = |cache: &CacheDir| {
                NAMES.iter().try_for_each(|at| count(&cache.store(at)).map(drop))
            };
            let outcome = Hooks { reads_are_steps: true, ..fault }.apply(|| cache.transaction(all));

            let advanced = |by| before.map(|number| Some(number.unwrap_or(0) + by));
            let expected = if outcome.is_ok() { advanced(1) } else { before };
            assert_eq!(numbers(&cache, NAMES), expected, "call {nth} after {history:?}");
            count_together(&cache, &NAMES);
            assert_eq!(numbers(&cache, NAMES), advanced(1 + u32::from(outcome.is_ok())));
            if calls.load(SeqCst) <= nth {
                break;
            }
        }
    }
}

#[test]
fn a_cache_does_not_grow_while_transactions_keep_replacing_its_stores() {
    let project = Project::new();
    let size_after = |rounds: std::ops::Range<u32>| {
        for name in rounds.map(|round| round.to_string()) {
            count_together(&project.cache(), &[&name]);
            project.store(&name).clear().unwrap();
        }
        // Where lock files cannot be removed, they stay empty.
        let lengths = cache_files(&project, "").into_iter().map(|it| it.metadata().unwrap().len());
        Vec::from_iter(lengths.filter(|&length| length > 0 || cfg!(unix)))
    };
    assert_eq!(size_after(0..5), size_after(5..30));
}
