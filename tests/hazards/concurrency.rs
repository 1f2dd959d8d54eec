//! Threads and processes that meet at a store.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;
use std::sync::{Barrier, mpsc};
use std::time::Duration;
use std::{fs, io, thread};

use rayon::prelude::*;
use restamp::{CacheDir, CacheStore, ErrorKind, Result, Style};

use crate::common::Project;
use crate::support::{as_child, child, count, listening, only_cache_file, works};

const WORKERS: u32 = 8;
const ROUNDS: u32 = 12;

/// Counts in each of the ways that lock differently, so that the record keeps moving house.
/// It fails if two are ever inside at once.
fn count_in_rounds(cache: &CacheDir, root: &Path) {
    let alone = |store: &CacheStore| {
        restamp::last_output(store, |last| -> io::Result<u32> {
            let inside = root.join("inside");
            fs::create_dir(&inside)?;
            thread::yield_now();
            fs::remove_dir(&inside)?;
            Ok(last.unwrap_or(0) + 1)
        })
    };
    for round in 0..ROUNDS {
        match round % 3 {
            0 => alone(&cache.sub("sub").store("count")),
            1 => cache.sub("sub").transaction(|sub| alone(&sub.store("count"))),
            _ => cache.transaction(|cache| alone(&cache.sub("sub").store("count"))),
        }
        .unwrap();
    }
}

fn total(project: &Project) -> Option<u32> {
    project.cache().sub("sub").store("count").read().unwrap()
}

fn on_threads(work: impl Fn(u32) + Sync) {
    let work = &work;
    thread::scope(|scope| (0..WORKERS).for_each(|index| drop(scope.spawn(move || work(index)))));
}

/// Runs `work` while another thread is inside a tracker on `store`.
fn while_held<T>(store: &CacheStore, work: impl FnOnce() -> T) -> T {
    let ((entered, has_entered), (done, is_done)) = (mpsc::channel(), mpsc::channel::<()>());
    thread::scope(|scope| {
        let _released_on_return = done;
        scope.spawn(move || {
            restamp::timestamp(store, |_| -> Result<_> {
                entered.send(()).unwrap();
                Ok(is_done.recv())
            })
        });
        has_entered.recv().unwrap();
        work()
    })
}

#[test]
#[ignore = "a child process of other tests"]
fn child_that_counts() {
    let (cache, role) = as_child();
    if role == "stuck" {
        let _ = restamp::last_output(&cache.sub("sub").store("count"), |_| -> Result<u32> {
            eprintln!("inside");
            io::stdin().read_line(&mut String::new())?;
            Ok(1000)
        });
    }
    count_in_rounds(&cache, ".".as_ref());
}

#[test]
fn processes_on_a_cold_cache_take_turns_and_a_killed_one_blocks_none() {
    let project = Project::new();
    let command = |role| child(&project, "concurrency::child_that_counts", role);
    let mut stuck = command("stuck").stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(stuck.stderr.take().unwrap()).lines().next();
    assert_eq!(line.unwrap().unwrap(), "inside");
    let others: Vec<_> = (0..WORKERS).map(|_| command("count").spawn().unwrap()).collect();
    stuck.kill().unwrap();
    stuck.wait().unwrap();
    others.into_iter().for_each(|mut other| assert!(other.wait().unwrap().success()));
    assert_eq!(total(&project), Some(WORKERS * ROUNDS));
}

#[test]
fn threads_on_a_cold_cache_lose_no_update() {
    let project = Project::new();
    on_threads(|_| count_in_rounds(&project.cache(), project.root()));
    assert_eq!(total(&project), Some(WORKERS * ROUNDS));
}

#[test]
fn threads_that_want_one_result_work_once() {
    let (project, (ran, runs)) = (Project::new(), mpsc::channel());
    on_threads(|_| ran.send(works(&project.store("once"), 1)).unwrap());
    assert_eq!(runs.try_iter().filter(|ran| *ran).count(), 1);
}

#[test]
fn separate_stores_in_one_group_lose_no_update_and_do_not_time_out() {
    let project = Project::new();
    let store = |cache: &CacheDir, index: u32| cache.sub(&index.to_string()).store("count");
    let cache = project.cache().lock_timeout(Duration::ZERO);
    cache.transaction(|cache| (0..WORKERS).try_for_each(|at| store(cache, at).write(&0))).unwrap();
    on_threads(|index| (0..ROUNDS).for_each(|_| _ = count(&store(&cache, index)).unwrap()));
    (0..WORKERS).for_each(|index| assert_eq!(store(&cache, index).read().unwrap(), Some(ROUNDS)));
}

#[test]
fn clearing_under_running_trackers_lets_no_two_in_at_once() {
    let project = Project::new();
    let cache = project.cache();
    on_threads(|index| match index {
        0 => (0..ROUNDS).for_each(|_| cache.clear().unwrap()),
        1 => (0..ROUNDS).for_each(|_| cache.sub("sub").clear().unwrap()),
        2 => (0..ROUNDS).for_each(|_| cache.sub("sub").store("count").clear().unwrap()),
        _ => count_in_rounds(&cache, project.root()),
    });
}

#[test]
fn separate_stores_and_subs_do_not_wait_for_each_other() {
    let project = Project::new();
    let cache = project.cache().lock_timeout(Duration::ZERO);
    while_held(&cache.sub("a").store("held"), || {
        count(&cache.store("held")).unwrap();
        count(&cache.sub("a").store("other")).unwrap();
        cache.sub("b").transaction(|sub| count(&sub.store("held"))).unwrap();
        cache.sub("a").sub("deeper").transaction(|sub| count(&sub.store("held"))).unwrap();
    });
}

#[test]
fn a_wait_is_logged_and_can_be_bounded() {
    let project = Project::new();
    let cache = project.cache().lock_timeout(Duration::from_millis(5));
    let (sender, lines) = mpsc::channel();
    let errors = while_held(&project.store("held"), || {
        listening(
            move |line| sender.send(line).unwrap(),
            || [count(&cache.store("held")).unwrap_err(), cache.clear().unwrap_err()],
        )
    });
    assert_eq!(lines.iter().filter(|line| line.contains("waiting for a lock")).count(), 2);
    for error in errors {
        assert_eq!(error.kind(), ErrorKind::LockTimeout);
        assert!(error.path().unwrap().starts_with(project.path(".cache")));
    }
}

#[test]
fn a_waiter_locks_the_file_that_is_there_when_its_turn_comes() {
    let project = Project::new();
    let store = CacheStore::new(project.path(".cache/store")).unwrap();
    let (waits, is_waiting) = mpsc::channel();
    thread::scope(|scope| {
        while_held(&store, || {
            scope.spawn(|| {
                let again = |_| store.read::<u32>().map(|_| 0);
                let run = || restamp::last_output(&store, again).unwrap_err().kind();
                assert_eq!(listening(move |line| drop(waits.send(line)), run), ErrorKind::Misuse);
            });
            is_waiting.recv().unwrap();
            project.rename(only_cache_file(&project, "-lock"), "moved");
        });
    });
}

#[test]
fn a_call_that_could_only_wait_for_itself_is_an_error() {
    let project = Project::new();
    let (cache, sub) = (project.cache(), project.cache().sub("sub"));
    let store = sub.store("store");
    let misuses: [&dyn Fn() -> Result<()>; 7] = [
        &|| store.write(&1),
        &|| store.read::<u32>().map(drop),
        &|| store.clear(),
        &|| sub.clear(),
        &|| sub.transaction(|_| Ok(())),
        &|| cache.transaction(|_| Ok(())),
        &|| count(&CacheDir::new(project.path(".cache"), ".")?.sub("sub").store("store")).map(drop),
    ];
    for misuse in misuses {
        let in_tracker = restamp::timestamp(&store, |_| misuse());
        let in_top = cache.transaction(|_| misuse());
        let in_sub = sub.transaction(|_| misuse());
        for outcome in [in_tracker, in_top, in_sub] {
            assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Misuse);
        }
    }
    let outer_handle = cache.transaction(|outer| {
        outer.sub("sub").transaction(|_| count(&outer.sub("sub").sub("deep").store("store")))
    });
    assert_eq!(outer_handle.unwrap_err().kind(), ErrorKind::Misuse);
}

#[test]
fn a_timeout_ends_a_deadlock_of_opposite_orders() {
    let project = Project::new();
    let (cache, both_inside) =
        (project.cache().lock_timeout(Duration::from_millis(20)), Barrier::new(2));
    count(&project.store("warm")).unwrap();
    let cross = |own: &str, other: &str| {
        cache.sub(own).transaction(|_| {
            both_inside.wait();
            count(&cache.sub(other).store("count"))
        })
    };
    let outcomes = thread::scope(|scope| {
        [scope.spawn(|| cross("a", "b")), scope.spawn(|| cross("b", "a"))].map(|one| one.join())
    });
    let errors: Vec<_> = outcomes.into_iter().filter_map(|one| one.unwrap().err()).collect();
    assert!(!errors.is_empty());
    assert!(errors.iter().all(|error| error.kind() == ErrorKind::LockTimeout));
}

#[test]
fn threads_share_a_transaction_through_its_handle() {
    let project = Project::new();
    let work = |cache: &CacheDir| {
        on_threads(|_| count_in_rounds(cache, project.root()));
        Result::<()>::Ok(())
    };
    project.cache().transaction(work).unwrap();
    assert_eq!(total(&project), Some(WORKERS * ROUNDS));
}

#[test]
fn trackers_on_one_store_work_from_a_rayon_pool() {
    let project = Project::new();
    // Enough for a scan to use several threads.
    let files: Vec<_> = (0..1100).map(|index| project.write(index.to_string(), "text")).collect();
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    let changed = |_| {
        restamp::diff_inputs(&project.store("diff"), Style::Hash, &files, |report| -> Result<_> {
            Ok(report.changed().len())
        })
    };
    let sum: Result<usize> = pool.install(|| (0..12).into_par_iter().map(changed).sum());
    assert_eq!(sum.unwrap(), files.len());
}
