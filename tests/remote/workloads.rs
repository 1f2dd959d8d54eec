//! Tasks with large outputs, and checks of their warnings. The bucket's tests use this file too.

use std::fs::File;
use std::io::{self, Read};
use std::thread;
use std::time::{Duration, Instant};

use restamp::task::{Context, Status, Task};

use crate::builds::Build;

pub const PLAN: &str = "a=one b*=two d/ e= l>a sub/deep/c=one";
/// Too large for a batch.
pub const STREAMED: u64 = 2_500_000;
/// For a test that waits for a time-out, and for no answer.
pub const BRIEF: Duration = Duration::from_millis(200);
pub const AMPLE: Duration = Duration::from_secs(60);

pub const CA: &str = include_str!("tls/ca.pem");

pub fn noise(seed: &str, bytes: u64) -> impl Read + use<> {
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().take(bytes)
}

pub fn hash(content: impl Read) -> blake3::Hash {
    blake3::Hasher::new().update_reader(content).unwrap().finalize()
}

/// The outputs of the task `name`: files of noise, fifty to a directory, below the directory
/// `name`.
#[derive(Clone, Copy)]
pub struct Files {
    pub name: &'static str,
    pub count: usize,
    pub bytes: u64,
}

impl Files {
    pub fn task(&self) -> Task {
        Task::new(self.name).input("size", (self.count, self.bytes)).output_dir(self.name)
    }

    fn paths(&self) -> impl Iterator<Item = String> {
        (0..self.count).map(|number| format!("{}/{}/{number}", self.name, number / 50))
    }

    pub fn write(&self, task: &Context) -> io::Result<()> {
        self.paths().try_for_each(|path| {
            io::copy(&mut noise(&path, self.bytes), &mut File::create(task.output(&path)?)?)
                .map(drop)
        })
    }
}

impl Build {
    /// Calls the task that writes `files`, and checks them and that there was no warning.
    #[track_caller]
    pub fn expect_files(&self, files: &Files, status: Status) {
        let outcome = files.task().run(&self.tasks, |task| files.write(task)).unwrap();
        assert_eq!((outcome.status(), self.warnings()), (status, String::new()), "{}", files.name);
        for path in files.paths() {
            assert_eq!(
                hash(File::open(self.path(&path)).unwrap()),
                hash(noise(&path, files.bytes))
            );
        }
    }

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
        let count = warnings.matches("://127.0.0.1").count();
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
