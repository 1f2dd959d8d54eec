//! The methods of `TaskCache` that look after the cache between builds.
//!
//! Start at `collect.rs`, which chooses the results to evict by size and age, with the uses from
//! `last_runs.rs`. `clean.rs` forgets
//! tasks by name, and those that a graph no longer has. Both remove results
//! through `sweep.rs`, the one file that deletes sound entries and blobs. `auto_collect.rs` says
//! when a run ends with a collection, and `statistics.rs` measures the store.

mod auto_collect;
mod clean;
mod collect;
mod last_runs;
mod statistics;
mod sweep;

pub use auto_collect::collect_if_due;
pub use clean::forget;
pub use statistics::Statistics;
