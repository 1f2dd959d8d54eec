//! Keeping other threads and processes out of a store.
//!
//! Start at `file_lock`: a [`Lock`] is one advisory lock on one file. A `LockSet` holds all the
//! locks of one operation. They are always acquired from the outermost folder inwards, with the
//! store's own lock last, so two operations cannot wait for each other's folders. A tracker shares
//! its folders' locks, while a transaction or a `clear` holds one exclusively. `folder_write` has
//! the brief lock around the files that a folder's stores share.

mod file_lock;
pub(super) mod folder_write;
mod lock_set;

pub use file_lock::{Lock, Sharing};
pub use lock_set::Access;
pub(super) use lock_set::{LockSet, folder_lock};
