//! Waiting for files to change.

mod census;
mod echo;
mod feed;
mod interest;
mod listener;
mod watcher;
mod watches;
mod way;

pub use interest::Interest;
pub use watcher::Watcher;
