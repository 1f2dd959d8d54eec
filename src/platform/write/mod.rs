//! Changing the disk.
//!
//! The three files are independent, so start at the one for the job. `create` makes files and
//! symlinks with the right modes, `modify` opens, renames and removes them, and `flush` waits until
//! all that has reached the disk.

mod create;
mod flush;
mod modify;

pub use create::{
    Privacy, create_dir, create_file, has_hard_links, has_same_owner, is_locked, make_private,
    make_writable, open_to_touch, symlink,
};
pub use flush::{flush_file_and_others, flush_file_systems, flush_rename};
pub use modify::{open_with, remove_dir, remove_dir_all, remove_file, rename};
