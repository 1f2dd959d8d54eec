//! The cache directory as plain files.
//!
//! Start at `address`, which says where a store's files are, with the suffixes from `names`. `read`
//! opens such a file or says with a [`Miss`] why it cannot be used, and `write` replaces one by a
//! rename. `tags` recognises the two files that hide a cache from git and from backups.

pub(super) mod address;
mod miss;
pub mod names;
mod read;
pub mod tags;
mod write;

pub use miss::Miss;
pub use read::walked;
pub use read::{OpenFile, files_below};
pub use write::{
    create, create_parent, exists, remove, remove_all, rename, replace, replace_durably,
    temp_beside, tidy, unless_absent, with_parent,
};
