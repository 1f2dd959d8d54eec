//! Waiting for a lock that another holds, and a file system that has no locks.

use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{io, thread};

use restamp::graph::Graph;
use restamp::task::{DiskStore, Retention, Status::*, Task, TaskCache};
use restamp::{Cancel, ErrorKind, Hooks};

use crate::common::Project;
use crate::faults::{count, on_step, warnings};
use crate::support::{Build, in_dir, write_to};

const STORE_LOCK: &str = ".cache/content.restamp-data/lock";

fn hold(lock: &Path) -> File {
    fs::create_dir_all(lock.parent().unwrap()).unwrap();
    let file = File::create(lock).unwrap();
    file.lock().unwrap();
    file
}

fn impatient(project: &Project) -> TaskCache {
    TaskCache::new(&project.cache().lock_timeout(Duration::from_millis(20)))
}

#[test]
fn restoring_storing_and_sweeping_heed_the_time_out() {
    let build = Build::new();
    let (tasks, task) = (impatient(&build), Task::new("t").output("file"));
    task.run(&tasks, write_to("file")).unwrap();
    build.remove("file");
    let _collection = hold(&build.path(STORE_LOCK));
    let restored = task.run(&tasks, write_to("file")).unwrap_err();
    assert_eq!(restored.kind(), io::ErrorKind::TimedOut);
    assert_eq!(tasks.collect(Retention::new()).unwrap_err().kind(), ErrorKind::LockTimeout);
    assert_eq!(tasks.clean("%", "%").unwrap_err().kind(), ErrorKind::LockTimeout);

    // This result relies on a blob that is stored already.
    let new = Task::new("new").output("same");
    let (stored, warned) = warnings(|| new.run(&tasks, write_to("same")));
    assert!(stored.unwrap().status() == Ran && warned.contains("still held it"), "{warned}");
}

#[test]
fn publishing_to_a_directory_heeds_the_time_out() {
    let project = Project::new();
    let _collection = hold(&project.outside("drive").join("content.restamp-data/lock"));
    let tasks = impatient(&project).remote(DiskStore::new(project.outside("drive")));
    let (outcome, warned) = warnings(|| Task::new("t").run(&tasks, |_| io::Result::Ok(())));
    assert!(outcome.unwrap().status() == Ran && warned.contains("still held it"), "{warned}");
}

#[test]
fn a_cancel_ends_the_wait_for_any_lock_in_a_plan() {
    for lock in [STORE_LOCK, "drive/content.restamp-data/lock", "n.restamp-file-lock"] {
        for has_result in [false, true] {
            let project = Project::new();
            let tasks =
                TaskCache::new(&project.cache()).remote(DiskStore::new(project.path("drive")));
            let mut graph = Graph::new();
            graph.add(Task::new("t").output("file"), |task| {
                count(&restamp::CacheStore::new(project.path("n"))?)?;
                task.fs().write("file", "made")
            });
            if has_result && lock == STORE_LOCK {
                graph.plan(&tasks, ["t"]).unwrap().run().unwrap();
            }
            project.write("file", "by hand");
            let _held = hold(&project.path(lock));
            let cancel = Cancel::new();
            let plan = graph.plan(&tasks, ["t"]).unwrap().jobs(1).cancel_on(&cancel);
            let switch = cancel.clone();
            // The wait may be on any of the plan's threads. Only one that waits tries this often.
            let attempts = AtomicUsize::new(0);
            let at_a_wait = on_step(move |step, path| {
                if step == "lock" && path.ends_with(lock) && attempts.fetch_add(1, SeqCst) == 5 {
                    switch.cancel();
                }
                Ok(())
            });
            let _ = at_a_wait.apply(|| plan.run());
            assert!(cancel.is_cancelled(), "nothing waited for {lock}");
        }
    }
}

/// Hooks for each way in which a file system says that it has no locks.
fn without_locks() -> impl Iterator<Item = Hooks> {
    #[cfg(unix)]
    let codes = {
        use rustix::io::Errno;
        [Errno::NOSYS, Errno::OPNOTSUPP, Errno::NOLCK].map(Errno::raw_os_error)
    };
    #[cfg(windows)]
    let codes = [1, 50];
    codes.into_iter().map(|code| {
        on_step(move |step, _| match step {
            "lock" => Err(io::Error::from_raw_os_error(code)),
            _ => Ok(()),
        })
    })
}

#[test]
fn without_locks_all_work_goes_on_and_is_cached_after_one_warning() {
    for hooks in without_locks() {
        let project = Project::new();
        let has_run = AtomicBool::new(false);
        let work = || {
            has_run.store(true, SeqCst);
            io::Result::Ok(())
        };
        let input = project.write("input", "1");
        let mut graph = Graph::new();
        graph.add(Task::new("planned"), |_| work());
        let users: [&dyn Fn(&restamp::CacheDir); 5] = [
            &|dir| restamp::cached(&dir.store("a"), 1, |_| work()).unwrap(),
            &|dir| dir.transaction(|dir| restamp::cached(&dir.store("b"), 1, |_| work())).unwrap(),
            &|dir| {
                let each = restamp::PerFile::new(&dir.store("c"));
                let copy = |_: &Path, fs: &restamp::TrackedFs| {
                    work().and(fs.write(project.path("out"), ""))
                };
                assert_eq!(each.run_tracked([&input], copy).unwrap().failed(), 0);
            },
            &|dir| drop(Task::new("alone").run(&TaskCache::new(dir), |_| work()).unwrap()),
            &|dir| drop(graph.plan(&TaskCache::new(dir), ["planned"]).unwrap().run().unwrap()),
        ];
        for (index, user) in users.iter().enumerate() {
            let dir = project.cache();
            let runs = |_| {
                hooks.clone().apply(|| user(&dir));
                has_run.swap(false, SeqCst)
            };
            let (runs, warned) = warnings(|| [(); 2].map(runs));
            assert_eq!((runs, warned.lines().count()), ([true, false], 1), "{index}: {warned}");
            assert!(warned.contains("has no file locks"), "{warned}");
        }
        hooks.apply(|| project.cache().clear()).unwrap();
        assert_eq!(project.store("a").read::<()>().unwrap(), None);
    }
}

#[test]
fn without_locks_an_observer_hears_of_it_once_and_results_are_restored() {
    let build = Build::new();
    without_locks().next().unwrap().apply(|| {
        for (plan, status) in [("a", Ran), ("b", Ran), ("a", Restored)] {
            assert_eq!(build.make(&in_dir(), &format!("{plan}/")).status(), status);
        }
    });
    let warned = build.warnings();
    assert!(warned.lines().count() == 1 && warned.contains("has no file locks"), "{warned}");
}

#[test]
fn without_locks_threads_are_still_kept_apart() {
    let (project, hooks) = (Project::new(), without_locks().next().unwrap());
    let add_up = || (0..25).for_each(|_| _ = count(&project.store("n")).unwrap());
    thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| hooks.clone().apply(add_up))));
    assert_eq!(project.store("n").read().unwrap(), Some(100u32));
    let nested = || restamp::cached(&project.store("n"), (), |_| count(&project.store("n")));
    assert_eq!(hooks.apply(nested).unwrap_err().kind(), ErrorKind::Misuse);
}
