//! A graph of cached tasks: typed values between them, run in parallel, each only when it must.
//!
//! Add [`Task`](crate::task::Task)s to a [`Graph`], make a [`Plan`] for some goals, and run it.
//!
//! ```
//! use restamp::CacheDir;
//! use restamp::graph::Graph;
//! use restamp::task::{Status, Task, TaskCache};
//! use std::{fs, io};
//! # let temp = tempfile::tempdir()?;
//! # let project = temp.path();
//! # fs::write(project.join("notes.txt"), "some words")?;
//!
//! let mut graph = Graph::new();
//! let count = graph
//!     .add(Task::new("docs/count").input_file("notes.txt"), |task| -> io::Result<usize> {
//!         Ok(fs::read_to_string(task.path("notes.txt"))?.split_whitespace().count())
//!     })
//!     .handle();
//! let report = graph
//!     .add(Task::new("docs/report").output("out/report.txt"), move |task| {
//!         fs::write(task.path("out/report.txt"), format!("{} words", task.value(count)?))
//!     })
//!     .depends_on(count)
//!     .handle();
//!
//! let cache = TaskCache::new(&CacheDir::new(project, ".cache")?);
//! let plan = graph.plan(&cache, [report])?;
//! assert_eq!(plan.run()?.value(count), Some(&2));
//!
//! // The count is the same, so the change spreads no further.
//! fs::write(project.join("notes.txt"), "other words")?;
//! let statuses: Vec<_> = plan.run()?.outcomes().map(|outcome| outcome.status()).collect();
//! assert_eq!(statuses, [Status::Ran, Status::UpToDate]);
//! # Ok::<(), io::Error>(())
//! ```

mod aliases;
mod builder;
mod claim;
mod context;
mod drawing;
mod edges;
mod handle;
mod places;
mod plan;
mod readers;
mod run;
mod schedule;
#[cfg(feature = "watch")]
mod watch;

pub use builder::{Graph, Node};
pub use context::Context;
pub use drawing::Drawing;
pub use handle::{Handle, TaskRef};
pub use plan::Plan;
pub use run::{Run, RunError};

use crate::error::{Error, ErrorKind};

type AnyError = Box<dyn std::error::Error + Send + Sync>;
type AnyValue = Box<dyn std::any::Any + Send + Sync>;

fn refusal(cause: std::fmt::Arguments) -> Error {
    Error::new(ErrorKind::Graph, cause)
}
