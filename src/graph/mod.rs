//! A graph of cached tasks: they pass typed values, run in parallel, and run only when they must.
//!
//! Add [`Task`](crate::task::Task)s to a [`Graph`], make a [`Plan`] for some goals, and run it.
//!
//! ```
//! use restamp::{CacheDir, graph::Graph, task::Task, task::TaskCache};
//! use std::io;
//! # let temp = tempfile::tempdir()?;
//! # let project = temp.path();
//!
//! let mut graph = Graph::new();
//! let side = graph.add(Task::new("math/side"), |_| io::Result::Ok(12)).handle();
//! let area = graph.add(Task::new("math/area"), move |task| task.value(side).map(|n| n * n));
//! let area = area.depends_on(side).handle();
//!
//! let cache = TaskCache::new(&CacheDir::new(project, ".cache")?);
//! assert_eq!(graph.plan(&cache, [area])?.run()?.value(area), Some(&144));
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
