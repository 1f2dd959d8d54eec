//! What is sent, when, and what is not. The fake refuses a result that comes before its blobs.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, io, thread};

use restamp::graph::Graph;
use restamp::task::{CacheLevel, Context, KeptLocal, Retention, Status::*, Task};

use crate::builds::{Build, in_dir};
use crate::common::fail;
use crate::fake::{Call::*, Fake, Trouble::Hangs, api, digest_of};
use crate::support::{BRIEF, Files, PLAN, STREAMED, client, wait_until};

#[test]
fn small_blobs_go_in_one_batch_and_the_result_goes_last() {
    let fake = Fake::start();
    fake.client().expect(&in_dir(), PLAN, Ran);
    assert_eq!(fake.calls(), [Capabilities, GetResult, FindMissing, WriteBatch, PutResult]);
    fake.client().expect(&in_dir(), PLAN, Downloaded);
    assert_eq!(fake.calls(), [Capabilities, GetResult, ReadBatch, ReadBatch]);
    fake.state().inlines_files = true;
    fake.client().expect(&in_dir(), PLAN, Downloaded);
    assert_eq!(fake.calls(), [Capabilities, GetResult, ReadBatch]);
}

#[test]
fn only_what_the_other_side_lacks_is_transferred() {
    let fake = Fake::start();
    let writer = fake.client();
    let reader = fake.client();
    writer.expect(&in_dir(), "a=same b=old c=same", Ran);
    reader.expect(&in_dir(), "a=same b=old c=same", Downloaded);
    writer.expect(&in_dir(), "a=same b=new c=same", Ran);
    let same = digest_of(b"same");
    assert_eq!(fake.state().received.iter().filter(|digest| **digest == same).count(), 1);
    fake.state().blobs.remove(&same);
    reader.expect(&in_dir(), "a=same b=new c=same", Downloaded);
}

#[test]
fn a_run_that_hits_on_disk_makes_no_request() {
    let fake = Fake::start();
    let build = Build::new();
    build.expect(&in_dir(), PLAN, Ran);
    let build = build.with(|tasks| tasks.remote(fake.settings().build().unwrap()));
    build.expect(&in_dir(), PLAN, UpToDate);
    build.remove("out");
    build.expect(&in_dir(), PLAN, Restored);
    in_dir().input("other", 1).dry_run(&build.tasks).unwrap();
    assert_eq!(fake.calls(), []);
}

#[test]
fn a_task_that_is_local_tied_to_this_machine_too_quick_or_failed_stays_out() {
    let fake = Fake::start();
    let build = fake.client();
    build.expect(&in_dir().level(CacheLevel::Local), PLAN, Ran);
    let header = build.outside("header");
    let outcome = build.make(&in_dir().input_file(&header), PLAN);
    assert_eq!(outcome.kept_local(), Some(&KeptLocal::OutsideRoot(header)));
    assert_eq!(fake.calls(), []);

    Task::new("fails").run(&build.tasks, |_| fail::<()>()).unwrap_err();
    let build = build.with(|tasks| tasks.share_threshold(Duration::from_secs(3600)));
    assert_eq!(build.idle(&Task::new("quick")).kept_local(), Some(&KeptLocal::TooQuick));
    assert_eq!(fake.calls(), [Capabilities, GetResult, GetResult]);
    build.expect_no_warning();
}

#[test]
fn a_read_only_client_downloads_and_sends_nothing() {
    let fake = Fake::start();
    fake.client().numbered(1);
    fake.calls();
    let build = client(fake.settings().read_only(true));
    assert_eq!([1, 2].map(|number| build.numbered(number)), [Downloaded, Ran]);
    assert_eq!(fake.calls(), [Capabilities, GetResult, ReadBatch, GetResult]);
    build.expect_no_warning();
}

#[test]
fn a_forced_run_replaces_the_result() {
    let fake = Fake::start();
    let task = Task::new("app/roll");
    let roll = |task: &Task, value| {
        task.run(&fake.client().tasks, |_| io::Result::Ok(value)).unwrap().into_value()
    };
    assert_eq!([roll(&task, 1), roll(&task.clone().force(true), 2), roll(&task, 3)], [1, 2, 2]);
}

#[test]
fn later_tasks_do_not_wait_for_an_upload_but_the_end_of_the_run_does() {
    const TASKS: usize = 10;
    let fake = Fake::start();
    let ran = AtomicUsize::new(0);
    fake.always(PutResult, Hangs);
    let mut graph = Graph::new();
    let ids: Vec<_> = (0..TASKS).map(|number| format!("app/task{number}")).collect();
    for id in &ids {
        graph.add(Task::new(id), |_| io::Result::Ok(ran.fetch_add(1, SeqCst)));
    }
    let build = fake.client();
    thread::scope(|scope| {
        scope.spawn(|| {
            wait_until(|| ran.load(SeqCst) == TASKS && fake.state().calls.contains(&PutResult));
            fake.recover();
        });
        graph.plan(&build.tasks, ids.clone()).unwrap().jobs(1).run().unwrap();
        assert_eq!(fake.state().results.len(), TASKS);
    });
    build.expect_no_warning();
}

#[test]
fn the_wait_for_uploads_is_bounded() {
    let fake = Fake::start();
    fake.always(FindMissing, Hangs);
    let build = client(fake.settings().finish_timeout(BRIEF));
    assert_eq!(build.numbered(1), Ran);
    build.expect_one_warning("did not get 1 result within 200ms");
}

/// Runs a task, and does `meanwhile` once its upload has begun.
fn during_upload(meanwhile: impl FnOnce(&Build)) -> (Fake, Build) {
    let fake = Fake::start();
    fake.always(FindMissing, Hangs);
    let build = fake.client();
    thread::scope(|scope| {
        scope.spawn(|| build.expect(&in_dir(), PLAN, Ran));
        wait_until(|| fake.state().calls.contains(&FindMissing));
        meanwhile(&build);
        fake.recover();
    });
    (fake, build)
}

#[test]
fn a_result_that_is_collected_before_its_upload_is_skipped_quietly() {
    let (fake, build) = during_upload(|build| {
        build.tasks.collect(Retention::new().max_size(0)).unwrap();
    });
    assert!(fake.state().results.is_empty());
    build.expect_no_warning();
}

#[test]
fn a_hit_does_not_wait_for_the_upload_of_another_thread() {
    let (fake, _) = during_upload(|build| drop(build.expect(&in_dir(), PLAN, UpToDate)));
    assert_eq!(fake.state().results.len(), 1);
}

#[test]
fn a_file_that_is_damaged_on_disk_is_not_sent() {
    let fake = Fake::start();
    let build = fake.client().unpacked();
    build.expect(&in_dir().level(CacheLevel::Local), "a=one", Ran);
    // The store hashes a blob when a second entry needs it, and trusts its mtime from then on.
    build.expect(&in_dir().level(CacheLevel::Local), "b=one", Ran);
    let blob = &build.blobs()[0];
    let checked = build.mtime(blob);
    build.write(blob, "bad");
    build.set_mtime(blob, checked);
    build.expect(&in_dir(), "c=one", Ran);
    build.expect_one_warning("the stored copy of out/c is damaged");
    assert!(fake.state().blobs.is_empty());
}

#[test]
fn a_blob_that_was_overwritten_on_disk_is_stored_again_and_sent() {
    let fake = Fake::start();
    let build = fake.client().unpacked();
    build.expect(&in_dir().level(CacheLevel::Local), "a=one", Ran);
    build.write(&build.blobs()[0], "bad");
    build.expect(&in_dir(), "b=one", Ran);
    build.expect_no_warning();
    fake.client().expect(&in_dir(), "b=one", Downloaded);
}

#[test]
fn batches_keep_within_the_advertised_limit_and_within_that_of_grpc() {
    for (limit, files, bytes) in [(10_000, 300, 20), (50, 3, 20), (0, 10, 1 << 20)] {
        let fake = Fake::start();
        fake.state().offer.max_batch_total_size_bytes = limit;
        let content = |n: usize| format!("{n:>10}{}", " ".repeat(bytes - 10));
        let write = |task: &Context| {
            (0..files).try_for_each(|n| fs::write(task.path(format!("out/{n}")), content(n)))
        };
        for status in [Ran, Downloaded] {
            let build = fake.client();
            let outcome = Task::new("many").output_dir("out").run(&build.tasks, write).unwrap();
            assert_eq!((outcome.status(), build.warnings()), (status, String::new()), "{limit}");
        }
    }
}

#[test]
fn what_the_server_says_it_cannot_take_is_not_sent() {
    type Change = fn(&mut api::CacheCapabilities);
    let cases: [(Change, _); 4] = [
        (|offer| offer.action_cache_update_capabilities = None, "it takes no results"),
        (|offer| offer.digest_functions = vec![9], "no cache for SHA-256"),
        (|offer| offer.max_cas_blob_size_bytes = 10, "and the limit is 10"),
        (|offer| offer.symlink_absolute_path_strategy = 1, "no absolute symlink, as out/l is"),
    ];
    for (change, warning) in cases {
        let fake = Fake::start();
        change(&mut fake.state().offer);
        let build = fake.client();
        build.expect(&in_dir(), "a=1 l>/nowhere", Ran);
        build.expect(&in_dir(), "a=2 l>/nowhere", Ran);
        build.expect_one_warning(warning);
        assert!(fake.calls().iter().all(|call| [Capabilities, GetResult].contains(call)));
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_name_that_is_not_utf8_keeps_its_result_local() {
    use std::os::unix::ffi::OsStrExt;
    let fake = Fake::start();
    let build = fake.client();
    let name = std::ffi::OsStr::from_bytes(b"out/\xff");
    let task = Task::new("odd").output_dir("out");
    task.run(&build.tasks, |task| fs::write(task.path(name), "")).unwrap();
    build.expect_one_warning("the result of `odd`: the path out/\\xff is not UTF-8");
    assert_eq!([build.numbered(1), fake.client().numbered(1)], [Ran, Downloaded]);
}

#[test]
fn no_result_follows_a_blob_that_the_server_did_not_keep() {
    for (batch_limit, warning) in [(0, "ResourceExhausted"), (1, "it kept 0 bytes")] {
        let fake = Fake::start();
        fake.state().offer.max_batch_total_size_bytes = batch_limit;
        fake.state().is_full = true;
        let build = fake.client();
        build.numbered(1);
        build.expect_one_warning(warning);
        assert!(!fake.calls().contains(&PutResult));
    }
}

#[test]
fn a_stream_may_be_answered_before_its_end() {
    let fake = Fake::start();
    fake.state().has_every_stream = true;
    let build = fake.client();
    build.expect_noise("large", 4 * STREAMED, Ran);
    assert_eq!((fake.state().results.len(), build.warnings()), (1, String::new()));
}

#[test]
fn many_small_batches_are_in_flight_at_once_but_only_four_mebibytes_of_uploads() {
    let cases =
        [(64 << 10, WriteBatch, 60..=64), (64 << 10, ReadBatch, 60..=64), (0, WriteBatch, 4..=5)];
    for (batch_limit, call, expected) in cases {
        let fake = Fake::start();
        fake.state().offer.max_batch_total_size_bytes = batch_limit;
        fake.state().inlines_files = true;
        let outputs = ["a", "b"].map(|name| Files { name, count: 100, bytes: 60_000 });
        let outputs = if call == ReadBatch { &outputs[..1] } else { &outputs };
        if call == ReadBatch {
            fake.client().expect_files(&outputs[0], Ran);
        }
        let status = if call == ReadBatch { Downloaded } else { Ran };
        fake.always(call, Hangs);
        let build = &fake.client();
        let in_flight = || fake.state().calls.iter().filter(|it| **it == call).count();
        let most = thread::scope(|scope| {
            for files in outputs {
                scope.spawn(move || build.expect_files(files, status));
            }
            wait_until(|| in_flight() >= *expected.start());
            // This gives a client that would send too much the time to do so.
            thread::sleep(BRIEF);
            let most = in_flight();
            fake.recover();
            most
        });
        assert!(expected.contains(&most), "{most} of {call:?}");
    }
}
