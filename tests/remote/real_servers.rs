//! What a team would do, against BuildGrid, buildbox-casd, and buildbox-casd behind nginx with TLS.
//!
//! Each server starts when a test first needs it, and is shared until this process ends.

use std::io;
use std::sync::LazyLock;
use std::time::Duration;

use restamp::remote::{RemoteCache, RemoteCacheBuilder};
use restamp::task::{Context, Status::*, Task};
use rustix::process::{Signal, kill_process};

use crate::builds::{in_area, in_dir, never};
use crate::relay::{Network, Relay};
use crate::servers::RealServer;
use crate::support::{CA, Files, PLAN, STREAMED, client, patient};

fn trusting(settings: RemoteCacheBuilder, url: &str) -> RemoteCacheBuilder {
    if url.starts_with("grpcs") { settings.ca_certificate(CA) } else { settings }
}

fn settings(url: &str) -> RemoteCacheBuilder {
    trusting(patient(url), url)
}

/// Gives a module its server, and the tests that every server must pass.
macro_rules! common_tests {
    ($name:literal) => {
        pub static SERVER: LazyLock<RealServer> = LazyLock::new(|| RealServer::start($name));

        common_tests!(a_second_checkout_runs_nothing_and_fills_its_disk, SERVER.url());
        common_tests!(a_value_of_any_size_and_the_messages_come_back, SERVER.url());
        common_tests!(full_batches_and_files_of_any_size_come_back, SERVER.url());
        common_tests!(a_server_that_is_frozen_or_killed_midway_costs_one_warning, $name);
    };
    ($test:ident, $argument:expr) => {
        #[test]
        #[ignore = "needs a real server: run scripts/test"]
        fn $test() {
            super::$test($argument);
        }
    };
}

fn a_second_checkout_runs_nothing_and_fills_its_disk(url: &str) {
    for task in [in_dir(), in_area()] {
        let [first, second] = [(); 2].map(|()| client(settings(url)));
        first.expect(&task, PLAN, Ran);
        second.expect(&task, PLAN, Downloaded);
        second.remove("out");
        second.expect(&task, PLAN, Restored);
        assert_eq!(first.warnings() + &second.warnings(), "");
    }
}

fn a_value_of_any_size_and_the_messages_come_back(url: &str) {
    for length in [0, 5_000_000] {
        let task = Task::new("real/value").input("length", length);
        let work = |task: &Context| {
            task.log("a warning");
            io::Result::Ok("x".repeat(length))
        };
        task.run(&client(settings(url)).tasks, work).unwrap();
        let outcome = task.run(&client(settings(url)).tasks, never::<String>).unwrap();
        assert_eq!(
            (outcome.value().len(), outcome.messages()),
            (length, &["a warning".into()][..])
        );
    }
}

fn full_batches_and_files_of_any_size_come_back(url: &str) {
    // The sizes near 1 MiB are on either side of the limit for a batch, in each direction.
    let sizes = [0, 1_040_000, 1 << 20, (1 << 20) + 1, 2 << 20, 20_000_000];
    for (count, bytes) in sizes.map(|bytes| (1, bytes)).into_iter().chain([(500, 20_000)]) {
        for status in [Ran, Downloaded] {
            client(settings(url)).expect_files(&Files { name: "sized", count, bytes }, status);
        }
    }
}

fn a_server_that_is_frozen_or_killed_midway_costs_one_warning(name: &str) {
    const BYTES: u64 = 12 * STREAMED;
    let server = RealServer::start(name);
    client(settings(server.url())).expect_noise("large", BYTES, Ran);
    let pid = server.pid();
    for signal in [Signal::STOP, Signal::KILL] {
        let midway = move |bytes| {
            if bytes > STREAMED as usize {
                let _ = kill_process(pid, signal);
            }
        };
        let network = Network { on_answer: Some(Box::new(midway)), ..Network::default() };
        let url = Relay::to(server.url(), network).url;
        let build = client(trusting(RemoteCache::builder(&url).retry_after(Duration::MAX), &url));
        build.expect_noise("large", BYTES, Ran);
        assert_eq!(build.numbered(1), Ran);
        build.expect_one_warning("is left alone");
        assert!(build.cached("content.restamp-data/temp").is_empty());
        kill_process(pid, Signal::CONT).unwrap();
    }
}

pub mod buildgrid {
    use super::*;

    common_tests!("buildgrid");

    #[test]
    #[ignore = "needs a real server: run scripts/test"]
    fn a_file_of_200_mb_comes_back() {
        for status in [Ran, Downloaded] {
            client(settings(SERVER.url())).expect_noise("huge", 200_000_000, status);
        }
    }

    #[test]
    #[ignore = "needs a real server: run scripts/test"]
    fn ten_thousand_small_files_take_under_fifty_requests_each_way() {
        let relay = Relay::to(SERVER.url(), Network::default());
        let files = Files { name: "many", count: 10_000, bytes: 500 };
        for status in [Ran, Downloaded] {
            client(settings(&relay.url)).expect_files(&files, status);
            assert!((10..50).contains(&relay.requests()));
        }
    }

    #[test]
    #[ignore = "needs a real server: run scripts/test"]
    fn an_evicted_result_runs_again_and_is_put_back() {
        let checkout = || client(settings(&format!("{}/cramped", SERVER.url())));
        checkout().expect_noise("old", 400_000, Ran);
        checkout().expect_noise("old", 400_000, Downloaded);
        checkout().expect_noise("new", 900_000, Ran);
        checkout().expect_noise("old", 400_000, Ran);
        checkout().expect_noise("old", 400_000, Downloaded);
    }

    #[test]
    #[ignore = "needs a real server: run scripts/test"]
    fn a_known_instance_serves_and_an_unknown_one_costs_one_warning() {
        for status in [Ran, Downloaded] {
            client(settings(SERVER.url()).instance("main")).expect_noise("named", STREAMED, status);
        }
        let build = client(settings(SERVER.url()).instance("nowhere"));
        assert_eq!([1, 2].map(|number| build.numbered(number)), [Ran; 2]);
        build.expect_one_warning("InvalidArgument");
    }
}

// Its makers publish a build for this platform only.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod casd {
    use super::*;

    common_tests!("casd");
}

// `scripts/test` leaves these out, and `.ci/run` does not.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod nginx {
    use super::*;

    common_tests!("nginx");

    #[test]
    #[ignore = "needs nginx: run .ci/run"]
    fn the_default_limit_on_a_body_stops_only_a_result_with_a_larger_file() {
        let checkout = || client(settings(SERVER.variable("SERVER_LIMITED_URL")));
        let build = checkout();
        build.expect_noise("too-large", STREAMED, Ran);
        build.expect_one_warning("HTTP 413 Payload Too Large: raise the proxy's limit");
        let files = Files { name: "limited", count: 600, bytes: 20_000 };
        build.expect_files(&files, Ran);
        checkout().expect_files(&files, Downloaded);
    }

    #[test]
    #[ignore = "needs nginx: run .ci/run"]
    fn a_wrong_key_or_a_missing_cache_is_reported_by_its_http_status() {
        let wrong_key = settings(SERVER.url()).header("x-api-key", "wrong");
        let no_cache = settings(SERVER.variable("SERVER_BROKEN_URL"));
        for (settings, status) in [(wrong_key, "401 Unauthorized"), (no_cache, "502 Bad Gateway")] {
            let build = client(settings);
            assert_eq!([1, 2].map(|number| build.numbered(number)), [Ran; 2]);
            build.expect_one_warning(&format!("it answered HTTP {status}: check"));
        }
    }
}
