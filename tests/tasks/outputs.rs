//! Declared outputs: clearing them, restoring them, and keeping what may be a user's.

use std::fs;
use std::time::Duration;

use restamp::task::{Reason, Status::*, Task};
use restamp::{CacheDir, Hooks};

use crate::common::{later, name_of_bytes, steps};
use crate::faults::{count, failing_at, next_tick};
use crate::support::{Build, in_dir, never, paths, write_to};

const EVERY_KIND: &str = "dangling>nowhere deep/er/a=1 empty/ link>deep none= run*=1 up>/etc";

#[test]
fn content_modes_symlinks_and_empty_directories_are_restored() {
    for portable in [false, true] {
        Hooks { portable, no_ctime: portable, ..Hooks::default() }.apply(|| {
            let build = Build::new();
            build.expect(&in_dir(), EVERY_KIND, Ran);
            build.expect(&in_dir(), EVERY_KIND, UpToDate);
            build.remove("out");
            let reason = build.expect(&in_dir(), EVERY_KIND, Restored);
            assert_eq!(reason, Reason::OutputsAltered(paths(&["out"])));
            build.expect(&in_dir(), EVERY_KIND, UpToDate);
            assert_eq!((build.stored().1, build.warnings().as_str()), (2, ""));
        });
    }
}

#[test]
fn going_back_is_a_hit_with_nothing_left_over_whatever_kind_was_there() {
    let build = Build::new();
    let plans = ["a=1", "a=1 b=1", "a*=1", "a/", "a/x=1", "a>b b/x=1", "a>c", ""];
    plans.iter().for_each(|plan| drop(build.expect(&in_dir(), plan, Ran)));
    for (from, to) in plans.iter().flat_map(|from| plans.map(|to| (*from, to))) {
        build.make(&in_dir(), from);
        build.expect(&in_dir(), to, if from == to { UpToDate } else { Restored });
    }
    assert_eq!(build.warnings(), "");
}

#[test]
fn a_restore_touches_only_what_differs() {
    let build = Build::new();
    build.make(&in_dir(), "lost=1 mode=2 same/a=3");
    let before = build.disk_state("out/same");
    build.remove("out/lost");
    build.chmod("out/mode", 0o755);
    next_tick(&build);
    let reason = build.expect(&in_dir(), "lost=1 mode=2 same/a=3", Restored);
    assert_eq!(reason, Reason::OutputsAltered(paths(&["out/lost", "out/mode"])));
    assert_eq!((build.disk_state("out/same"), build.trash().as_str()), (before, ""));
}

#[test]
fn writing_to_an_output_in_place_leaves_the_stored_copy_intact() {
    let build = Build::new();
    build.make(&in_dir(), "a=1 twin=1");
    for edit in ["2", "3"] {
        build.write("out/a", edit);
        build.expect(&in_dir(), "a=1 twin=1", Restored);
    }
    assert_eq!(build.trash(), "out/a=2 out/a=3");
}

#[test]
fn an_up_to_date_task_writes_nothing_but_an_hourly_note_of_use() {
    let build = Build::new();
    let hit = |hooks| {
        let steps = steps(hooks, || build.expect(&in_dir(), EVERY_KIND, UpToDate)).1;
        steps.into_iter().map(|(name, _)| name).collect::<Vec<_>>()
    };
    later().apply(|| build.make(&in_dir(), EVERY_KIND));
    assert_eq!(hit(later()), [""; 0]);

    build.remove("out");
    later().apply(|| build.make(&in_dir(), EVERY_KIND));
    assert!(hit(later()).contains(&"hash"), "what was just written is settled by content");
    assert_eq!(hit(later()), [""; 0]);

    let tomorrow = || Hooks { clock_ahead: Duration::from_secs(86_400), ..Hooks::default() };
    assert_eq!(hit(tomorrow()), ["lock", "write"]);
    assert_eq!(hit(tomorrow()), [""; 0]);
}

#[test]
fn an_edit_in_the_tick_of_a_run_or_a_restore_is_seen() {
    let build = Build::new();
    Hooks { coarse_times: true, ..Hooks::default() }.apply(|| {
        build.make(&in_dir(), "a=1");
        for _ in 0..3 {
            build.write("out/a", "2");
            build.expect(&in_dir(), "a=1", Restored);
        }
    });
}

#[test]
fn files_that_no_run_recorded_go_to_the_trash_with_a_warning() {
    let build = Build::new();
    build.write("out/notes/mine", "first");
    build.expect(&in_dir(), "a=1", Ran);
    build.expect_warning("moved the file out/notes/mine, which no run recorded");
    build.write("out/notes/mine", "second");
    build.link("out/link", "../plan");
    build.expect(&in_dir(), "a=1", Restored);
    build.expect_warning("trash.restamp-trash");
    build.cache().clear().unwrap();
    assert_eq!(build.trash(), "out/link>../plan out/notes/mine=second out/notes/mine=first");
}

#[test]
fn a_symlink_in_an_output_is_never_followed() {
    let build = Build::new();
    build.write(build.outside("dir/a"), "mine");
    build.make(&in_dir(), "sub/a=1");
    for (plan, status) in [("sub/a=1", Restored), ("sub/a=2", Ran)] {
        build.remove("out/sub");
        build.link("out/sub", build.outside("dir"));
        build.expect(&in_dir(), plan, status);
    }
    assert_eq!(build.tree(build.outside("dir")), "a=mine");
}

#[test]
fn a_single_file_gets_its_parent_and_leaves_its_neighbours_alone() {
    let (build, task) = (Build::new(), Task::new("t").output("out/deep/a"));
    task.run(&build.tasks, write_to("out/deep/a")).unwrap();
    build.remove("out");
    let outcome = task.run(&build.tasks, never::<()>).unwrap();
    assert_eq!(build.names(outcome.outputs()), ["out/deep/a"]);
    build.write("out/deep/b", "mine");
    task.version(2).run(&build.tasks, write_to("out/deep/a")).unwrap();
    assert_eq!(build.tree("out"), "deep/a=made deep/b=mine");
}

#[test]
fn an_output_may_be_reached_through_a_symlink_that_stays_in_the_root() {
    let (build, task) = (Build::new(), Task::new("t").output("alias/a"));
    build.write("real/a", "mine");
    build.link("alias", "real");
    task.run(&build.tasks, write_to("alias/a")).unwrap();
    build.remove("real/a");
    task.run(&build.tasks, never::<()>).unwrap();
    assert_eq!([build.tree("real"), build.trash()], ["a=made", "alias/a=mine"]);
}

#[test]
fn the_root_may_itself_be_a_symlink() {
    let build = Build::new();
    build.link(build.outside("alias"), build.root());
    let dir = CacheDir::new(build.outside("alias"), ".cache").unwrap();
    let task = in_dir().output_dir(build.outside("alias/out"));
    let build = build.with(|_| restamp::task::TaskCache::new(&dir));
    for (plan, status) in [("a=1", Ran), ("b=1", Ran), ("a=1", Restored)] {
        build.expect(&task, plan, status);
    }
}

#[test]
fn an_output_that_is_no_longer_declared_is_deleted_only_if_it_is_as_recorded() {
    let build = Build::new();
    build.make(&in_dir(), "edited=1 read=1 same/a=1");
    build.write("out/edited", "2");
    build.write("out/mine", "3");
    build.idle(&Task::new("app/make").input_file("out/read"));
    assert_eq!([build.tree("out"), build.warnings()], ["edited=2 mine=3 read=1", ""]);
}

#[test]
fn a_former_output_that_blocks_one_below_it_is_removed() {
    let build = Build::new();
    Task::new("t").output("out").run(&build.tasks, write_to("out")).unwrap();
    build.write("out", "edited");
    Task::new("t").output("out/a").run(&build.tasks, write_to("out/a")).unwrap();
    assert_eq!([build.tree("out"), build.trash()], ["a=made", "out=edited"]);
}

#[test]
fn another_tasks_former_output_that_blocks_a_run_or_a_restore_is_deleted_unless_it_was_edited() {
    let build = Build::new();
    let [old, new] = [("old", "out"), ("new", "out/in/a")].map(|(id, it)| Task::new(id).output(it));
    for status in [Ran, Restored] {
        old.run(&build.tasks, write_to("out")).unwrap();
        assert_eq!(new.run(&build.tasks, write_to("out/in/a")).unwrap().status(), status);
        assert_eq!(build.tree("out"), "in/a=made");
    }
    old.run(&build.tasks, write_to("out")).unwrap();
    build.write("out", "edited");
    assert_eq!(
        new.run(&build.tasks, never::<()>).unwrap_err().to_string(),
        "cannot use out: it is a file, and the task `new` needs a directory there for its outputs"
    );
    assert_eq!(build.read("out"), "edited");
}

#[test]
fn a_former_output_is_not_deleted_through_a_symlink_to_the_outside() {
    let build = Build::new();
    Task::new("t").output("out/a").run(&build.tasks, write_to("out/a")).unwrap();
    build.rename("out", build.outside("moved"));
    build.link("out", build.outside("moved"));
    build.tasks.clean("%", "%").unwrap();
    build.idle(&Task::new("t"));
    assert_eq!(build.tree(build.outside("moved")), "a=made");
}

#[test]
fn odd_names_and_a_file_of_many_buffers_are_restored() {
    let (build, task) = (Build::new(), Task::new("t").output_dir("out"));
    let content: Vec<u8> = (0..1_000_003u32).map(|n| (n % 251) as u8).collect();
    let names: [&[u8]; 5] = [b"caf\xe9", b"new\nline", b"-", b"a.b/.c", b"a/b"];
    let files = names.map(|name| build.path("out").join(name_of_bytes(name)));
    let write = |file| fs::write(build.write(file, ""), &content);
    task.run(&build.tasks, |_| files.iter().try_for_each(write)).unwrap();
    build.remove("out");
    task.run(&build.tasks, never::<()>).unwrap();
    assert!(files.iter().all(|file| fs::read(file).unwrap() == content));
}

#[test]
fn a_directory_that_the_task_made_read_only_is_cleared() {
    let build = Build::new();
    build.unprivileged(|| {
        build.make(&in_dir(), "locked/a=1");
        build.chmod("out/locked", 0o555);
        build.expect(&in_dir(), "b=1", Ran);
    });
}

#[test]
fn unrecorded_files_in_a_read_only_directory_go_to_the_trash() {
    let build = Build::new();
    build.unprivileged(|| {
        build.write("out/locked/a", "1");
        build.chmod("out/locked", 0o555);
        build.expect(&in_dir(), "b=1", Ran);
        assert_eq!(build.trash(), "out/locked/a=1");
    });
}

#[test]
fn a_cache_that_a_tool_keeps_among_the_outputs_does_not_outlast_a_restore() {
    let build = Build::new();
    let inner = || count(&CacheDir::new(build.root(), "out/.tool").unwrap().store("n")).unwrap();
    build.make(&in_dir(), "a=1");
    build.make(&in_dir(), "a=2");
    assert_eq!(inner(), 1);
    build.expect(&in_dir(), "a=1", Restored);
    assert_eq!(inner(), 1);
}

#[test]
#[cfg(unix)]
fn a_declared_directory_is_emptied_and_never_replaced() {
    use crate::common::inode_of;
    let build = Build::new();
    build.make(&in_dir(), "a=1");
    // A server that stands in the directory holds it just so.
    let held = fs::File::open(build.path("out")).unwrap();
    for (plan, status) in [("b=1", Ran), ("a=1", Restored), ("", Ran)] {
        build.expect(&in_dir(), plan, status);
        assert_eq!(
            inode_of(&held.metadata().unwrap()),
            inode_of(&build.path("out").metadata().unwrap())
        );
    }
}

#[test]
fn a_repository_that_the_work_left_is_cleared_unless_someone_has_used_it() {
    let (build, task) = (Build::new(), Task::new("t").output_dir("out"));
    let clone = || task.run(&build.tasks, write_to("out/lib/.git/HEAD")).unwrap_err().to_string();
    let mended = || task.clone().version(2).run(&build.tasks, write_to("out/lib/a"));
    assert!(clone().contains("git's own"));
    build.write("out/lib/.git/commit", "mine");
    assert!(mended().unwrap_err().to_string().contains("git's own"));
    build.remove("out/lib/.git/commit");
    mended().unwrap();
    assert_eq!([build.tree("out"), build.trash()], ["lib/a=made", ""]);
}

#[test]
fn a_former_output_that_could_not_be_removed_is_removed_by_the_next_run() {
    let (build, task) = (Build::new(), Task::new("app/make"));
    build.make(&in_dir(), "a=1 b=1 c=1");
    let error = failing_at("remove", "out/b").apply(|| task.run(&build.tasks, never::<()>));
    assert_eq!(error.unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    assert_eq!(build.tree("out"), "a=1 b=1");
    build.idle(&task);
    assert!(!build.exists("out"));
}

#[test]
fn a_declared_directory_that_the_work_removed_is_not_there_after_a_restore() {
    let (build, task) = (Build::new(), Task::new("t").output_dir("out").output_dir("out/scratch"));
    task.run(&build.tasks, |task| fs::remove_dir(task.path("out/scratch"))).unwrap();
    build.mkdir("out/scratch");
    task.run(&build.tasks, never::<()>).unwrap();
    assert!(!build.exists("out/scratch"));
}
