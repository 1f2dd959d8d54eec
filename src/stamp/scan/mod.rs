//! The scan: from a list of paths and their last snapshot to a new snapshot and what changed.
//!
//! Start at [`Scanner::scan`]. It makes one `part` for the listed paths, and one for what `below`
//! finds under each listed directory. Each part calls `stat` on its files and keeps those whose
//! stat differs from the old stamp's. `hash` then reads these files of all parts together, on all
//! cores, and each part compares the new stamps with the old.

mod below;
mod hash;
mod part;
mod scanner;
mod stat;

pub use part::Scan;
pub use stat::{FollowSymlinks, LeavesOut, OnUnreadable, Scanner, is_stamped_symlink, stat_file};
