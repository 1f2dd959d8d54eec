//! The packs in which a checkout's own store keeps entries and small blobs.

use std::io::Read;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::{fs, io, thread};

use restamp::task::{DiskStore, Reason, Retention, Status::*, Task, TaskCache};

use crate::faults::{as_child, child, on_step};
use crate::support::{Build, cache_holds, in_dir, run_small_tasks};

const INDEX: &str = ".cache/content.restamp-data/packs/index";

/// How many of `count` small tasks run in a new process, once their outputs are gone.
fn lost(build: &Build, count: usize) -> usize {
    build.remove("out");
    let ran = run_small_tasks(&TaskCache::new(&build.cache()), count);
    (0..count).map(|n| format!("out/{n}")).for_each(|name| assert_eq!(build.read(&name), name));
    ran
}

fn store_bytes(build: &Build) -> u64 {
    build.cached("content.restamp-data").iter().map(|it| it.metadata().unwrap().len()).sum()
}

#[test]
fn small_results_share_a_pack_and_a_large_blob_is_a_file() {
    let build = Build::new();
    run_small_tasks(&build.tasks, 20);
    let large = Task::new("large").output("large");
    large.run(&build.tasks, |task| task.fs().write("large", vec![1; (32 << 10) + 1])).unwrap();
    let files =
        ["entries", "blobs"].map(|it| build.cached(&format!("content.restamp-data/{it}")).len());
    assert_eq!((build.packs().len(), files, build.stored()), (1, [0, 1], (21, 21)));
    assert_eq!(lost(&build, 20), 0);
}

#[test]
fn a_full_pack_is_followed_by_another() {
    let build = Build::new();
    let status = |n: u8| {
        let work = |_: &restamp::task::Context| {
            io::Result::Ok(char::from(b'a' + n).to_string().repeat(5 << 20))
        };
        Task::new("t").input("n", n).run(&build.tasks, work).unwrap().status()
    };
    assert_eq!([0, 1, 2, 0, 1, 2].map(status), [Ran, Ran, Ran, Restored, Restored, Restored]);
    assert_eq!(build.packs().len(), 2);
}

#[test]
fn an_index_that_is_lost_cut_or_damaged_costs_no_result() {
    let build = Build::new();
    run_small_tasks(&build.tasks, 3);
    let sound = fs::read(build.path(INDEX)).unwrap();
    for at in (0..sound.len()).step_by(47) {
        let mut flipped = sound.clone();
        flipped[at] ^= 1;
        for ruin in [&flipped[..], &sound[..at]] {
            build.write(INDEX, ruin);
            assert_eq!(lost(&build, 3), 0, "at {at}");
        }
    }
    build.remove(INDEX);
    assert_eq!(build.tasks.collect(Retention::new()).unwrap().entries(), 0);
    assert_eq!(lost(&build, 3), 0);
}

#[test]
fn a_damaged_pack_costs_only_the_results_that_were_hit_and_heals() {
    let sound = Build::new();
    run_small_tasks(&sound.tasks, 3);
    let bytes = fs::read(&sound.packs()[0]).unwrap();
    for at in (0..bytes.len()).step_by(89) {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1;
        let zeroed = [&bytes[..at], &vec![0; bytes.len() - at]].concat();
        // The results differ a little in length.
        let from_here = 3 - at.saturating_sub(8) * 3 / bytes.len();
        for (ruin, most) in [(&flipped[..], 1), (&bytes[..at], from_here), (&zeroed, from_here)] {
            let build = Build::of(sound.copy());
            build.write(&build.packs()[0], ruin);
            assert!((1..=most).contains(&lost(&build, 3)), "at {at}");
            assert_eq!(lost(&build, 3), 0, "at {at}");
            build.tasks.collect(Retention::new()).unwrap();
            assert_eq!((lost(&build, 3), build.stored()), (0, (3, 3)), "at {at}");
        }
    }
}

#[test]
fn a_pack_that_is_gone_or_no_file_is_a_miss_for_a_handle_that_had_it_open() {
    for leaves_a_directory in [false, true] {
        let build = Build::new();
        build.make(&in_dir(), "a=1");
        let pack = build.packs().remove(0);
        build.remove(&pack);
        leaves_a_directory.then(|| build.write(pack.join("inner"), ""));
        build.remove("out");
        assert_eq!(build.expect(&in_dir(), "a=1", Ran), Reason::EntryDamaged);
        build.remove("out");
        build.expect(&in_dir(), "a=1", Restored);
    }
}

#[test]
fn the_result_of_a_forced_run_wins_in_either_layout_and_after_the_index_is_rebuilt() {
    let (build, runs) = (Build::new(), AtomicU8::new(0));
    let (own, shared) = (build.tasks.clone(), build.tasks.clone().store_in(".cache"));
    let run = |tasks: &TaskCache, force| {
        let work = |it: &restamp::task::Context| it.fs().write("out", [runs.fetch_add(1, Relaxed)]);
        Task::new("t").output("out").force(force).run(tasks, work).unwrap().status()
    };
    for (writer, number) in [&own, &own, &shared, &own].into_iter().zip(0..) {
        run(writer, true);
        build.remove(INDEX);
        build.remove("out");
        assert_eq!(
            (run(&own, false), fs::read(build.path("out")).unwrap()),
            (Restored, vec![number])
        );
    }
}

#[test]
fn a_collection_gives_the_space_back_and_a_size_counts_the_pack_and_its_index() {
    let build = Build::new();
    run_small_tasks(&build.tasks, 60);
    let removed = build.tasks.collect(Retention::new().max_size(16 << 10)).unwrap();
    assert!((14 << 10..=16 << 10).contains(&store_bytes(&build)), "{}", store_bytes(&build));
    assert_eq!(lost(&build, 60), removed.entries());
    build.tasks.collect(Retention::new().max_size(0)).unwrap();
    assert!(build.packs().is_empty() && store_bytes(&build) < 200);
}

#[test]
fn cleaning_leaves_no_byte_of_a_result_and_a_rebuilt_index_does_not_bring_it_back() {
    let build = Build::new();
    build.make(&in_dir(), "a=confidential");
    build.make(&in_dir(), "a=later");
    Task::new("other").run(&build.tasks, |_| io::Result::Ok(())).unwrap();
    let in_a_pack = |text: &str| {
        let holds =
            |pack| memchr::memmem::find(&fs::read(pack).unwrap(), text.as_bytes()).is_some();
        build.packs().into_iter().any(holds)
    };
    assert!(cache_holds(&build, "confidential") && in_a_pack("later"));
    build.tasks.clean("app", "make").unwrap();
    assert!(!in_a_pack("confidential") && !in_a_pack("later") && in_a_pack("other"));
    build.remove(INDEX);
    build.expect(&in_dir(), "a=later", Ran);
    build.expect(&in_dir(), "a=confidential", Ran);
}

#[test]
fn no_collection_removes_anything_from_a_pack_that_it_cannot_read() {
    for is_indexed in [true, false] {
        let build = Build::new();
        run_small_tasks(&build.tasks, 2);
        (!is_indexed).then(|| build.remove(INDEX));
        let pack = build.packs().remove(0);
        let named = pack.clone();
        let hooks = on_step(move |step, path| match step == "open" && path == pack {
            true => Err(io::ErrorKind::PermissionDenied.into()),
            false => Ok(()),
        });
        let collect = || build.tasks.collect(Retention::new().max_size(0));
        let error = restamp::Hooks { reads_are_steps: true, ..hooks }.apply(collect).unwrap_err();
        assert_eq!((error.path(), lost(&build, 2)), (Some(&*named), 0));
    }
}

#[test]
fn a_packed_blob_can_be_opened_and_a_checkouts_store_can_be_shared_later() {
    let first = Build::new();
    first.make(&in_dir(), "a=content");
    struct Reader;
    impl restamp::task::Store for Reader {
        fn fetch(
            &self,
            _: restamp::Digest,
            _: &DiskStore,
        ) -> io::Result<Option<restamp::task::Entry>> {
            Ok(None)
        }

        fn publish(
            &self,
            _: restamp::Digest,
            entry: &restamp::task::Entry,
            local: &DiskStore,
        ) -> io::Result<()> {
            let mut text = String::new();
            local.open_blob(entry.blobs().next().unwrap())?.read_to_string(&mut text)?;
            Err(io::Error::other(format!("it read {text}")))
        }
    }
    let first = first.with(|tasks| tasks.remote(Reader));
    first.expect(&in_dir(), "a=more", Ran);
    first.expect_warning("it read more");
    let store = first.path(".cache");
    Build::new().with(|tasks| tasks.store_in(store)).expect(&in_dir(), "a=content", Restored);
}

#[test]
#[ignore = "a child of another test"]
fn store_and_restore() {
    let (dir, name) = as_child();
    let tasks = TaskCache::new(&dir).on_event(|event| {
        assert!(!matches!(event, restamp::task::Event::Warning { .. }), "{event:?}");
    });
    let run = |n: usize, force| {
        let text = format!("{name} {n}");
        let task = Task::new(&name).input("n", n).output(&name).force(force);
        let status = task.run(&tasks, |task| task.fs().write(&name, &text)).unwrap().status();
        assert_eq!(fs::read_to_string(&name).unwrap(), text);
        status
    };
    // Each forced run leaves a dead entry, so that there is always a pack to rewrite.
    for n in 0..25 {
        assert_eq!([run(n, false), run(n, true)], [Ran; 2]);
        assert!(run(n / 2, false).is_hit());
    }
}

#[test]
fn processes_that_store_restore_and_collect_at_once_lose_no_result() {
    let build = Build::new();
    let children =
        ["a", "b", "c"].map(|name| child(&build, "packs::store_and_restore", name).spawn());
    thread::scope(|scope| {
        let builders = scope.spawn(|| children.map(|it| it.unwrap().wait().unwrap().success()));
        while !builders.is_finished() {
            assert_eq!(build.tasks.collect(Retention::new()).unwrap().entries(), 0);
            thread::sleep(std::time::Duration::from_millis(5));
        }
        assert_eq!(builders.join().unwrap(), [true; 3]);
    });
    assert_eq!(build.stored(), (75, 75));
}
