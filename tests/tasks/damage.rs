//! Caches that are damaged, read-only or full.

use std::path::PathBuf;
use std::{fs, io};

use restamp::task::{Context, Reason, Status::*, Task};

use crate::common::make_fifo;
use crate::faults::{failing, on_step, works};
use crate::support::{Build, in_area, in_dir};

const PLAN: &str = "a=one b=two c/d=three";

const DAMAGES: [fn(&Build, &PathBuf); 6] = [
    |build, file| build.remove(file),
    |build, file| drop(build.write(file, "")),
    |build, file| drop(build.write(file, [fs::read(file).unwrap(), vec![0]].concat())),
    |build, file| {
        let mut bytes = fs::read(file).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        build.write(file, bytes);
    },
    |build, file| {
        build.remove(file);
        build.write(file.join("inner"), "");
    },
    |build, file| {
        build.remove(file);
        make_fifo(file);
    },
];

#[test]
fn a_task_with_a_damaged_blob_or_entry_runs_once_and_repairs_the_store() {
    for files in [Build::blobs, Build::entries] {
        for damage in DAMAGES {
            let build = Build::new().unpacked();
            build.make(&in_dir(), PLAN);
            files(&build).iter().for_each(|file| damage(&build, file));
            build.expect(&in_dir(), PLAN, UpToDate);
            let was_collected = build.entries().is_empty() && build.blobs().len() == 3;
            build.remove("out");
            let reason = build.expect(&in_dir(), PLAN, Ran);
            assert!(reason == Reason::EntryDamaged || was_collected, "{reason}");
            build.remove("out");
            build.expect(&in_dir(), PLAN, Restored);
            assert_eq!(build.trash(), "");
        }
    }
}

#[test]
fn a_task_with_a_damaged_state_is_a_hit_that_touches_no_output() {
    for damage in DAMAGES {
        let build = Build::new();
        build.make(&in_dir(), PLAN);
        let before = build.disk_state("out");
        damage(&build, &build.states()[0]);
        // Damage to the log's end leaves the state before it.
        let has_state = build.states().iter().any(|log| log.metadata().unwrap().len() > 0);
        build.expect(&in_dir(), PLAN, if has_state { UpToDate } else { Restored });
        build.expect(&in_dir(), PLAN, UpToDate);
        assert_eq!(build.disk_state("out"), before);
    }
}

#[test]
fn an_entry_under_another_key_is_not_used() {
    let build = Build::new().unpacked();
    build.make(&in_dir(), "a=1");
    let first = build.entries().remove(0);
    build.make(&in_dir(), "a=2");
    fs::copy(build.entries().iter().find(|entry| **entry != first).unwrap(), &first).unwrap();
    assert_eq!(build.expect(&in_dir(), "a=1", Ran), Reason::EntryDamaged);
}

#[test]
fn a_restore_that_fails_halfway_leaves_nothing_in_an_area() {
    let build = Build::new().unpacked();
    build.make(&in_area(), "a=1 b=2 d/");
    build.remove("out");
    build.remove(build.blobs().iter().find(|blob| build.read(blob) == "2").unwrap());
    in_area().run(&build.tasks, |_| io::Result::Ok(String::new())).unwrap();
    assert_eq!([build.tree("out"), build.trash()], ["", ""]);
}

fn make_cache_read_only(build: &Build) {
    for path in build.disk_state(".cache").keys() {
        build.chmod(path, if path.is_dir() { 0o555 } else { 0o444 });
    }
}

#[test]
fn a_read_only_cache_still_gives_hits_and_results() {
    let build = Build::new();
    build.make(&in_dir(), "a=1");
    build.make(&in_dir(), "a=2");
    make_cache_read_only(&build);
    build.unprivileged(|| {
        build.expect(&in_dir(), "a=2", UpToDate);
        assert_eq!(build.warnings(), "");
        build.expect(&in_dir(), "a=1", Restored);
        build.expect_warning("not recorded");
        build.write("out/mine", "kept");
        build.expect(&in_dir(), "b=3", Ran);
        build.expect_warning("not cached");
        build.expect(&in_dir(), "a=2", Restored);
    });
    assert!(build.tree("trash.restamp-trash").contains("out/mine=kept"));
}

#[test]
fn a_private_cache_that_cannot_be_cleared_gives_no_hit() {
    let build = Build::new();
    let inner_ran = |n: u32| {
        let work = |task: &Context| io::Result::Ok(works(&task.cache_dir().store("inner"), 0));
        Task::new("t").input("n", n).run(&build.tasks, work).unwrap().into_value()
    };
    assert!(inner_ran(1));
    make_cache_read_only(&build);
    assert!(build.unprivileged(|| inner_ran(2)));
}

#[test]
fn a_cache_that_cannot_be_created_costs_only_time() {
    let build = Build::new();
    build.write(".cache", "a file");
    for _ in 0..2 {
        build.expect(&in_area(), PLAN, Ran);
        build.expect_warning(".cache");
    }
}

#[test]
fn a_task_on_a_full_disk_gives_its_result_and_leaves_no_torn_file() {
    let build = Build::new();
    build.make(&in_dir(), "a=1");
    failing(&["write"]).apply(|| build.expect(&in_dir(), PLAN, Ran));
    build.expect_warning("not cached");
    assert!(build.cached("content.restamp-data/temp").is_empty());
    build.expect(&in_dir(), "a=1", Restored);
    build.expect(&in_dir(), PLAN, Ran);
}

#[test]
fn an_output_that_changes_as_it_is_stored_is_not_stored() {
    let build = Build::new();
    let output = build.path("out/a");
    let edit =
        on_step(move |name, _| if name == "copy" { fs::write(&output, "2") } else { Ok(()) });
    edit.apply(|| build.make(&in_dir(), "a=1"));
    build.expect_warning("does not match its digest");
    assert!(build.stored() == (0, 0));
    build.expect(&in_dir(), "a=1", Ran);
}
