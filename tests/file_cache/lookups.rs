//! What a result belongs to, and the three ways to ask for one.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fs, io};

use restamp::{CacheStore, FileCache, Files, Hooks, Lookup};

use crate::common::{Project, fail, later, make_fifo, steps};
use crate::hazards::{as_child, child, next_tick};
use crate::support::{Cache, HIT, cause_of, miss, run};

#[test]
fn an_edit_misses_and_its_undo_hits_again() {
    let project = Project::with(&[("a", "one"), ("b", "one")]);
    assert_eq!(project.lint("a"), "no earlier run");
    assert_eq!(project.lint("a"), HIT);
    assert_eq!(project.lint("b"), "no earlier run", "a result belongs to its path");
    project.write("a", "two");
    assert_eq!(project.lint("a"), "a changed");
    for text in ["one", "two"] {
        project.write("a", text);
        assert_eq!(project.lint("a"), HIT);
    }
}

#[test]
fn an_edit_that_keeps_the_size_and_the_time_misses() {
    for hooks in [later(), Hooks { coarse_times: true, no_ctime: true, ..Hooks::default() }] {
        hooks.apply(|| {
            let project = Project::with(&[("a", "one")]);
            let (cache, time) = (project.file_cache(), project.mtime("a"));
            project.lint_in(&cache, "a");
            project.remove("a");
            next_tick(&project);
            project.set_mtime(project.write("a", "two"), time);
            assert_eq!(project.lint_in(&cache, "a"), "a changed");
        });
    }
}

#[test]
fn each_key_and_each_version_keeps_its_own_result() {
    let project = Project::with(&[("a", "text")]);
    let lint = |version: u32, key: &str| {
        let cache = FileCache::open(&project.cache().version(version).store("lint"));
        let (value, cause) =
            run(cache.get(project.path("a"), key), |_| Ok(format!("{version} {key}")));
        assert_eq!(value, format!("{version} {key}"));
        cause
    };
    let round = || [lint(1, "strict"), lint(1, "lax"), lint(2, "strict")];
    assert_eq!(round(), ["no earlier run", "key changed", "key changed"]);
    assert_eq!(round(), [HIT; 3]);
}

#[test]
fn the_executable_bit_and_a_symlinks_target_count() {
    let project = Project::with(&[("a", "one"), ("b", "two")]);
    project.link("link", "a");
    project.lint("a");
    project.lint("link");
    project.chmod("a", 0o755);
    assert_eq!(project.lint("a"), "a: mode changed");
    let buffer = project.file_cache().get_with_contents(project.path("a"), b"one", ());
    assert_eq!(cause_of(&buffer), HIT);
    project.link("link", "b");
    assert_eq!(project.lint("link"), "link changed");
}

#[test]
fn what_the_work_read_counts_and_an_earlier_answer_hits_again() {
    let project = Project::with(&[("d/a", "text"), ("config", "one")]);
    let cache = project.file_cache();
    let lint = || {
        run(cache.get(project.path("d/a"), ()), |fs| {
            let has_local = fs.exists(project.path("d/config"));
            fs.input(project.path("lib"));
            let names = fs.find(&Files::new(project.path("d")).include("*.h"))?.len();
            Ok(format!("{} {has_local} {names}", fs.read_to_string(project.path("config"))?))
        })
    };
    project.write("lib/x", "x");
    next_tick(&project);
    lint();
    assert_eq!(lint(), ("one false 0".into(), HIT.into()));
    project.write("config", "two");
    assert_eq!(lint(), ("two false 0".into(), "config changed".into()));
    project.write("config", "one");
    assert_eq!(lint(), ("one false 0".into(), HIT.into()));
    project.write("config", "two");
    project.write("d/config", "");
    assert_eq!(lint(), ("two true 0".into(), "d/config is new".into()));
    project.write("d/a.h", "");
    assert_eq!(lint(), ("two true 1".into(), "the list of files in d changed".into()));
    project.write("lib/y", "y");
    next_tick(&project);
    assert_eq!([lint().1, lint().1], ["lib changed", HIT]);
}

#[test]
fn an_error_and_a_dropped_miss_store_nothing() {
    let project = Project::with(&[("a", "text")]);
    let cache = project.file_cache();
    assert!(cache.get(project.path("a"), ()).or_run(|_| fail()).is_err());
    drop(miss(cache.get(project.path("a"), ())));
    assert_eq!(project.lint_in(&cache, "a"), "no earlier run");
}

#[test]
fn a_save_during_the_work_stores_nothing_even_if_it_is_undone() {
    for undoes in [false, true] {
        let project = Project::with(&[("a", "one")]);
        let miss = miss(project.file_cache().get(project.path("a"), ()));
        project.write("a", "two");
        let seen = project.read("a");
        if undoes {
            project.write("a", "one");
        }
        miss.insert(&seen);
        assert_eq!(project.lint("a"), "no earlier run");
    }
}

#[test]
fn a_save_within_one_tick_of_a_coarse_clock_stores_nothing() {
    Hooks { coarse_times: true, no_ctime: true, ..Hooks::default() }.apply(|| {
        let project = Project::with(&[("a", "one")]);
        let miss = miss(project.file_cache().get(project.path("a"), ()));
        project.write("a", "two");
        miss.insert(&"two".into());
        project.write("a", "one");
        assert_eq!(project.lint("a"), "no earlier run");
    });
}

#[test]
fn a_directory_that_was_swapped_while_the_work_read_its_file_stores_nothing() {
    let project = Project::with(&[("d/a", "one"), ("other/a", "two")]);
    let swap = || [("d", "t"), ("other", "d"), ("t", "other")].map(|(a, b)| project.rename(a, b));
    let miss = miss(project.file_cache().get(project.path("d/a"), ()));
    swap();
    let seen = miss.fs().read_to_string(miss.path()).unwrap();
    swap();
    miss.insert(&seen);
    assert_ne!(project.lint("d/a"), HIT);
}

#[test]
fn a_file_that_another_program_read_and_that_changed_meanwhile_does_not_hit() {
    let project = Project::with(&[("a", "text"), ("config", "one")]);
    let miss = miss(project.file_cache().get(project.path("a"), ()));
    let seen = project.read("config");
    project.write("config", "two");
    miss.fs().input(project.path("config"));
    miss.insert(&seen);
    assert_ne!(project.lint("a"), HIT);
}

#[test]
fn a_buffer_shares_results_with_a_file_of_the_same_bytes() {
    let project = Project::with(&[("a", "saved")]);
    let cache = project.file_cache();
    let lint = |name, text: &str| {
        let lookup = cache.get_with_contents(project.path(name), text.as_bytes(), ());
        let (value, cause) = run(lookup, |_| Ok(text.into()));
        assert_eq!(value, text);
        cause
    };
    project.lint_in(&cache, "a");
    assert_eq!([lint("a", "saved"), lint("a", "typed")], [HIT, "a changed"]);
    project.write("a", "typed");
    assert_eq!(project.lint_in(&cache, "a"), HIT);
    assert_eq!([lint("new/b", "typed"), lint("new/b", "typed")], ["no earlier run", HIT]);
}

#[test]
fn work_on_a_buffer_that_also_reads_the_saved_file_depends_on_both() {
    let project = Project::with(&[("a", "one")]);
    let (cache, file) = (project.file_cache(), project.path("a"));
    let saved = || run(cache.get_with_contents(&file, b"one", ()), |fs| fs.read_to_string(&file)).0;
    assert_eq!(saved(), "one");
    project.write("a", "two");
    assert_eq!(saved(), "two");
}

#[test]
fn get_all_answers_in_the_order_given() {
    let project = Project::new();
    let mut names = Vec::from_iter((0..1200).map(|n| format!("d{}/{n}", n % 7)));
    names.iter().for_each(|name| _ = project.write(name, name));
    names.extend(["d3/3", "absent", "d0/../d1/1"].map(String::from));
    let lint_all = || {
        let files = names.iter().map(|name| (project.path(name), name.len() % 2));
        let mut missed = Vec::new();
        for (name, lookup) in names.iter().zip(project.file_cache().get_all(files)) {
            let text = fs::read_to_string(project.path(name)).unwrap_or_default();
            match lookup {
                Lookup::Hit(value) => assert_eq!(value, text),
                Lookup::Miss(miss) => {
                    assert_eq!(miss.path(), project.path(name));
                    missed.push(name.as_str());
                    miss.insert(&text);
                }
            }
        }
        missed
    };
    assert_eq!(lint_all(), names);
    assert_eq!(lint_all(), ["absent"]);
    project.write("d3/3", "edited");
    assert_eq!(lint_all(), ["d3/3", "d3/3", "absent"]);
}

#[test]
fn get_all_stats_a_shared_config_once_and_hashes_nothing_twice() {
    let project = Project::with(&[("config", "one")]);
    let files = Vec::from_iter((0..100).map(|n| (project.write(format!("{n}"), "text"), ())));
    let lint_all = || {
        let work = |lookup| run(lookup, |fs| fs.read_to_string(project.path("config"))).1;
        Vec::from_iter(project.file_cache().get_all(files.clone()).into_iter().map(work))
    };
    later().apply(lint_all);
    let stats = Arc::new(AtomicUsize::new(0));
    let (causes, steps) = steps(Hooks { stat_count: Some(stats.clone()), ..later() }, lint_all);
    assert_eq!(causes, [HIT; 100]);
    assert_eq!(steps, [], "a run of hits hashes, locks and writes nothing");
    assert!((101..110).contains(&stats.load(Relaxed)), "{stats:?}");
}

#[test]
fn a_missing_or_special_file_is_a_miss_each_time() {
    let project = Project::with(&[("dir/a", "text")]);
    make_fifo(project.path("fifo"));
    project.link("dangling", "absent");
    project.link("loop", "loop");
    let cache = project.file_cache();
    for name in ["absent", "dir", "fifo", "dangling", "loop", "dir/a/below", "a\0b"] {
        for path in [project.path(name), project.path(name), "".into()] {
            miss(cache.get(path, ())).insert(&"value".into());
        }
    }
    let error = cache.get(project.path("absent"), ()).or_run(|fs| fs.read_to_string("absent"));
    assert_eq!(error.unwrap_err().kind(), io::ErrorKind::NotFound);
    cache.save().unwrap();
}

#[test]
fn a_file_that_has_become_unreadable_is_a_miss() {
    let project = Project::with(&[("a", "text")]);
    project.unprivileged(|| {
        project.lint("a");
        project.chmod("a", 0);
        for _ in 0..2 {
            miss(project.file_cache().get(project.path("a"), ())).insert(&"value".into());
        }
    });
}

#[test]
fn a_disabled_cache_always_misses_and_its_fs_works() {
    let project = Project::with(&[("a", "one")]);
    let (cache, file) = (Cache::disabled(), project.path("a"));
    for _ in 0..2 {
        let work = |fs: &restamp::TrackedFs| fs.write(&file, "two").and(fs.read_to_string(&file));
        assert_eq!(run(cache.get(&file, ()), work), ("two".into(), "forced".into()));
    }
    assert_eq!(cause_of(&cache.get_all([(&file, ())])[0]), "forced");
    cache.save().unwrap();
    assert_eq!(project.names(project.disk_state("").keys()), ["", "a"]);
}

#[test]
fn a_forced_lookup_misses_and_its_value_replaces_the_old_one() {
    let project = Project::with(&[("a", "text")]);
    later().apply(|| {
        project.lint("a");
        let (cache, file) = (project.file_cache(), project.path("a"));
        assert_eq!(run(cache.clone().force(true).get(&file, ()), |_| Ok("new".into())).1, "forced");
        assert_eq!(run(cache.get(&file, ()), |_| fail()).0, "new");
        drop(cache);
        assert_eq!(run(project.file_cache().get(&file, ()), |_| fail()).0, "new");
    });
}

#[test]
fn clearing_the_store_or_its_directory_forgets_the_results() {
    let project = Project::with(&[("a", "text")]);
    let alone = CacheStore::new(project.outside("alone")).unwrap();
    let clears: [(CacheStore, &dyn Fn() -> restamp::Result<()>); 4] = [
        (project.store("lint"), &|| project.cache().transaction(|cache| cache.clear())),
        (project.store("lint"), &|| project.store("lint").clear()),
        (project.store("lint"), &|| project.cache().clear()),
        (alone.clone(), &|| alone.clear()),
    ];
    for (store, clear) in clears {
        let open = FileCache::open(&store);
        project.lint_in(&open, "a");
        open.save().unwrap();
        assert_eq!(project.lint_in(&FileCache::open(&store), "a"), HIT);
        clear().unwrap();
        std::thread::sleep(std::time::Duration::from_millis(2));
        assert_eq!(cause_of(&open.get(project.path("a"), ())), "no earlier run");
    }
}

#[test]
fn a_handle_follows_a_root_symlink_that_is_switched() {
    let project = Project::with(&[("x/a", "text"), ("x/config", "x"), ("y/a", "text")]);
    project.write("y/config", "y");
    project.link("current", "x");
    let dir = restamp::CacheDir::new(project.path("current"), project.path(".cache")).unwrap();
    let cache = FileCache::open(&dir.store("lint"));
    for target in ["x", "y", "x"] {
        project.link("current", target);
        let config = |fs: &restamp::TrackedFs| fs.read_to_string(project.path("current/config"));
        assert_eq!(run(cache.get(project.path("current/a"), ()), config).0, target);
    }
}

#[test]
fn a_handle_follows_the_working_directory() {
    let project = Project::with(&[("x/a", "text"), ("y/a", "text")]);
    assert!(child(&project, "lookups::walk_about", "").status().unwrap().success());
    let is_hit = |name| cause_of(&project.file_cache().get(project.path(name), ())) == HIT;
    assert!(is_hit("x/a") && is_hit("y/a"));
}

#[test]
#[ignore = "the child of another test"]
fn walk_about() {
    let cache = Cache::open(&as_child().0.store("lint"));
    for dir in ["x", "../y", "../x"] {
        std::env::set_current_dir(dir).unwrap();
        let name = Path::new(dir).file_name().unwrap().to_str().unwrap();
        let work = |fs: &restamp::TrackedFs| fs.read("a").map(|_| name.to_owned());
        assert_eq!(run(cache.get("a", ()), work).0, name);
    }
    // This work reads another file than was looked up.
    run(cache.get("a", "moved"), |_| std::env::set_current_dir("../y").map(|()| "y".into()));
    assert_ne!(cause_of(&cache.get("../x/a", "moved")), HIT);
}

#[test]
fn tracked_work_depends_on_what_it_looked_up() {
    let project = Project::with(&[("a", "a"), ("config", "1")]);
    let file = project.path("a");
    let inner = || {
        project.file_cache().get(&file, ()).or_run(|fs| {
            io::Result::Ok(project.read("a") + &fs.read_to_string(project.path("config"))?)
        })
    };
    for is_inner_warm in [false, true] {
        for (name, text, expected) in [("a", "a", "a1"), ("a", "b", "b1"), ("config", "2", "b2")] {
            project.write(name, text);
            let outer = project.store(&format!("outer {is_inner_warm}"));
            assert_eq!(restamp::tracked(&outer, (), |_| inner()).unwrap(), expected);
        }
        project.write("config", "1");
    }
}

#[test]
fn a_handle_and_a_miss_go_between_threads_whatever_the_value() {
    fn is_shared<T: Clone + Send + Sync + 'static>(_: &T) {}
    let project = Project::with(&[("a", "text")]);
    let cache = FileCache::<std::cell::Cell<u8>>::open(&project.store("lint"));
    is_shared(&cache);
    let miss = miss(cache.get(project.path("a"), ()));
    drop(cache);
    std::thread::spawn(move || miss.insert(&7.into())).join().unwrap();
    let found = FileCache::<u8>::open(&project.store("lint")).get(project.path("a"), ());
    assert!(matches!(found, Lookup::Hit(7)));
}

#[test]
fn a_program_and_what_its_depfile_lists_count() {
    let project = Project::with(&[("a.c", "source"), ("a.h", "one"), ("cc", "one")]);
    project.chmod("cc", 0o755);
    let depfile = project.write(project.outside("a.d"), "a.o: a.c a.h\n");
    let lint = || {
        next_tick(&project);
        let work = |fs: &restamp::TrackedFs| {
            fs.program(project.path("cc"))?;
            fs.depfile_in(project.root(), &depfile)?;
            Ok(String::new())
        };
        run(project.file_cache().get(project.path("a.c"), ()), work).1
    };
    assert_eq!([lint(), lint()], ["no earlier run", HIT]);
    for name in ["a.c", "a.h", "cc"] {
        project.write(name, "two");
        assert_eq!([lint(), lint()], [&format!("{name} changed"), HIT]);
    }
    let copy = project.copy();
    assert_eq!(cause_of(&copy.file_cache().get(copy.path("a.c"), ())), HIT);
}
