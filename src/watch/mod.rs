//! Waiting for files to change.

mod feed;
mod interest;
mod listener;
mod survey;
mod watcher;

pub use interest::Interest;
pub use watcher::Watcher;
