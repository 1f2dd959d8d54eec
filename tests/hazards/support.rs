//! What these tests need beyond the shared fixture: child processes, logs, faults and ticks.

use std::cell::RefCell;
use std::fmt::{Debug, Write};
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::time::SystemTime;

use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use restamp::{CacheDir, CacheStore, ChangeReport, FileFunction, Hooks, Style};
use tracing::{Event, Metadata, field::Field, span};

#[allow(unused_imports, reason = "not every test binary kills")]
pub use crate::common::kill_this_process;
use crate::common::{Project, fail};

/// The styles that see more than whether a file is there.
pub const EDIT_STYLES: [Style; 4] = [Style::LastModified, Style::Hash, Style::Full, Style::Sha1];
pub const NOTHING: [&str; 0] = [];

/// The trackers that report on files.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tracker {
    DiffInputs,
    DiffOutputs,
    FileFunction,
}

impl Tracker {
    pub const ALL: [Tracker; 3] =
        [Tracker::DiffInputs, Tracker::DiffOutputs, Tracker::FileFunction];

    /// Gives the report, or `None` if the work was skipped.
    pub fn run(
        self,
        store: &CacheStore,
        style: Style,
        files: &[PathBuf],
        work: impl FnOnce(&ChangeReport) -> io::Result<()>,
    ) -> io::Result<Option<ChangeReport>> {
        let mut seen = None;
        let work = |report: &ChangeReport| work(seen.insert(report.clone()));
        match self {
            Tracker::DiffInputs => restamp::diff_inputs(store, style, files, work)?,
            Tracker::DiffOutputs => restamp::diff_outputs(store, style, files, work)?,
            Tracker::FileFunction => {
                let function = FileFunction::new(store).inputs(style);
                function.run(files, |inputs, _| work(inputs).map(|()| Vec::new()))?;
            }
        }
        Ok(seen)
    }
}

/// One tracker in one style, on a project of its own.
pub struct Case {
    pub project: Project,
    pub tracker: Tracker,
    pub style: Style,
}

impl Case {
    /// Calls `test` for every tracker in each of `styles`.
    pub fn each(styles: &[Style], files: &[(&str, &str)], test: impl Fn(Case)) {
        for tracker in Tracker::ALL {
            for &style in styles {
                eprintln!("{tracker:?} in {style:?}");
                test(Case { project: Project::with(files), tracker, style });
            }
        }
    }

    /// The modified files of a run that does `work`.
    pub fn run_with(
        &self,
        names: &[impl AsRef<Path>],
        work: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Vec<String>> {
        let files: Vec<_> = names.iter().map(|name| self.project.path(name)).collect();
        let report = self.tracker.run(&self.project.store("files"), self.style, &files, |_| work());
        Ok(self.project.names(report?.unwrap_or_default().modified()))
    }

    pub fn run(&self, names: &[&str]) -> Vec<String> {
        self.run_with(names, || Ok(())).unwrap()
    }

    /// Asserts that a run reports just `expected`, and the next one nothing.
    #[track_caller]
    pub fn expect_once(&self, names: &[&str], expected: &[&str]) {
        assert_eq!(self.run(names), expected);
        assert_eq!(self.run(names), NOTHING);
    }
}

/// Adds one to the number in a store, and gives the sum.
pub fn count(store: &CacheStore) -> restamp::Result<u32> {
    restamp::last_output(store, |last| Ok(last.unwrap_or(0) + 1))
}

/// Whether `cached` ran its work for this input.
pub fn works(store: &CacheStore, input: impl serde::Serialize) -> bool {
    let mut ran = false;
    restamp::cached(store, input, |_| {
        ran = true;
        io::Result::Ok(())
    })
    .unwrap();
    ran
}

/// A `cached` whose work fails.
pub fn fail_on(store: &CacheStore, input: u32) {
    let error = restamp::cached(store, input, |_| fail::<()>()).unwrap_err();
    assert_eq!(error.to_string(), "the work failed");
}

/// The files in the cache whose names end in `suffix`.
pub fn cache_files(project: &Project, suffix: &str) -> Vec<PathBuf> {
    let paths = project.disk_state(".cache").into_keys();
    paths.filter(|path| path.is_file() && path.to_string_lossy().ends_with(suffix)).collect()
}

pub fn only_cache_file(project: &Project, suffix: &str) -> PathBuf {
    let [file] = cache_files(project, suffix).try_into().unwrap();
    file
}

/// Waits for the file system's clock to move, and gives a time that only later writes reach.
pub fn next_tick(project: &Project) -> SystemTime {
    let probe = || project.mtime(project.write(project.outside("tick"), "."));
    let start = probe();
    loop {
        match probe() {
            time if time > start => return time,
            _ => std::thread::sleep(std::time::Duration::from_millis(2)),
        }
    }
}

pub fn on_step(act: impl Fn(&str, &Path) -> io::Result<()> + Send + Sync + 'static) -> Hooks {
    Hooks { on_step: Some(Arc::new(act)), ..Hooks::default() }
}

/// Hooks under which each step with one of these names finds the disk full.
pub fn failing(names: &'static [&str]) -> Hooks {
    on_step(|name, _| match names.contains(&name) {
        true => Err(io::ErrorKind::StorageFull.into()),
        false => Ok(()),
    })
}

/// Hooks under which the disk is full for one step on one path.
#[allow(dead_code, reason = "the tests of tasks use it")]
pub fn failing_at(step: &'static str, name: &'static str) -> Hooks {
    on_step(move |taken, path| match taken == step && path.ends_with(name) {
        true => Err(io::ErrorKind::StorageFull.into()),
        false => Ok(()),
    })
}

/// Hooks under which the step with this number, counted from zero, finds the disk full.
#[allow(dead_code, reason = "the models of tasks and graphs use it")]
pub fn failing_once(number: usize) -> Hooks {
    let taken = AtomicUsize::new(0);
    on_step(move |_, _| match taken.fetch_add(1, Relaxed) == number {
        true => Err(io::ErrorKind::StorageFull.into()),
        false => Ok(()),
    })
}

/// A process that runs the ignored test `name` in the project's root.
pub fn child(project: &Project, name: &str, argument: impl ToString) -> Command {
    let mut command = crate::common::own_test(name);
    command.stdout(Stdio::null());
    command.current_dir(project.root()).env("RESTAMP_TEST_CHILD", argument.to_string());
    command
}

/// In a [`child`], its project's cache and its argument.
pub fn as_child() -> (CacheDir, String) {
    let argument = std::env::var("RESTAMP_TEST_CHILD").expect("only other tests run this one");
    (CacheDir::new(".", ".cache").unwrap(), argument)
}

/// A runner that is the same each time. `PROPTEST_CASES` makes it go on for longer.
pub fn seeded(cases: u32) -> TestRunner {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |text| text.parse().unwrap());
    let config = Config { cases, failure_persistence: None, ..Config::default() };
    TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha))
}

type Listener = Box<dyn FnMut(String)>;
thread_local!(static LISTENER: RefCell<Option<Listener>> = const { RefCell::new(None) });

/// Runs `work`, and gives `listener` each `tracing` event of this thread as a line.
pub fn listening<T>(listener: impl FnMut(String) + 'static, work: impl FnOnce() -> T) -> T {
    // One for the process: tracing caches across threads whether anyone listens.
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| tracing::subscriber::set_global_default(ToListener).unwrap());
    tracing::callsite::rebuild_interest_cache();
    LISTENER.set(Some(Box::new(listener)));
    let output = work();
    LISTENER.set(None);
    output
}

/// Runs `work`, and also gives its warnings, one a line.
pub fn warnings<T>(work: impl FnOnce() -> T) -> (T, String) {
    let (sender, lines) = std::sync::mpsc::channel();
    let output = listening(move |line| sender.send(line + "\n").unwrap(), work);
    (output, lines.iter().filter(|line| line.starts_with("WARN")).collect())
}

struct ToListener;

impl tracing::Subscriber for ToListener {
    fn event(&self, event: &Event) {
        let mut line = event.metadata().level().to_string();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            write!(line, " {field}={value:?}").unwrap();
        });
        LISTENER.with_borrow_mut(|listener| listener.as_mut().map(|listener| listener(line)));
    }

    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
