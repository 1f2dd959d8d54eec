//! A cache that is read-only, or on a full disk.

use std::io;

use restamp::{CacheDir, Hooks, Result, Style};

use crate::common::{ALL_STYLES, Project, later};
use crate::support::{Case, NOTHING, as_child, cache_files, child, count};
use crate::support::{fail_on, failing, warnings, works};

/// A disk with no free block, and one with no free inode either.
const FULL_DISKS: [&[&str]; 2] = [&["write"], &["write", "create", "mkdir"]];

/// Runs `work` as a user who cannot change the cache, or make one.
fn read_only<T: Send>(project: &Project, work: impl FnOnce() -> T + Send) -> T {
    let set_modes = |file, dir| {
        for path in project.disk_state(".").keys() {
            project.chmod(path, if path.is_dir() { dir } else { file });
        }
    };
    set_modes(0o444, 0o555);
    let output = project.unprivileged(work);
    set_modes(0o644, 0o755);
    output
}

fn doubles(cache: &CacheDir, input: u32) -> Result<u32> {
    restamp::cached(&cache.store("double"), input, |input| Ok(2 * input))
}

#[test]
fn cached_gives_its_result_and_warns() {
    for (is_warm, together) in [(false, false), (false, true), (true, false), (true, true)] {
        let project = Project::new();
        let run = |input| match together {
            true => project.cache().transaction(|cache| doubles(cache, input)).unwrap(),
            false => doubles(&project.cache(), input).unwrap(),
        };
        is_warm.then(|| run(1));
        let mut outcomes = vec![read_only(&project, || warnings(|| run(2)))];
        outcomes.extend(FULL_DISKS.map(|steps| failing(steps).apply(|| warnings(|| run(2)))));
        for (output, warned) in outcomes {
            assert_eq!(output, 4);
            assert!(warned.contains("not cached") && warned.contains(".cache"), "{warned}");
        }
        assert_eq!([run(1), run(2)], [2, 4]);
    }
}

#[test]
fn cached_that_fails_on_a_full_disk_still_runs_after_a_revert() {
    type Attempt = fn(&CacheDir) -> Result<()>;
    let attempts: [Attempt; 3] = [
        |cache| {
            fail_on(&cache.store("cached"), 2);
            Ok(())
        },
        // A commit must not bring back what the transaction had read, or written.
        |cache| {
            cache.transaction(|cache| {
                fail_on(&cache.store("cached"), 2);
                count(&cache.store("other")).map(drop)
            })
        },
        |cache| {
            cache.transaction(|cache| {
                Hooks::default().apply(|| {
                    assert!(works(&cache.store("cached"), 3) && works(&cache.store("cached"), 1));
                });
                cache.transaction(|inner| -> Result<()> {
                    fail_on(&inner.store("cached"), 2);
                    Ok(())
                })
            })
        },
    ];
    for (steps, attempt) in FULL_DISKS.into_iter().flat_map(|disk| attempts.map(|one| (disk, one)))
    {
        let project = Project::new();
        works(&project.store("cached"), 1);
        // Only the store's own files find the disk full, so that the transaction can commit.
        let full = crate::support::on_step(move |name, path| {
            let is_own = path.file_name().unwrap().to_string_lossy().starts_with("cached-");
            if is_own && steps.contains(&name) {
                Err(io::ErrorKind::StorageFull)?
            }
            Ok(())
        });
        full.apply(|| attempt(&project.cache())).unwrap();
        assert!(works(&project.store("cached"), 1) && !works(&project.store("cached"), 1));
    }
}

#[test]
fn cached_on_a_full_disk_spares_what_was_committed_with_it() {
    let project = Project::new();
    let both = |cache: &CacheDir| count(&cache.store("count")).and(doubles(cache, 1));
    project.cache().transaction(both).unwrap();
    failing(FULL_DISKS[0]).apply(|| fail_on(&project.store("double"), 2));
    assert_eq!(count(&project.store("count")).unwrap(), 2);
    assert!(works(&project.store("double"), 1));
}

#[test]
fn a_tracker_that_cannot_note_a_change_fails_before_the_work() {
    Case::each(&ALL_STYLES, &[("a", "text")], |case| {
        case.run(&["a"]);
        case.project.remove("a");
        let run = || case.run_with(&["a"], || panic!("the work ran")).unwrap_err();
        let errors = [read_only(&case.project, run), failing(FULL_DISKS[0]).apply(run)];
        let kinds = [io::ErrorKind::PermissionDenied, io::ErrorKind::StorageFull];
        for (error, kind) in errors.into_iter().zip(kinds) {
            assert_eq!(error.kind(), kind);
            let path = restamp::Error::from(error).path().unwrap().to_owned();
            assert!(path.starts_with(case.project.path(".cache")));
        }
        case.expect_once(&["a"], &["a"]);
    });
}

#[test]
fn a_value_that_cannot_be_stored_is_an_error_and_the_old_one_stays() {
    let project = Project::new();
    let (store, clock) = (project.store("count"), project.store("clock"));
    count(&store).unwrap();
    let attempts = || {
        let inside = project.cache().transaction(|cache| count(&cache.store("count")));
        let time = restamp::timestamp(&clock, |_| Ok(0));
        let input = restamp::input_changed(&clock, 1, |_, _| Ok(0));
        for outcome in [count(&store), inside, time, input] {
            assert!(outcome.unwrap_err().path().unwrap().starts_with(project.path(".cache")));
        }
    };
    read_only(&project, attempts);
    failing(FULL_DISKS[0]).apply(attempts);
    assert_eq!(store.read().unwrap(), Some(1));
}

#[test]
fn a_run_with_nothing_new_succeeds_on_a_read_only_cache_even_without_its_locks() {
    Case::each(&[Style::Exists, Style::LastModified, Style::Hash], &[("a", "text")], |case| {
        let project = &case.project;
        let rest = |cache: &CacheDir| -> Result<_> {
            cache.store("value").write(&1)?;
            let changed =
                restamp::input_changed(&cache.store("input"), 1, |new, _| Result::<_>::Ok(new));
            Ok(works(&cache.store("cached"), 1) | changed?)
        };
        case.run(&["a"]);
        assert!(project.cache().transaction(rest).unwrap());
        for _ in ["with locks", "without"] {
            read_only(project, || {
                // The stamp is worth refreshing by now, and cannot be.
                assert_eq!(later().apply(|| case.run(&["a"])), NOTHING);
                assert!(!rest(&project.cache()).unwrap());
                assert!(!project.cache().transaction(rest).unwrap());
            });
            cache_files(project, "-lock").into_iter().for_each(|lock| project.remove(lock));
        }
    });
}

#[test]
#[ignore = "a child process of other tests"]
fn child_with_a_umask() {
    let (cache, umask) = as_child();
    crate::common::set_umask(umask.parse().unwrap());
    fail_on(&cache.sub("sub").store("marks"), 1);
    count(&cache.store("record")).unwrap();
    // A transaction leaves the journal in place.
    let write = |fs: &restamp::TrackedFs| fs.write(".cache/out/file", "");
    cache.transaction(|cache| restamp::tracked(&cache.store("journal"), (), write)).unwrap();
    cache.transaction(|cache| count(&cache.store("group"))).unwrap();
}

#[test]
fn new_files_follow_the_umask() {
    for umask in [0o002, 0o077] {
        let project = Project::new();
        let status = child(&project, "unwritable::child_with_a_umask", umask).status().unwrap();
        assert!(status.success());
        for path in project.disk_state(".cache").keys() {
            let asked = if path.is_dir() { 0o777 } else { 0o666 };
            assert_eq!(project.mode(path), asked & !umask, "{path:?}");
        }
    }
}
