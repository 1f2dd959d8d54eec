//! Stamping files: stat, hash, the too-young rule and the parallel scan.

mod byte_list;
mod clock;
mod entry;
mod file_info;
pub mod listing;
mod row;
mod scan;
mod snapshot;
mod stat_cache;
mod style;
pub mod walk;

pub use byte_list::{ByteList, ByteListBuilder};
pub use clock::Clock;
pub use entry::{Change, DirtyReason, Stamp};
pub use file_info::FileInfo;
pub use row::Row;
pub use scan::FollowSymlinks;
pub use scan::Scanner;
pub use snapshot::{Snapshot, Table};
pub use stat_cache::StatCache;
pub use style::Style;
