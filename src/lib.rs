//! Skip work that is already done.
//!
//! Wrap a closure in a tracker. It stamps files, remembers the stamps in a [`CacheStore`], and
//! tells the closure what changed since its last successful run.
//!
//! ```
//! use restamp::{CacheDir, Files, Style, diff_inputs};
//! use std::io;
//! # let temp = tempfile::tempdir()?;
//! # let project = temp.path();
//!
//! let cache = CacheDir::new(project, ".cache/lint")?;
//! let sources = Files::new(project).include("**/*.rs").find()?;
//! diff_inputs(&cache.store("sources"), Style::Hash, &sources, |report| -> io::Result<_> {
//!     for file in report.changed() {
//!         println!("linting {}", file.display());
//!     }
//!     Ok(())
//! })?;
//! # Ok::<(), io::Error>(())
//! ```
//!
//! A closure followed by `?` must name its error type, as above. Any type that converts from
//! [`Error`] will do: [`std::io::Error`], `anyhow::Error`, or your own.
//!
//! # Which one do I need?
//!
//! | you want to | use |
//! | --- | --- |
//! | make files from files, or read includes and config files | [`PerFile::run_tracked`], or [`tracked`] for one job |
//! | cache a linter's or formatter's result for each file, in your own loop | [`FileCache`] |
//! | have restamp run that loop | [`PerFile::run`] |
//! | know which files changed, and decide for yourself | [`diff_inputs`] |
//! | skip a computation while its input is the same | [`cached`] |
//! | get back the results and files of any earlier run | [`task`] |
//! | run many such tasks in order and in parallel | [`graph`] |
//!
//! sbt's other trackers are here too: [`FileFunction`], [`diff_outputs`], [`input_changed`],
//! [`output_changed`], [`last_output`] and [`timestamp`]. For a compiler that stops where an
//! interface is unchanged, there is [`Analysis`].
//!
//! All start from a [`CacheDir`]. [`Files`] finds files by glob. Nest trackers inside a
//! [`CacheDir::transaction`].
//!
//! # Features
//!
//! None is on by default. `watch` adds `Watcher` and `Plan::watch`, which rerun work when files
//! change. `remote` adds the module `remote`, a client for Bazel's remote caches. `bucket` adds the
//! module `bucket`, which shares results through S3, Google Cloud Storage, Azure or plain HTTP.

#![warn(missing_docs, missing_debug_implementations)]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "bucket")]
pub mod bucket;
mod changes;
mod error;
pub mod file_cache;
mod find;
pub mod graph;
#[cfg(any(feature = "bucket", feature = "remote"))]
mod network;
mod outputs;
mod parallel;
mod platform;
#[cfg(feature = "remote")]
pub mod remote;
mod stamp;
mod store;
pub mod task;
mod testing;
mod track;
mod tracked_fs;
mod value;
#[cfg(feature = "watch")]
mod watch;

pub use changes::{Cause, ChangeReport, Paths, PathsIter};
pub use error::{Error, ErrorKind, Result};
pub use file_cache::{FileCache, Lookup};
pub use find::{FileSet, FileSetIntoIter, FileSetIter, Files};
pub use parallel::{Cancel, Progress};
pub use stamp::{FileInfo, Style};
pub use store::{CacheDir, CacheStore, Miss};
pub use track::{Analysis, Findings, Redo, RedoReason};
pub use track::{FileFunction, cached, diff_inputs, diff_outputs, input_changed, last_output};
pub use track::{FileResults, FileResultsIntoIter, FileResultsIter, PerFile};
pub use track::{output_changed, peek_inputs, timestamp, tracked};
pub use tracked_fs::{RerunCause, TrackedFs, cargo_directives};
pub use value::Digest;
#[cfg(feature = "watch")]
pub use watch::Watcher;

#[cfg(all(feature = "_test-hooks", debug_assertions))]
#[doc(hidden)]
pub use {
    platform::hooks::{Hooks, OnStep},
    testing::fuzzing,
};
