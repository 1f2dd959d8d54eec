//! Statting, opening and listing files.
//!
//! Start at `cursor`, which the layers above call. It uses `unix`, which works relative to open
//! directories, and elsewhere `portable`, which does the same jobs with `std` alone. `mounts` tells
//! where a directory's stat can stand for its listing.

mod cursor;
mod mounts;
mod portable;
#[cfg(unix)]
mod unix;

pub use cursor::{Cursor, OpenDir, fstat, list, lstat, stat, stat_of};
pub use mounts::Mounts;
pub use portable::{
    fill_at, is_absent, is_too_long_to_exist, open_to_read, read_at, read_plain_file, write_at,
};
