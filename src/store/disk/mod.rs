//! The cache directory as plain files.
//!
//! Start at `address`, which says where a store's files are, with the suffixes from `names`. `read`
//! opens such a file or says with a [`Miss`] why it cannot be used, and `write` replaces one by a
//! rename.

pub(super) mod address;
pub mod names;
mod read;
mod write;

pub use read::{Miss, OpenFile, files_below, stems_in, walked};
pub use write::{
    create, create_parent, exists, remove, remove_all, rename, replace, replace_after, temp_beside,
    tidy, unless_absent, with_parent,
};
