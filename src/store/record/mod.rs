//! What a store's files hold.
//!
//! Start at `frame`: a [`Record`] is a list of byte sections behind a header with a checksum. Its
//! [`Kind`] says which tracker wrote it, and only that tracker knows what the sections mean.
//! `marks` keeps, in a second file, the notes of runs that have begun and not yet succeeded.

mod frame;
pub(super) mod marks;

pub use frame::{Kind, MarkId, Record, pack, pack_to_vec, unpack};
