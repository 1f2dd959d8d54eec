//! Keeping other threads and processes apart.
//!
//! Start at `locker`: every [`Lock`] comes from a [`Locker`], which decides who waits and for how
//! long. `file_lock` has the system calls.
//!
//! A `LockSet` holds all the locks of one operation on stores. They are always acquired from the
//! outermost folder inwards, with the store's own lock last, so two operations cannot wait for each
//! other's folders. A tracker shares its folders' locks, while a transaction or a `clear` holds one
//! exclusively.

mod file_lock;
mod lock_set;
pub(super) mod locker;

pub use file_lock::{IdleLock, Lock, Sharing};
pub use lock_set::Access;
pub(super) use lock_set::{LockSet, create_top};
pub use locker::{Locker, unless_unwritable};
