//! Cleaning, measuring and collecting.

use std::path::PathBuf;
use std::time::Duration;

use restamp::task::{Reason, Retention, Status::*, Task};

use crate::faults::{failing_at, on_step};
use crate::support::{Build, in_dir, on_day, run_small_tasks, write_to};

#[test]
fn cleaning_goes_by_module_and_task_pattern() {
    let ids = ["app/test", "app/test-slow", "app/x[1]", "bare", "lib/core/test"];
    let cases: [(_, _, &[usize]); 9] = [
        ("%", "%", &[0, 1, 2, 3, 4]),
        ("app", "test", &[0]),
        ("*", "test", &[0, 4]),
        ("app", "t%%t*", &[0, 1]),
        ("lib/%", "%", &[4]),
        ("", "%", &[3]),
        ("app", "x[1]", &[2]),
        ("app", "test%test", &[]),
        ("ap", "tes?", &[]),
    ];
    let build = Build::new();
    ids.iter().for_each(|id| drop(build.idle(&Task::new(*id))));
    for (module, task, chosen) in cases {
        let chosen: Vec<_> = chosen.iter().map(|&index| ids[index]).collect();
        assert_eq!(build.tasks.clean(module, task).unwrap(), chosen);
        let ran = ids.into_iter().filter(|id| build.idle(&Task::new(*id)).status() == Ran);
        assert_eq!(ran.collect::<Vec<_>>(), chosen);
    }
}

#[test]
fn cleaning_forgets_every_result_and_deletes_only_what_is_as_recorded() {
    let build = Build::new();
    build.make(&in_dir(), "a=0");
    build.make(&in_dir(), "a=1 d/b=1 edited=1");
    build.write("out/edited", "2");
    build.write("out/mine", "3");
    build.tasks.clean("app", "make").unwrap();
    assert_eq!(build.tree("out"), "edited=2 mine=3");
    assert_eq!(build.tasks.statistics().unwrap().bytes(), 0);
    assert_eq!(build.expect(&in_dir(), "a=1 d/b=1 edited=1", Ran), Reason::Cleaned);
    build.expect(&in_dir(), "a=0", Ran);
}

#[test]
fn a_file_that_the_user_puts_back_after_cleaning_is_not_cleaned_again() {
    let build = Build::new();
    build.expect(&in_dir(), "a=1", Ran);
    build.tasks.clean("%", "%").unwrap();
    build.write("out/a", "1");
    build.tasks.clean("%", "%").unwrap();
    assert_eq!(build.tree("out"), "a=1");
}

#[test]
fn a_clean_that_fails_halfway_still_forgets_every_result_and_the_next_run_mends_it() {
    let (build, other) = (Build::new(), Task::new("other").output("file"));
    build.make(&in_dir(), "a=0");
    build.make(&in_dir(), "a=1 b=1 c=1");
    other.run(&build.tasks, write_to("file")).unwrap();
    failing_at("remove", "out/b").apply(|| build.tasks.clean("%", "%")).unwrap_err();
    assert!(build.tree("out") == "a=1 b=1" && !build.exists("file"));
    assert_eq!(build.expect(&in_dir(), "a=1 b=1 c=1", Ran), Reason::Cleaned);
    build.expect(&in_dir(), "a=0", Ran);
    assert_eq!(build.warnings(), "");
}

#[test]
fn housekeeping_on_no_cache_makes_none() {
    let build = Build::new();
    assert!(build.tasks.clean("%", "%").unwrap().is_empty());
    assert_eq!(build.tasks.collect(Retention::new()).unwrap(), build.tasks.statistics().unwrap());
    assert!(!build.exists(".cache"));
}

#[test]
fn statistics_count_equal_files_once() {
    let build = Build::new().unpacked();
    build.write("out/mine", "12345");
    build.make(&in_dir(), "a=same b=same");
    build.make(&in_dir(), "a=same b=other");
    let entry_bytes: u64 = build.entries().iter().map(|it| it.metadata().unwrap().len()).sum();
    assert_eq!(
        build.tasks.statistics().unwrap().to_string(),
        format!("results: 2, files: 2, bytes: {}, bytes in the trash: 5", entry_bytes + 9)
    );
}

fn big(n: u64) -> String {
    format!("big={} small=shared", n.to_string().repeat(10_000))
}

/// Results 0 to 3, last used in the order 1, 2, 0, 3.
fn used_on_five_days(build: Build) -> Build {
    for (day, n) in (0..).zip([0, 1, 2, 0, 3]) {
        on_day(day, || build.make(&in_dir(), &big(n)));
    }
    build
}

fn kept(build: &Build) -> Vec<u64> {
    build.remove("out");
    (0..4).filter(|&n| build.make(&in_dir(), &big(n)).status().is_hit()).collect()
}

#[test]
fn collecting_to_a_size_keeps_the_most_recently_used() {
    // Each holds its plan twice, as a file and as its value, in three blocks each. One more block is
    // for the file that they share.
    keeps_the_most_recently_used(Build::new().unpacked(), 13 * 4096);
    keeps_the_most_recently_used(Build::new(), 13 * 4096);
}

fn keeps_the_most_recently_used(build: Build, size: u64) {
    let build = used_on_five_days(build);
    let before = build.tasks.statistics().unwrap().bytes();
    let removed = build.tasks.collect(Retention::new().max_size(size)).unwrap();
    let after = build.tasks.statistics().unwrap().bytes();
    assert!(after <= 50_000);
    assert_eq!((removed.entries(), removed.blobs(), removed.bytes()), (2, 2, before - after));
    assert_eq!((kept(&build), build.warnings()), (vec![0, 3], String::new()));
}

#[test]
fn collecting_to_an_age_counts_an_up_to_date_task_as_used() {
    let build = used_on_five_days(Build::new());
    let collect_on = |day, days: u64| {
        let retention = Retention::new().max_age(Duration::from_secs(days * 86_400 + 3600));
        on_day(day, || build.tasks.collect(retention)).unwrap().entries()
    };
    assert_eq!(collect_on(4, 2), 1);
    on_day(9, || build.expect(&in_dir(), &big(3), UpToDate));
    assert_eq!(collect_on(10, 1), 2);
    assert_eq!(kept(&build), [3]);
}

#[test]
fn a_task_whose_result_was_collected_is_a_hit_while_its_outputs_last() {
    let build = used_on_five_days(Build::new());
    build.tasks.collect(Retention::new().max_size(0)).unwrap();
    assert!(build.stored() == (0, 0));
    build.expect(&in_dir(), &big(3), UpToDate);
    build.remove("out/small");
    let reason = build.expect(&in_dir(), &big(3), Ran);
    assert_eq!(reason.to_string(), "the output out/small was altered");
}

#[test]
fn a_collection_with_no_limit_removes_only_old_trash_and_what_is_damaged_or_left_over() {
    let build = Build::new();
    build.write("out/mine", "12345");
    build.make(&in_dir(), "a=1");
    build.write(".cache/content.restamp-data/lock", "");
    let sound = build.cached("content.restamp-data");
    for junk in ["entries/00/junk", "blobs/00/orphan", "temp/torn", "running/abandoned"] {
        build.write(format!(".cache/content.restamp-data/{junk}"), "x");
    }
    let removed = on_day(8, || build.tasks.collect(Retention::new())).unwrap();
    assert_eq!(removed.to_string(), "results: 1, files: 1, bytes: 2, bytes in the trash: 5");
    assert_eq!((build.cached("content.restamp-data"), build.trash()), (sound, String::new()));
}

#[test]
fn clearing_the_cache_directory_forgets_the_tasks_and_leaves_their_outputs() {
    let build = Build::new();
    build.make(&in_dir(), "a=1");
    build.cache().clear().unwrap();
    assert!(build.cached("").is_empty() && build.tree("out") == "a=1");
    assert_eq!(build.expect(&in_dir(), "a=1", Ran), Reason::NoEarlierRun);
    assert!(build.exists(".cache/CACHEDIR.TAG"));
}

/// Runs a task that makes `MODULE/out`.
fn build_module(build: &Build, module: &str, seed: u32) -> restamp::task::Status {
    let output = format!("{module}/out");
    let task = Task::new(format!("{module}/build")).input("seed", seed).output(&output);
    let work = |task: &restamp::task::Context| {
        std::fs::write(task.path(&output), format!("{module} {seed}").repeat(2000))
    };
    task.run(&build.tasks, work).unwrap().status()
}

#[test]
fn the_result_of_a_task_that_no_longer_exists_goes_first() {
    // Its outputs were deleted with it, or it has not been used for a day.
    // Each size has room for two of the three results.
    let layouts = [(Build::unpacked as fn(_) -> _, 8 * 4096), (|it| it, 6 * 4096)];
    for (day, (layout, size)) in [0, 1].into_iter().flat_map(|day| layouts.map(|it| (day, it))) {
        let build = layout(Build::new());
        build_module(&build, "old", 1);
        if day == 0 {
            build.remove("old");
        }
        let later = |work: &dyn Fn()| {
            let clock_ahead = Duration::from_secs(day * 86_400 + 60);
            restamp::Hooks { clock_ahead, ..Default::default() }.apply(work)
        };
        later(&|| [2, 3].into_iter().for_each(|seed| _ = build_module(&build, "app", seed)));
        later(&|| {
            assert_eq!(build.tasks.collect(Retention::new().max_size(size)).unwrap().entries(), 1)
        });
        assert_eq!(build_module(&build, "app", 2), Restored);
    }
}

#[test]
fn the_states_of_tasks_that_no_longer_exist_are_counted_and_collected() {
    let left = [3, 12].map(|count| {
        let build = Build::new();
        build_module(&build, "kept", 0);
        for module in (0..count).map(|n| format!("module{n}")) {
            build_module(&build, &module, 0);
            build.remove(module);
        }
        let before = build.tasks.statistics().unwrap();
        let removed = build.tasks.collect(Retention::new().max_size(0)).unwrap();
        let after = build.tasks.statistics().unwrap();
        assert_eq!([before.tasks(), removed.tasks(), after.tasks()], [count + 1, count, 1]);
        assert_eq!(before.state_bytes() - after.state_bytes(), removed.state_bytes());
        assert_eq!(build_module(&build, "kept", 0), UpToDate);
        after.state_bytes()
    });
    assert!(left.iter().all(|&bytes| bytes < 1500), "{left:?}");
}

#[test]
fn a_size_counts_the_space_that_small_results_take_on_disk() {
    let build = Build::new().unpacked();
    run_small_tasks(&build.tasks, 30);
    build.tasks.collect(Retention::new().max_size(64 << 10)).unwrap();
    // A result is two files, and each takes a block of 4 KiB.
    assert_eq!((build.entries().len(), build.blobs().len()), (8, 8));
}

/// Runs `work` while restamp cannot open the file at `path` to read it.
fn unable_to_read<T>(path: PathBuf, work: impl FnOnce() -> T) -> T {
    let hooks = on_step(move |step, opened| match step == "open" && opened == path {
        true => Err(std::io::ErrorKind::PermissionDenied.into()),
        false => Ok(()),
    });
    restamp::Hooks { reads_are_steps: true, ..hooks }.apply(work)
}

#[test]
fn no_sweep_removes_an_entry_that_it_cannot_read_or_any_blob_and_each_says_so() {
    let nothing = Retention::new().max_size(0);
    let sweeps: [&dyn Fn(&Build) -> String; 3] = [
        &|build| build.tasks.collect(nothing).unwrap_err().to_string(),
        &|build| build.tasks.clean("", "other").unwrap_err().to_string(),
        &|build| {
            let tasks = build.tasks.clone().auto_collect(nothing);
            Task::new("third").run(&tasks, |_| std::io::Result::Ok(())).unwrap();
            build.warnings()
        },
    ];
    for sweep in sweeps {
        let build = Build::new().unpacked();
        run_small_tasks(&build.tasks, 1);
        let entry = build.entries().remove(0);
        Task::new("other").output("file").run(&build.tasks, write_to("file")).unwrap();
        let said = unable_to_read(entry.clone(), || sweep(&build));
        let expected = crate::common::with_slashes(format!("cannot read {}", entry.display()));
        assert!(crate::common::with_slashes(&said).contains(&expected), "{said}");
        assert_eq!((build.entries(), build.blobs().len()), (vec![entry], 2));
        build.remove("out");
        assert_eq!(run_small_tasks(&build.tasks, 1), 0);
    }
}

#[test]
fn a_collection_that_cannot_read_which_results_are_in_use_removes_none() {
    let build = Build::new();
    run_small_tasks(&build.tasks, 1);
    let collect =
        || restamp::task::TaskCache::new(&build.cache()).collect(Retention::new().max_size(0));
    let log = build.states().remove(0);
    let error = unable_to_read(log.clone(), collect).unwrap_err();
    assert_eq!((error.path(), build.stored().0), (Some(&*log), 1));
}

#[test]
#[cfg(unix)]
#[ignore = "a child of another test"]
fn collect_with_few_descriptors() {
    use rustix::process::{Resource, Rlimit, setrlimit};
    let (dir, spare) = crate::faults::as_child();
    setrlimit(Resource::Nofile, Rlimit { current: Some(64), maximum: Some(64) }).unwrap();
    let mut taken = Vec::from_iter(std::iter::from_fn(|| std::fs::File::open(".").ok()));
    taken.truncate(taken.len() - spare.parse::<usize>().unwrap());
    let removed = restamp::task::TaskCache::new(&dir).collect(Retention::new());
    assert_eq!(removed.unwrap_or_default(), Default::default());
}

#[test]
#[cfg(unix)]
fn a_collection_that_is_short_of_descriptors_loses_no_result() {
    let build = Build::new();
    run_small_tasks(&build.tasks, 5);
    for spare in 0..8 {
        let mut collect =
            crate::faults::child(&build, "housekeeping::collect_with_few_descriptors", spare);
        assert!(collect.status().unwrap().success(), "{spare} spare");
        build.remove("out");
        assert_eq!(run_small_tasks(&build.tasks, 5), 0, "{spare} spare");
    }
}

#[test]
fn the_state_of_a_cleaned_task_is_collected_by_age_whichever_checkout_ran_it() {
    for ran_here in [true, false] {
        let here = Build::new();
        let store = here.outside("store");
        let [here, there] = [here, Build::new()].map(|it| it.with(|it| it.store_in(&store)));
        run_small_tasks(if ran_here { &here.tasks } else { &there.tasks }, 3);
        assert_eq!(here.tasks.clean("%", "%").unwrap().len(), 3);
        let week = Retention::new().max_age(Duration::from_secs(7 * 86_400));
        let forgotten =
            [0, 6, 8].map(|day| on_day(day, || here.tasks.collect(week)).unwrap().tasks());
        assert_eq!((forgotten, here.tasks.statistics().unwrap().tasks()), ([0, 0, 3], 0));
    }
}

#[test]
fn the_log_stays_bounded_while_a_tasks_inputs_keep_getting_new_names() {
    let build = Build::new();
    let size_after = |round: usize| {
        (0..20).for_each(|n| _ = build.write(format!("src/{round}-{n}"), ""));
        build.idle(&Task::new("t").input_glob("src/*"));
        build.remove("src");
        build.tasks.statistics().unwrap().state_bytes()
    };
    let [early, late] = [0..40, 40..160].map(|rounds| rounds.map(size_after).max().unwrap());
    assert!(late < early + early / 2, "{early}, then {late}");
}
