//! A graph of cached tasks: they pass typed values, run in parallel, and run only when they must.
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

// Start at `schedule.rs`, which runs a plan. Before that, `builder.rs` collects the closures and
// the declarations, `check/` verifies them, and `plan.rs` picks the tasks that the goals need. A
// run reserves those tasks (`reservation.rs`), passes each to `task::run::run_task` with a view of
// the others (`plan_run.rs`), and gathers the outcomes (`results.rs`). `dry_run.rs`,
// `drawing.rs` and `watch/` are the other things that can be done with a plan, and `prune.rs`
// forgets the tasks that a graph has lost.

mod builder;
mod check;
mod context;
mod declarations;
mod drawing;
mod dry_run;
mod plan;
mod plan_run;
mod prune;
mod reservation;
mod results;
mod schedule;
#[cfg(feature = "watch")]
mod watch;

pub use builder::{Graph, Node};
pub use context::Context;
pub use declarations::{Handle, TaskRef};
pub use drawing::Drawing;
pub use plan::Plan;
pub use results::{Run, RunError};
