//! A healthy server behind a network that is slow, breaks, or goes away for a while.
//!
//! Sizes and times are scaled down. No test needs the client to be quick, so a busy machine fails
//! none.

use std::io;
use std::time::Duration;

use restamp::graph::Graph;
use restamp::remote::RemoteCache;
use restamp::task::{Status, Status::*, Task};

use crate::builds::Build;
use crate::fake::Fake;
use crate::relay::{Network, Relay};
use crate::support::{Files, STREAMED, client, patient, wait_until};

const TASKS: usize = 20;

/// The whole transfer takes twice as long as it may stall.
#[test]
fn a_slow_network_carries_everything_while_it_makes_progress() {
    let fake = Fake::start();
    let network = Network { bytes_per_second: Some(1_500_000), ..Network::default() };
    let relay = Relay::to(&fake.url, network);
    for status in [Ran, Downloaded] {
        let build = client(patient(&relay.url).transfer_timeout(Duration::from_secs(4)));
        run_three_tasks(&build, 100, 40_000, status);
    }
}

/// Runs three tasks at once, each of which has `count` files of `bytes`.
fn run_three_tasks(build: &Build, count: usize, bytes: u64, status: Status) {
    let outputs = ["a", "b", "c"].map(|name| Files { name, count, bytes });
    let mut graph = Graph::new();
    for files in &outputs {
        graph.add(files.task(), |task| files.write(task));
    }
    let ids = outputs.iter().map(|files| files.name);
    let run = graph.plan(&build.tasks, ids).unwrap().jobs(3).run().unwrap();
    build.expect_no_warning();
    assert_eq!(Vec::from_iter(run.outcomes().map(|outcome| outcome.status())), [status; 3]);
}

/// Runs twenty tasks as one plan, one at a time. Each calls `work` with its number.
fn run_graph(build: &Build, work: impl Fn(usize) + Sync) {
    let work = &work;
    let ids = Vec::from_iter((0..TASKS).map(|number| format!("task{number:02}")));
    let mut graph = Graph::new();
    for (number, id) in ids.iter().enumerate() {
        graph.add(Task::new(id), move |_| {
            work(number);
            io::Result::Ok(())
        });
    }
    graph.plan(&build.tasks, ids).unwrap().jobs(1).run().unwrap();
}

#[test]
fn a_short_outage_at_any_point_of_a_run_loses_no_result() {
    const OUTAGE: Duration = Duration::from_millis(1500);
    for during in [None, Some(2), Some(TASKS - 1)] {
        let fake = Fake::start();
        let relay = Relay::to(&fake.url, Network::default());
        let build = client(patient(&relay.url));
        if during.is_none() {
            relay.go_away(OUTAGE);
        }
        run_graph(&build, |number| {
            if during == Some(number) {
                relay.go_away(OUTAGE);
            }
        });
        build.expect_no_warning();
        assert_eq!(fake.state().results.len(), TASKS, "{during:?}");
    }
}

#[test]
fn results_made_in_a_long_outage_are_sent_when_the_server_is_back() {
    let fake = Fake::start();
    let relay = Relay::to(&fake.url, Network::default());
    let build = client(patient(&relay.url).retry_after(Duration::from_millis(50)));
    run_graph(&build, |number| {
        if number == 0 {
            relay.go_away(Duration::from_secs(3600));
        }
    });
    build.expect_one_warning("is left alone for now");
    assert_eq!(fake.state().results.len(), 0);

    relay.go_away(Duration::ZERO);
    wait_until(|| {
        run_graph(&build, |_| panic!("the task ran again"));
        fake.state().results.len() == TASKS
    });
    build.expect_no_warning();
}

#[test]
fn a_download_that_is_cut_again_and_again_completes() {
    let one_stream = Files { name: "large", count: 1, bytes: 4 * STREAMED };
    let many_streams = Files { name: "medium", count: 20, bytes: 1_100_000 };
    let batches = Files { name: "small", count: 200, bytes: 40_000 };
    for (files, cut_after) in [(one_stream, 700_000), (many_streams, 1_500_000), (batches, 700_000)]
    {
        let fake = Fake::start();
        fake.client().expect_files(&files, Ran);
        let relay =
            Relay::to(&fake.url, Network { cut_after: Some(cut_after), ..Network::default() });
        client(patient(&relay.url)).expect_files(&files, Downloaded);
        assert!(relay.cuts() > 10, "{}: {}", files.name, relay.cuts());
    }
}

/// These use the default settings and take minutes, so `scripts/test` leaves them out.
mod full_size {
    use std::time::Instant;

    use super::*;
    use crate::servers::RealServer;

    #[test]
    #[ignore = "takes minutes"]
    fn thirty_six_megabytes_go_through_three_megabits_a_second() {
        let server = RealServer::start("buildgrid");
        let network = Network { bytes_per_second: Some(375_000), ..Network::default() };
        let relay = Relay::to(server.url(), network);
        for status in [Ran, Downloaded] {
            let start = Instant::now();
            run_three_tasks(&client(RemoteCache::builder(&relay.url)), 3000, 4000, status);
            println!("{status} in {:?}", start.elapsed());
        }
    }

    #[test]
    #[ignore = "takes minutes"]
    fn twenty_results_are_stored_through_an_outage() {
        let server = RealServer::start("buildgrid");
        let relay = Relay::to(server.url(), Network::default());
        let build = client(RemoteCache::builder(&relay.url));
        run_graph(&build, |number| {
            if number == 2 {
                relay.go_away(Duration::from_millis(1500));
            }
        });
        build.expect_no_warning();
        run_graph(&client(patient(server.url())), |number| panic!("task {number} was not stored"));
    }

    #[test]
    #[ignore = "takes minutes"]
    fn a_download_is_cut_every_five_mebibytes() {
        let server = RealServer::start("buildgrid");
        for (name, count) in [("large", 1), ("medium", 50), ("small", 10_000)] {
            let files = Files { name, count, bytes: 100_000_000 / count as u64 };
            client(patient(server.url())).expect_files(&files, Ran);
            let network = Network { cut_after: Some(5 << 20), ..Network::default() };
            let relay = Relay::to(server.url(), network);
            client(RemoteCache::builder(&relay.url)).expect_files(&files, Downloaded);
            println!("{name}: {} cuts", relay.cuts());
        }
    }
}
