//! Hits and misses on a bucket that works, and the format of its objects.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use restamp::graph::Graph;
use restamp::task::{CacheLevel, Retention, Status, Status::*, Task};

use crate::builds::{Build, in_area, in_dir};
use crate::mock::Mock;
use crate::support::{SCHEMES, client};
use crate::workloads::{Files, PLAN, wait_until};

#[test]
fn a_hit_is_one_request_and_a_run_with_nothing_to_do_makes_none() {
    for (scheme, task) in SCHEMES.into_iter().zip([in_dir(), in_area()].into_iter().cycle()) {
        let mock = Mock::start();
        mock.client(scheme).expect(&task, PLAN, Ran);
        assert_eq!(mock.methods(), "GET PUT", "{scheme}");
        let build = mock.client(scheme);
        build.expect(&task, PLAN, Downloaded);
        build.expect(&task, PLAN, UpToDate);
        build.remove("out");
        build.expect(&task, PLAN, Restored);
        build.expect_no_warning();
        assert_eq!(mock.methods(), "GET", "{scheme}");
    }
}

#[test]
fn many_files_are_one_object_and_those_on_disk_already_are_passed_over() {
    let mock = Mock::start();
    let [few, many] = [20, 300].map(|count| Files { name: "out", count, bytes: 3000 });
    mock.client("s3").expect_files(&many, Ran);
    let build = mock.client("s3");
    build.expect_files(&few, Ran);
    mock.methods();
    build.expect_files(&many, Downloaded);
    assert_eq!(mock.methods(), "GET");
}

#[test]
fn a_task_that_discovers_its_inputs_hits() {
    let mock = Mock::start();
    for (text, status) in [("one", Ran), ("two", Ran), ("one", Downloaded)] {
        let build = client(mock.settings("s3").secret("secret"));
        let file = build.write("part", text);
        let read = Task::new("read").run(&build.tasks, |task| task.fs().read_to_string(&file));
        let read = read.unwrap();
        assert_eq!((read.status(), &read.value()[..]), (status, text));
        build.expect_no_warning();
    }
}

#[test]
fn a_reader_sends_nothing_and_an_expired_object_is_a_plain_miss() {
    let mock = Mock::start();
    let reader = || client(mock.settings("s3").read_only(true));
    assert_eq!([reader().numbered(1), reader().numbered(1)], [Ran, Ran]);
    assert_eq!(mock.methods(), "GET GET");
    assert_eq!([mock.client("s3").numbered(1), reader().numbered(1)], [Ran, Downloaded]);
    mock.state().objects.clear();
    let build = reader();
    assert_eq!(build.numbered(1), Ran);
    build.expect_no_warning();
}

/// Runs ten tasks and one that depends on them all, with one job. Each task calls `work`.
fn run_plan(build: &Build, status: Status, work: &(dyn Fn() + Sync)) {
    let mut graph = Graph::new();
    let mut add = |number: usize, needs: &[_]| {
        let name = format!("out/{number}");
        let node = graph.add(Task::new(&name).output(&name), move |task| {
            work();
            std::fs::write(task.path(&name), &name)
        });
        needs.iter().fold(node, |node, need| node.depends_on(*need)).handle()
    };
    let parts: Vec<restamp::graph::Handle<()>> = (0..10).map(|number| add(number, &[])).collect();
    let goal = add(10, &parts);
    let run = graph.plan(&build.tasks, [goal]).unwrap().jobs(1).run().unwrap();
    assert_eq!(Vec::from_iter(run.outcomes().map(|it| it.status())), [status; 11]);
    build.expect_no_warning();
}

#[test]
fn a_plan_looks_up_its_ready_tasks_at_once_and_once_each_but_keeps_to_its_jobs() {
    let mock = Mock::start();
    for (status, uploads) in [(Ran, 11), (Downloaded, 0)] {
        let (lookups, working) = (AtomicUsize::new(0), AtomicUsize::new(0));
        mock.trouble(move |_| {
            lookups.fetch_add(1, SeqCst);
            wait_until(|| lookups.load(SeqCst) >= 10);
            None
        });
        run_plan(&mock.client("s3"), status, &|| {
            assert_eq!(working.fetch_add(1, SeqCst), 0);
            std::thread::sleep(std::time::Duration::from_millis(5));
            working.fetch_sub(1, SeqCst);
        });
        let methods = mock.methods();
        assert_eq!(["GET", "PUT"].map(|it| methods.matches(it).count()), [11, uploads]);
    }
}

#[test]
fn a_download_that_is_collected_while_its_task_waits_for_a_job_is_fetched_again() {
    let mock = Mock::start();
    let task = Task::new("hit").output("file");
    let write = crate::builds::write_to("file");
    task.run(&mock.client("s3").tasks, &write).unwrap();

    // The hit's lookup is answered only once the collector holds the one job.
    static IS_WORKING: AtomicUsize = AtomicUsize::new(0);
    mock.trouble(|_| {
        wait_until(|| IS_WORKING.load(SeqCst) > 0);
        None
    });
    mock.methods();
    let build = client(mock.settings("s3").read_only(true));
    let (tasks, server) = (&build.tasks, &mock);
    let mut graph = Graph::new();
    let collector = Task::new("collect").level(CacheLevel::Off);
    let collector = graph.add(collector, |_| -> io::Result<()> {
        IS_WORKING.store(1, SeqCst);
        wait_until(|| !server.state().requests.is_empty());
        tasks.collect(Retention::new().max_size(0))?;
        Ok(())
    });
    let collector = collector.handle();
    let hit = graph.add(task, move |task| write(task)).handle();
    let run = graph.plan(tasks, [collector, hit]).unwrap().jobs(1).run().unwrap();
    assert_eq!(run.outcome(hit).unwrap().status(), Downloaded);
    assert_eq!(mock.methods(), "GET GET");
    build.expect_no_warning();
}

#[test]
fn it_works_from_inside_a_runtime() {
    let mock = Mock::start();
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        assert_eq!([(); 2].map(|()| mock.client("s3").numbered(1)), [Ran, Downloaded]);
    });
}

/// The sample is never rewritten, since it is what a release put in a bucket.
#[test]
fn the_sample_object_is_a_hit_under_its_name_with_its_secret() {
    const NAME: &str =
        "/team/cache/80b54b7d21f2c833ffd2b0252b3e68f3a62951b5f6fdb92a5b5a1bb3e77acc05.1.zst";
    let task = in_dir().portable(true);
    let mock = Mock::start();
    let signing = || client(mock.settings("http").secret("secret"));
    signing().expect(&task, PLAN, Ran);
    assert_eq!(mock.object().0, NAME);
    mock.state().objects.insert(NAME.into(), include_bytes!("sample.zst").into());
    signing().expect(&task, PLAN, Downloaded);
}
