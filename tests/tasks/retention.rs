//! How long the trash is kept, and a cache that collects itself.

use std::fs::File;
use std::time::Duration;

use restamp::task::{Retention, Status::*, Task};

use crate::faults::on_step;
use crate::support::{Build, in_dir, on_day};

const DAY: Duration = Duration::from_secs(86_400);

#[test]
fn the_trash_has_an_age_of_its_own_which_is_a_week_unless_set() {
    let build = Build::new();
    for day in [0, 5] {
        build.write("out/mine", day.to_string());
        on_day(day, || build.make(&in_dir(), "a=1"));
    }
    let trash_after = |day, retention| {
        on_day(day, || build.tasks.collect(retention)).unwrap();
        build.trash()
    };
    let strict = Retention::new().max_size(0).max_age(Duration::ZERO);
    assert_eq!(trash_after(6, strict), "out/mine=0 out/mine=5");
    assert_eq!(trash_after(8, strict.trash_age(30 * DAY)), "out/mine=0 out/mine=5");
    assert_eq!(trash_after(8, strict), "out/mine=5");
    assert_eq!(trash_after(8, Retention::new().trash_age(Duration::ZERO)), "");
}

#[test]
fn a_run_that_adds_to_the_trash_ages_it_as_the_last_collection_asked() {
    let build = Build::new();
    let trash_on = |day: u64| {
        build.write("out/mine", day.to_string());
        on_day(day, || build.make(&in_dir(), "a=1"));
        build.trash()
    };
    trash_on(0);
    assert_eq!([trash_on(6), trash_on(8)], ["out/mine=0 out/mine=6", "out/mine=6 out/mine=8"]);
    build.tasks.collect(Retention::new().trash_age(30 * DAY)).unwrap();
    assert_eq!(trash_on(37), "out/mine=37 out/mine=8");
}

fn keeping_two_days() -> Build {
    Build::new().with(|tasks| tasks.auto_collect(Retention::new().max_age(2 * DAY + DAY / 2)))
}

#[test]
fn a_cache_collects_itself_only_after_a_run_that_stored_something() {
    let build = keeping_two_days();
    build.make(&in_dir(), "a=1");
    build.make(&in_dir(), "a=2");
    on_day(5, || build.expect(&in_dir(), "a=2", UpToDate));
    build.remove("out");
    on_day(5, || build.expect(&in_dir(), "a=2", Restored));
    assert_eq!(build.stored().0, 2);
    on_day(5, || build.expect(&in_dir(), "a=3", Ran));
    assert_eq!(build.stored(), (2, 2));
    on_day(5, || build.expect(&in_dir(), "a=2", Restored));
    assert_eq!(build.warnings(), "");
}

#[test]
fn a_cache_collects_itself_at_most_once_a_day() {
    let build = Build::new().with(|tasks| tasks.auto_collect(Retention::new().max_size(0)));
    let entries_after = |(day, n): (u64, u32)| {
        let mut graph = restamp::graph::Graph::new();
        graph.add(Task::new("t").input("n", n), |_| std::io::Result::Ok(()));
        on_day(day, || graph.plan(&build.tasks, ["t"]).unwrap().run()).unwrap();
        build.stored().0
    };
    assert_eq!([(0, 1), (0, 2), (0, 3), (1, 4), (1, 5)].map(entries_after), [0, 1, 2, 0, 1]);
}

#[test]
fn it_does_not_wait_for_a_build_that_is_storing_nor_take_its_files() {
    let build = Build::new();
    build.make(&in_dir(), "a=1");
    let build = build.with(|tasks| tasks.auto_collect(Retention::new().max_size(0)));
    let storing = File::open(build.write(".cache/content.restamp-data/lock", "")).unwrap();
    storing.lock_shared().unwrap();
    let unfinished = ["blobs/00/new", "temp/new"]
        .map(|name| build.write(format!(".cache/content.restamp-data/{name}"), "x"));
    build.make(&in_dir(), "a=2");
    assert!(build.stored().0 == 0 && unfinished.iter().all(|file| file.exists()));
    on_day(2, || build.make(&in_dir(), "a=3"));
    assert!(!unfinished.iter().any(|file| file.exists()));
}

#[test]
fn its_failure_is_a_warning() {
    let build = keeping_two_days().unpacked();
    build.make(&in_dir(), "a=1");
    let stuck = build.entries().remove(0);
    let hooks = on_step(move |step, path| match step == "remove" && path == stuck {
        true => Err(std::io::ErrorKind::PermissionDenied.into()),
        false => Ok(()),
    });
    restamp::Hooks { clock_ahead: 5 * DAY, ..hooks }.apply(|| build.expect(&in_dir(), "a=2", Ran));
    build.expect_warning("the cache is not collected");
    build.expect(&in_dir(), "a=1", Restored);
}
