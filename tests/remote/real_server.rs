//! What a team would do, against BuildGrid.

use std::{env, fs, io};

use restamp::remote::{RemoteCache, RemoteCacheBuilder};
use restamp::task::{Context, Status::*, Task};
use rustix::process::{Signal, kill_process};

use crate::builds::{in_area, in_dir, never};
use crate::own_server::BuildGrid;
use crate::relay::Relay;
use crate::support::{PLAN, STREAMED, client, patient};

pub fn url() -> String {
    env::var("BUILDGRID_URL").expect("run this through scripts/test")
}

fn settings() -> RemoteCacheBuilder {
    patient(&url())
}

#[test]
#[ignore = "needs BuildGrid: run scripts/test"]
fn a_second_checkout_runs_nothing_and_fills_its_disk() {
    for (task, instance) in [(in_dir(), ""), (in_area(), "main")] {
        let [first, second] = [(); 2].map(|()| client(settings().instance(instance)));
        first.expect(&task, PLAN, Ran);
        second.expect(&task, PLAN, Downloaded);
        second.remove("out");
        second.expect(&task, PLAN, Restored);
        assert_eq!(first.warnings() + &second.warnings(), "");
    }
}

#[test]
#[ignore = "needs BuildGrid: run scripts/test"]
fn a_value_of_any_size_and_the_messages_come_back() {
    for length in [0, 5_000_000] {
        let task = Task::new("real/value").input("length", length);
        let work = |task: &Context| {
            task.log("a warning");
            io::Result::Ok("x".repeat(length))
        };
        task.run(&client(settings()).tasks, work).unwrap();
        let outcome = task.run(&client(settings()).tasks, never::<String>).unwrap();
        assert_eq!(
            (outcome.value().len(), outcome.messages()),
            (length, &["a warning".into()][..])
        );
    }
}

#[test]
#[ignore = "needs BuildGrid: run scripts/test"]
fn files_from_empty_to_200_mb_come_back() {
    for bytes in [0, 1 << 20, (1 << 20) + 1, 2 << 20, 200_000_000] {
        client(settings()).expect_noise("sized", bytes, Ran);
        client(settings()).expect_noise("sized", bytes, Downloaded);
    }
}

#[test]
#[ignore = "needs BuildGrid: run scripts/test"]
fn ten_thousand_small_files_take_under_fifty_round_trips_each_way() {
    let files = || (0..10_000).map(|n| (format!("out/{}/{n}", n / 50), format!("{n:>500}")));
    let write =
        |task: &Context| files().try_for_each(|(at, text)| fs::write(task.output(at)?, text));
    let (task, relay) = (Task::new("real/many").output_dir("out"), Relay::to(&url(), drop));
    for status in [Ran, Downloaded] {
        let build = client(patient(&relay.url));
        assert_eq!(task.run(&build.tasks, write).unwrap().status(), status, "{}", build.warnings());
        assert!((10..50).contains(&relay.requests()));
        assert!(files().all(|(name, text)| build.read(name) == text));
    }
}

#[test]
#[ignore = "needs BuildGrid: run scripts/test"]
fn an_evicted_result_runs_again_and_is_put_back() {
    let checkout = || client(settings().instance("cramped"));
    checkout().expect_noise("old", 400_000, Ran);
    checkout().expect_noise("old", 400_000, Downloaded);
    checkout().expect_noise("new", 900_000, Ran);
    checkout().expect_noise("old", 400_000, Ran);
    checkout().expect_noise("old", 400_000, Downloaded);
}

#[test]
#[ignore = "needs BuildGrid: run scripts/test"]
fn an_unknown_instance_costs_one_warning() {
    let build = client(settings().instance("nowhere"));
    assert_eq!([1, 2].map(|number| build.numbered(number)), [Ran; 2]);
    build.expect_one_warning("InvalidArgument");
}

#[test]
#[ignore = "needs BuildGrid: run scripts/test"]
fn a_server_that_is_frozen_or_killed_midway_costs_one_warning() {
    const BYTES: u64 = 12 * STREAMED;
    let server = BuildGrid::start();
    client(patient(&server.url)).expect_noise("large", BYTES, Ran);
    let pid = server.pid;
    for signal in [Signal::STOP, Signal::KILL] {
        let midway = move |bytes| {
            if bytes > STREAMED as usize {
                kill_process(pid, signal).unwrap();
            }
        };
        let build = client(RemoteCache::builder(Relay::to(&server.url, midway).url));
        build.expect_noise("large", BYTES, Ran);
        assert_eq!(build.numbered(1), Ran);
        build.expect_one_warning("is left alone");
        assert!(build.cached("content.restamp-data/temp").is_empty());
        kill_process(pid, Signal::CONT).unwrap();
    }
}
