//! Stamping files: finding out cheaply whether each is still as it was.
//!
//! A [`Stamp`] is one file's stat and hash, and its [`Style`] says which differences count. A
//! [`Snapshot`] holds the stamps of a set of files, with their paths in a [`ByteList`]. Start at
//! [`Scanner::scan`], which makes a new snapshot from the disk and the last one, and hashes only
//! the files whose stat differs. [`Clock`] says when a file is too young for its stat to be
//! trusted, and [`Epoch`] when a power cut may have made its hash false.
//! `listing` and `walk` read directories, [`StatCache`] applies the same rule to other
//! data, and [`FileInfo`] is a stamp as a public value.

mod byte_list;
mod clock;
mod epoch;
mod file_info;
mod file_stamp;
mod file_time;
pub mod listing;

mod scan;
mod snapshot;
mod stat_cache;
mod style;
pub mod walk;

pub use byte_list::{ByteList, ByteListBuilder};
pub use clock::Clock;
pub use epoch::Epoch;
pub use file_info::FileInfo;
pub use file_stamp::{Change, DirtyReason, Stamp};
pub use file_time::FileTime;
pub use scan::{FollowSymlinks, LeavesOut, OnUnreadable, is_stamped_symlink};
pub use scan::{Scan, Scanner};
pub use snapshot::{Row, Snapshot, Table};
pub use stat_cache::StatCache;
pub use style::Style;
