//! Stamping files: stat, hash, the too-young rule and the parallel scan.

mod below;
mod clock;
mod copies;
mod entry;
mod file_info;
mod hash;
mod keys;
pub mod listing;
mod look;
mod part;
mod row;
mod scan;
mod snapshot;
mod style;
pub mod walk;

pub use clock::Clock;
pub use copies::Copies;
pub use entry::{Change, Doubt, Stamp};
pub use file_info::FileInfo;
pub use keys::{Keys, KeysBuilder};
pub use look::Links;
pub use row::Row;
pub use scan::Scanner;
pub use snapshot::{Snapshot, Table};
pub use style::Style;
