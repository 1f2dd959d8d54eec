//! Where trackers keep their records.
//!
//! A [`CacheDir`] hands out a [`CacheStore`] for each name. A tracker opens its store as a
//! [`LockedRecord`], through which it reads the last record, marks its work as in flight and
//! commits a new record: start there. The rest is what that is built from. `disk` names, reads
//! and writes files, `lock` keeps other threads and processes out, `record` frames the bytes, and
//! `transaction` commits several records at once. `log` appends to a file, `tags`
//! hides a cache from git and from backups, and `clear` empties a directory of stores.

mod cache_dir;
mod cache_store;
mod clear;
pub mod disk;
pub mod lock;
mod locked_record;
pub mod log;
mod marks;
pub mod record;
mod settings;
pub mod tags;
mod transaction;

pub use cache_dir::{CacheDir, executable_hash};
pub use cache_store::CacheStore;
pub use disk::{Miss, names};
pub use lock::Access;
pub use locked_record::LockedRecord;
pub use log::{Journal, JournalPosition};
pub use record::Kind;
pub use settings::{ExternalDirs, Root};
pub use transaction::Need;
