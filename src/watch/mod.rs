//! Waiting for files to change.

mod echo;
mod feed;
mod interest;
mod listener;
mod survey;
mod watcher;
mod watches;
mod way;

pub use interest::Interest;
pub use watcher::Watcher;
