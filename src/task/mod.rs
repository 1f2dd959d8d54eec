//! Cached tasks: results and output files by content, with a reason for every run.
//!
//! A tracker remembers only its last run, and a [`Task`] remembers every run. Give a task an id,
//! say what it reads and writes, and run it with a closure. If it has ever run on these inputs, it
//! returns that run's value and restores that run's files.
//!
//! ```
//! use restamp::{CacheDir, task::Status, task::Task, task::TaskCache};
//! use std::{fs, io};
//! # let temp = tempfile::tempdir()?;
//! # let project = temp.path();
//! # fs::write(project.join("notes.txt"), "some words")?;
//!
//! let cache = TaskCache::new(&CacheDir::new(project, ".cache")?);
//! let copy = Task::new("docs/copy").version(1).input_file("notes.txt").output("out/notes.txt");
//! let run = || copy.run(&cache, |it| fs::copy(it.path("notes.txt"), it.path("out/notes.txt")));
//!
//! assert_eq!(run()?.status(), Status::Ran);
//! fs::remove_dir_all(project.join("out"))?;
//! assert_eq!(run()?.status(), Status::Restored);
//! # Ok::<(), io::Error>(())
//! ```
//!
//! # A closure cannot be hashed
//!
//! **restamp does not see your code, nor anything that it captures or reads undeclared.** When the
//! work changes, change [`Task::version`], or let [`Task::version_by_executable`] do so on every
//! rebuild of your program. Otherwise you get the old code's results.
//!
//! # Paths
//!
//! A task's relative paths and globs are relative to the project's root, so that its key is the
//! same from any directory and in any checkout. [`Context::path`] gives the path to open.

// Start at `run/mod.rs`, where one function is the whole of a task's run. `run/up_to_date.rs`
// decides that a task is up to date. `outputs/clear.rs` chooses which of its files must go, and
// `crate::outputs::Remover` deletes them.

pub(crate) mod define;
pub(crate) mod outputs;
pub(crate) mod paths;
mod report;
pub(crate) mod run;
pub(crate) mod snapshots;
pub(crate) mod stamps;
pub(crate) mod storage;
pub(crate) mod upkeep;

pub use define::{CacheLevel, Retention, Task, TaskCache};
pub use report::{Event, ExecutionLog, Forecast, KeptLocal, Outcome, Reason, Status, Summary};
pub use run::Context;
pub use storage::{DiskStore, Entry, Store};
pub use upkeep::Statistics;
