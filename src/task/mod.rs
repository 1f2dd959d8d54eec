//! Cached tasks: results and output files by content, with a reason for every run.
//!
//! A tracker remembers the last run. A [`Task`] remembers all of them: name it, say what it reads
//! and writes, and give it a closure. If it has ever run on these inputs, it returns that value and
//! puts that run's files back.
//!
//! ```
//! use restamp::CacheDir;
//! use restamp::task::{Status, Task, TaskCache};
//! use std::{fs, io};
//! # let temp = tempfile::tempdir()?;
//! # let project = temp.path();
//! # fs::write(project.join("notes.txt"), "some words")?;
//!
//! let cache = TaskCache::new(&CacheDir::new(project, ".cache")?);
//! let shout = Task::new("docs/shout").version(1).input_file("notes.txt").output("out/NOTES.txt");
//! let run = || {
//!     shout.run(&cache, |task| -> io::Result<usize> {
//!         let text = fs::read_to_string(task.path("notes.txt"))?;
//!         fs::write(task.path("out/NOTES.txt"), text.to_uppercase())?;
//!         Ok(text.len())
//!     })
//! };
//!
//! assert_eq!(run()?.status(), Status::Ran);
//! fs::remove_dir_all(project.join("out"))?;
//! let outcome = run()?;
//! assert_eq!((outcome.status(), *outcome.value()), (Status::Restored, 10));
//! assert_eq!(fs::read_to_string(project.join("out/NOTES.txt"))?, "SOME WORDS");
//! # Ok::<(), io::Error>(())
//! ```
//!
//! # A closure cannot be hashed
//!
//! **restamp does not see your code, nor anything that it captures or reads undeclared.** When the
//! work changes, change [`Task::version`], or let [`Task::version_by_executable`] do so on every
//! rebuild. Otherwise you get the old code's results.
//!
//! # Paths
//!
//! A task's relative paths and globs are relative to the project's root, so that its key is the
//! same from any directory and in any checkout. [`Context::path`] gives the path to open.

mod areas;
pub(crate) mod blobs;
mod bounds;
mod builder;
mod cache;
mod clean;
mod collect;
mod context;
mod disk_store;
mod edits;
pub(crate) mod entry;
mod event;
mod execute;
mod fingerprint;
mod incremental;
mod inputs;
mod job;
mod journal;
mod known_states;
mod log;
mod look;
mod lookup;
mod outcome;
mod outputs;
mod parents;
mod reason;
mod restore;
mod spec;
mod state;
mod statistics;
mod store;
mod summary;
mod trash;
pub(crate) mod tree;

pub use builder::Task;
pub use cache::{CacheLevel, TaskCache};
pub use collect::Retention;
pub use context::Context;
pub use disk_store::DiskStore;
pub use entry::Entry;
pub use event::Event;
pub use log::ExecutionLog;
pub use outcome::{Forecast, Outcome, Status};
pub use reason::{KeptLocal, Reason};
pub use statistics::Statistics;
pub use store::Store;
pub use summary::Summary;

pub(crate) use inputs::Overlap;
pub(crate) use job::Job;
pub(crate) use known_states::KnownStates;
pub(crate) use spec::{Site, Spec, split_id};
