//! What a download costs a new checkout, against a bare client that fetches the same blobs and
//! writes them with no checks. It starts a BuildGrid of its own. Each case is a whole process.
//!
//! ```sh
//! cargo bench --features remote --bench remote
//! ```
//!
//! It takes no tree. The groups for `--only` are `small` and `large`.

#[path = "../common/mod.rs"]
mod common;
mod floor;
#[allow(dead_code, reason = "only the tests break the network")]
#[path = "../../tests/remote/relay.rs"]
mod relay;
#[allow(dead_code, reason = "only the tests signal the server")]
#[path = "../../tests/remote/servers/mod.rs"]
mod servers;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use common::{Bench, Figure, child, run};
use relay::{Network, Relay};
use restamp::CacheDir;
use restamp::remote::RemoteCache;
use restamp::task::{Task, TaskCache};
use servers::RealServer;

/// Each with its group, its name, the most round trips that a download may take, and its target.
const CASES: [(&str, &str, f64, f64); 2] =
    [("small", "10,000 files", 49.0, 1.7), ("large", "200 MB", 4.0, 2.0)];
const MAX_MEMORY: Figure = Figure::Bytes(96e6);
/// The time that the relay adds to each round trip.
const LATENCY: Duration = Duration::from_millis(50);

fn main() {
    common::serve_child(serve);
    let bench = Bench::start("remote");
    let server = RealServer::start("buildgrid");
    let root = bench.scratch("checkout");
    let url = server.url();
    for (group, case, most_trips, target) in
        CASES.into_iter().filter(|(group, ..)| bench.wants(group))
    {
        let in_new_checkout = |args: [&str; 3]| {
            let _ = fs::remove_dir_all(&root);
            fs::create_dir(&root).unwrap();
            // So that no case pays for writing out what another left.
            rustix::fs::sync();
            run(child(args).current_dir(&root))
        };
        let upload = in_new_checkout(["ran", url, group]);
        let list = bench.scratch("list");
        floor::write_list(&root, files(group).map(|(name, _)| name), &list);

        let compare = |url: &str, row: String, target: f64| {
            let mut download = || in_new_checkout(["downloaded", url, group]);
            let mut bare = || in_new_checkout(["floor", url, list.to_str().unwrap()]);
            let [ours, floor] = bench.in_turn([&mut download, &mut bare]);
            bench.ratio(&row, ours.time, "bare client", floor.time, Some(target));
            ours
        };
        let ours = compare(url, format!("download {case}"), target);
        let distant = Relay::to(url, Network { latency: LATENCY, ..Network::default() });
        compare(&distant.url, format!("download {case}, 50 ms away"), 2.0);

        let relay = Relay::to(url, Network::default());
        in_new_checkout(["downloaded", &relay.url, group]);
        let trips = Figure::Count(relay.requests() as f64);
        bench.limit(&format!("round trips, {case}"), trips, Figure::Count(most_trips));
        for (way, sample) in [("uploading", upload), ("downloading", ours)] {
            if let Some(peak) = sample.peak {
                bench.limit(&format!("peak memory, {way} {case}"), peak, MAX_MEMORY);
            }
        }
    }
}

fn serve(args: &[OsString]) {
    let [job, url, subject] = [0, 1, 2].map(|index| args[index].to_str().unwrap());
    if job == "floor" {
        return floor::download(url, Path::new(subject));
    }
    let remote = RemoteCache::builder(url).timeout(Duration::from_secs(60)).build().unwrap();
    let cache = TaskCache::new(&CacheDir::new(".", ".cache").unwrap()).remote(remote);
    let outcome = Task::new(subject).output_dir("out").run(&cache, |task| {
        files(subject).try_for_each(|(name, bytes)| {
            let mut noise =
                blake3::Hasher::new().update(name.as_bytes()).finalize_xof().take(bytes);
            io::copy(&mut noise, &mut File::create(task.output(name)?)?).map(drop)
        })
    });
    assert_eq!(outcome.unwrap().status().to_string(), job);
}

/// Names and sizes. The small ones have 0.5 to 8 kB, as a compiler's do, and lie fifty to a
/// directory.
fn files(group: &str) -> impl Iterator<Item = (String, u64)> {
    let (count, unit) = if group == "small" { (10_000, 500) } else { (1, 200_000_000) };
    (0..count)
        .map(move |n| (format!("out/package{:03}/Class{n:05}.class", n / 50), unit * (1 + n % 16)))
}
