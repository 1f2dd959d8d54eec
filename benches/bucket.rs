//! What a bucket costs a new checkout. It starts an nginx and a MinIO of its own, and needs curl, tar,
//! zstd and 10 GB of disk. Each case is a whole process.
//!
//! ```sh
//! cargo bench --features bucket --bench bucket -- --rounds 5
//! ```
//!
//! It takes no tree. The groups for `--only` are `files`, `plan` and `large`. A debug build makes
//! each case fifty times smaller, to show that the benchmark works.

mod common;
#[allow(dead_code, reason = "only the tests break the network")]
#[path = "../tests/remote/relay.rs"]
mod relay;
#[allow(dead_code, reason = "only the tests signal the server")]
#[path = "../tests/remote/servers/mod.rs"]
mod servers;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use common::{Bench, Figure, Sample, child, run};
use relay::{Network, Relay};
use restamp::CacheDir;
use restamp::bucket::Bucket;
use restamp::graph::Graph;
use restamp::task::{Task, TaskCache};
use servers::RealServer;

const SCALE: u64 = if cfg!(debug_assertions) { 50 } else { 1 };
/// The time that the relay adds to each round trip.
const LATENCY: Duration = Duration::from_millis(50);

fn main() {
    common::serve_child(serve);
    let bench = Bench::start("bucket");
    let root = bench.scratch("checkout");
    let far = |server: &RealServer| {
        Relay::to(server.url(), Network { latency: LATENCY, ..Network::default() })
    };
    let nginx = RealServer::start("webdav");
    let relay = far(&nginx);
    let url = &relay.url[..];

    if bench.wants("files") {
        in_new_checkout(&root, &mut child(["ran", "files", nginx.url()]));
        let pack = "tar -c --zstd -f all.tar.zst out && curl -fsST all.tar.zst $0/";
        run(shell(pack, nginx.url()).current_dir(&root));
        let mut hit = || in_new_checkout(&root, &mut child(["downloaded", "files", url]));
        let unpack = "curl -fsS $0/all.tar.zst | tar -x --zstd";
        let mut bare = || in_new_checkout(&root, &mut shell(unpack, url));
        hit();
        let requests = Figure::Count(relay.requests() as f64);
        bench.limit("requests, a hit of 10,000 files", requests, Figure::Count(1.0));
        let [ours, floor] = bench.in_turn([&mut hit, &mut bare]);
        bench.ratio("a hit of 10,000 files", ours.time, "curl and tar", floor.time, Some(1.5));
    }
    if bench.wants("plan") {
        in_new_checkout(&root, &mut child(["ran", "plan", nginx.url()]));
        let mut hits = || in_new_checkout(&root, &mut child(["downloaded", "plan", url]));
        let [ours] = bench.in_turn([&mut hits]);
        bench.limit("a plan of 1,000 hits", ours.time, Figure::Seconds(3.0));
    }
    if !bench.wants("large") {
        return;
    }
    let measure = |name: &str, place: &[&str]| {
        for (way, status) in [("uploading", "ran"), ("downloading", "downloaded")] {
            if let Some(peak) = in_new_checkout(&root, child([status, "large"]).args(place)).peak {
                bench.limit(
                    &format!("peak memory, {way} 2 GB, {name}"),
                    peak,
                    Figure::Bytes(100e6),
                );
            }
        }
    };
    measure("HTTP", &[url]);
    drop(nginx);
    let minio = RealServer::start("minio");
    let [user, key] = ["SERVER_USER", "SERVER_KEY"].map(|name| minio.variable(name));
    measure("S3", &["s3://team", &far(&minio).url, user, key]);
}

fn in_new_checkout(root: &Path, command: &mut Command) -> Sample {
    let _ = fs::remove_dir_all(root);
    fs::create_dir(root).unwrap();
    // So that no case pays for writing out what another left.
    rustix::fs::sync();
    run(command.current_dir(root))
}

fn shell(script: &str, url: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script, url]).env("no_proxy", "*");
    command
}

/// Takes the status that each task must have, the group, the URL, and for S3 its three variables.
fn serve(args: &[OsString]) {
    let args = Vec::from_iter(args.iter().map(|arg| arg.to_str().unwrap()));
    let [status, group, url, ref values @ ..] = args[..] else { panic!("too few arguments") };
    let names = ["AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
    let bucket = Bucket::builder(url).variables(names.into_iter().zip(values.iter().copied()));
    let bucket = bucket.secret("secret").timeout(Duration::from_secs(60)).build().unwrap();
    let cache = TaskCache::new(&CacheDir::new(".", ".cache").unwrap()).remote(bucket);

    // The small files have 0.5 to 8 kB, as a compiler's do, and lie fifty to a directory.
    let small =
        |n: u64| (format!("out/package{:03}/Class{n:05}.class", n / 50), 500 * (1 + n % 16));
    let tasks: Vec<(Task, Vec<_>)> = match group {
        "files" => {
            vec![(Task::new(group).output_dir("out"), (0..10_000 / SCALE).map(small).collect())]
        }
        "plan" => (0..1000 / SCALE)
            .map(|n| (Task::new(format!("task{n}")).output(small(n).0), vec![small(n)]))
            .collect(),
        _ => vec![(Task::new(group).output("out"), vec![("out".into(), 2_000_000_000 / SCALE)])],
    };
    let mut graph = Graph::new();
    let goals = Vec::from_iter(tasks.into_iter().map(|(task, files)| {
        let node = graph.add(task, move |task| {
            files.iter().try_for_each(|(name, bytes)| {
                let noise = blake3::Hasher::new().update(name.as_bytes()).finalize_xof();
                let mut file = BufWriter::with_capacity(1 << 20, File::create(task.output(name)?)?);
                io::copy(&mut noise.take(*bytes), &mut file).and_then(|_| file.flush())
            })
        });
        node.handle()
    }));
    let finished = graph.plan(&cache, goals).unwrap().run().unwrap();
    assert!(finished.outcomes().all(|outcome| outcome.status().to_string() == status));
}
