//! Stamping files: finding out cheaply whether each is still as it was.
//!
//! A [`Stamp`] is one file's stat and hash, and its [`Style`] says which differences count. A
//! [`Snapshot`] holds the stamps of a set of files, with their paths in a [`ByteList`]. Start at
//! [`Scanner::scan`], which makes a new snapshot from the disk and the last one, and hashes only
//! the files whose stat differs. `trust` has the one rule for when a stat stands for a hash, and
//! [`Epoch`] says when a power cut may have made a hash false. A [`StampTable`] keeps the latest
//! stamps for work that asks about a few files at a time. `listing` and `walk` read directories, and
//! [`FileInfo`] is a stamp as a public value.

mod cause;
mod file_info;
mod file_stamp;
pub mod listing;
mod scan;
mod snapshot;
mod style;
mod table;
mod trust;
pub mod walk;

pub use crate::value::{ByteList, ByteListBuilder};
pub use cause::Cause;
pub use file_info::FileInfo;
pub use file_stamp::{DirtyReason, Epoch, Stamp};
pub use scan::{FollowSymlinks, LeavesOut, OnUnreadable, is_stamped_symlink};
pub use scan::{Scan, Scanner, stat_file};
pub use snapshot::{Row, Snapshot, Table};
pub use style::Style;
pub use table::{StampTable, StoredStamps};
pub use trust::{Clock, FileTime};
