//! Checkouts with a remote cache, and tasks with large outputs.

use std::fs::File;
use std::io::{self, Read};
use std::thread;
use std::time::{Duration, Instant};

use restamp::remote::{RemoteCache, RemoteCacheBuilder};
use restamp::task::{Context, Status, Task};

use crate::builds::Build;

pub const PLAN: &str = "a=one b*=two d/ e= l>a sub/deep/c=one";
/// Too large for a batch.
pub const STREAMED: u64 = 2_500_000;
/// For a test that waits for a time-out, and for no answer.
pub const BRIEF: Duration = Duration::from_millis(200);
const AMPLE: Duration = Duration::from_secs(60);

/// Settings under which a busy machine does not pass for a dead server.
pub fn patient(url: &str) -> RemoteCacheBuilder {
    RemoteCache::builder(url).timeout(AMPLE)
}

/// A new checkout.
pub fn client(settings: RemoteCacheBuilder) -> Build {
    Build::new().with(|tasks| tasks.remote(settings.build().unwrap()))
}

pub fn noise(seed: &str, bytes: u64) -> impl Read + use<> {
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().take(bytes)
}

pub fn hash(content: impl Read) -> blake3::Hash {
    blake3::Hasher::new().update_reader(content).unwrap().finalize()
}

impl Build {
    /// Calls a task that writes `bytes` of noise to the file `name`, and checks that file.
    #[track_caller]
    pub fn expect_noise(&self, name: &str, bytes: u64, status: Status) {
        let write = |task: &Context| {
            let mut file = io::BufWriter::with_capacity(1 << 20, File::create(task.path(name))?);
            io::copy(&mut noise(name, bytes), &mut file).map(drop)
        };
        let outcome = Task::new(name).input("bytes", bytes).output(name).run(&self.tasks, write);
        assert_eq!(outcome.unwrap().status(), status, "{}", self.warnings());
        assert_eq!(hash(File::open(self.path(name)).unwrap()), hash(noise(name, bytes)));
    }

    /// Runs the task of this number, which has no files.
    pub fn numbered(&self, number: usize) -> Status {
        self.idle(&Task::new(format!("task{number}"))).status()
    }

    #[track_caller]
    pub fn expect_one_warning(&self, part: &str) {
        let warnings = self.warnings();
        let count = warnings.matches("grpc://").count() + warnings.matches("grpcs://").count();
        assert!(count == 1 && warnings.contains(part), "not just `{part}` in: {warnings}");
    }

    #[track_caller]
    pub fn expect_no_warning(&self) {
        assert_eq!(self.warnings(), "");
    }
}

#[track_caller]
pub fn wait_until(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + AMPLE;
    while !holds() {
        assert!(Instant::now() < deadline, "it never came about");
        thread::sleep(Duration::from_millis(10));
    }
}
