//! The methods of `TaskCache` that look after the cache between builds.
//!
//! Start at `collect.rs`, which chooses the results to evict by size and age. `clean.rs` forgets
//! tasks by name, and those that a graph no longer has. Both remove results through `sweep.rs`, the
//! one file that deletes sound entries and blobs. `statistics.rs` measures the store.

mod clean;
mod collect;
mod statistics;
mod sweep;

pub use clean::{forget, known_ids};
pub use collect::collect_if_due;
pub use statistics::Statistics;
