//! Everything that differs between operating systems.
//!
//! Start at `read/`, which stats, opens and lists files, and gives a [`Stat`] that is the same on
//! every system. `write/` changes the disk. Both use `retry` to repeat a call whose failure will
//! pass, and through [`hooks`] tests change the clock and make those calls fail.
//!
//! `paths` converts between paths and bytes, `route` tells how a path resolves, and `identity`
//! whether two paths name one file. `boot` tells when the page cache may have been lost, `process`
//! what is particular to this process, and `buffer` allocates large records.

mod boot;
mod buffer;
pub mod hooks;
mod identity;
mod paths;
mod process;
mod read;
mod retry;
mod route;
mod stat;
mod write;

pub use boot::{boot_id, boot_time, mount_id};
pub use buffer::Buffer;
pub use identity::{CAN_REMOVE_LOCKS, Identity, ignores_case, is_at, means_no_locks};
pub use paths::{
    MAX_HOPS, as_bytes, as_path, canonical, canonical_so_far, is_absolute, is_plain, join,
    representable, slash_bytes, without_verbatim,
};
pub use process::{find_program, has_directory, own_executable, unique_number};
pub use read::{
    Cursor, Mounts, OpenDir, fill_at, fstat, is_absent, is_too_long_to_exist, list, lstat,
    open_to_read, read_at, read_plain_file, stat, stat_of,
};
pub use retry::retry;
pub use route::{Routes, Step};
pub use stat::{FileKind, Stat, Time};
pub use write::{
    Privacy, create_dir, create_file, flush_file_and_others, flush_file_systems, flush_rename,
    has_hard_links, has_same_owner, is_locked, make_private, make_writable, open_to_touch,
    open_with, remove_dir, remove_dir_all, remove_file, rename, symlink,
};
