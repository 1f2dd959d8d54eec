//! Everything that differs between operating systems.
//!
//! Start at `cursor`, through which the layers above stat, open and list files. It calls `unix`,
//! which works relative to open directories, and elsewhere `portable`, which does the same jobs
//! with `std` alone. Both return a [`Stat`]. `paths` converts between paths and bytes, `outputs`
//! creates files and symlinks, `modify` renames and removes them, `retry` repeats a call whose
//! failure will pass, and `buffer` allocates large records. `identity` tells whether two
//! paths name one file, `route` how a path resolves, and `mounts` where a directory's stat can be
//! trusted. `boot` tells when the page cache may have been lost, and `flush` writes it to the disk.
//! Through [`hooks`], tests change the clock and make system calls fail.

mod boot;
mod buffer;
mod cursor;
mod flush;
pub mod hooks;
mod identity;
mod modify;
mod mounts;
mod outputs;
mod paths;
mod portable;
mod process;
mod retry;
mod route;
mod stat;
#[cfg(unix)]
mod unix;

pub use boot::{boot_id, boot_time, mount_id};
pub use buffer::Buffer;
pub use cursor::{Cursor, OpenDir, fstat, list, lstat, stat, stat_of};
pub use flush::{flush_file_and_others, flush_file_systems, flush_rename};
pub use identity::{CAN_REMOVE_LOCKS, Identity, ignores_case, is_at};
pub use modify::{open_with, remove_dir, remove_dir_all, remove_file, rename};
pub use mounts::Mounts;
pub use outputs::{
    Privacy, create_dir, create_file, has_hard_links, has_same_owner, is_locked, make_private,
    make_writable, open_to_touch, symlink,
};
pub use paths::{
    MAX_HOPS, as_bytes, as_path, canonical, canonical_so_far, is_absolute, is_plain, join,
    representable, slash_bytes, without_verbatim,
};
pub use portable::{
    fill_at, is_absent, is_too_long_to_exist, open_to_read, read_at, read_plain_file,
};
pub use process::{own_executable, unique_number};
pub use retry::retry;
pub use route::{Routes, Step};
pub use stat::{FileKind, Stat, Time};
