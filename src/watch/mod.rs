//! Waiting for files to change.
//!
//! Start at [`Watcher::wait`]. A watcher has some [`Interest`]s, which say what to watch, and asks
//! its `change_source` for the next batch of changes. That comes from a `listener`, which keeps one
//! of the system's `watches` on each directory of interest and along each symlink's chain, or else
//! from `poll`. Events wait in a `queue`. `reads` is the interest in what work has discovered. A
//! change here is only a hint to start a run: trackers still decide what is up to date.

mod change_source;
mod interest;
mod listener;
mod poll;
mod queue;
mod reads;
mod watcher;
mod watches;

pub use interest::Interest;
pub use reads::WatchedReads;
pub use watcher::Watcher;
