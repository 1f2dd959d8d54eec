//! Everything that differs between operating systems.
//!
//! Start at `read/`, which stats, opens and lists files, and gives a [`Stat`] that is the same on
//! every system. `create` makes files with the right modes, `retry` renames and removes them
//! although another process is in the way, and `flush` waits until that has reached the disk.
//! Through [`hooks`] tests change the clock and make those calls fail.
//!
//! `paths` converts between paths and bytes, `route` tells how a path resolves, and `identity`
//! whether two paths name one file. `boot` tells when the page cache may have been lost, and
//! `buffer` allocates large records. `program` finds a program as `Command` would.

mod boot;
mod buffer;
mod create;
mod flush;
pub mod hooks;
mod identity;
mod paths;
mod program;
mod read;
mod retry;
mod route;
mod stat;

pub use boot::{boot_id, boot_time, mount_id, own_executable, unique_number};
pub use buffer::Buffer;
pub use create::{
    Privacy, create_dir, create_file, has_hard_links, has_same_owner, is_locked, make_private,
    make_writable, open_to_touch, symlink,
};
pub use flush::{flush_file_and_others, flush_file_systems, flush_rename};
pub use identity::{CAN_REMOVE_LOCKS, Identity, ignores_case, is_at, means_no_locks};
pub use paths::{
    MAX_HOPS, as_bytes, as_path, canonical, canonical_so_far, is_absolute, is_plain, join,
    representable, slash_bytes, without_verbatim,
};
pub use program::{find_program, has_directory};
pub use read::{
    Cursor, Mounts, OpenDir, fill_at, fstat, is_absent, is_too_long_to_exist, list, lstat,
    open_to_read, read_at, read_plain_file, stat, stat_of, write_at,
};
pub use retry::{open_with, remove_dir, remove_dir_all, remove_file, rename, retry};
pub use route::{Routes, Step};
pub use stat::{FileKind, Stat, Time};
