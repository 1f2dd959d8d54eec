//! What changed in a list of files since a store last saw it.
//!
//! Start at [`Differ::diff`]. A [`PathNormalizer`] turns each path as the caller gave it into a
//! *normal path*, which identifies the file, and a [`FileList`] holds both forms, sorted. The
//! differ scans that list against the [`Previous`] one, and makes a [`ChangeReport`]: a status
//! for each file, with the [`Cause`] of its change, of which each set in `view` is a filter.
//! `given_paths` stores how paths were given, so that a removed file can be reported in the same
//! form.

mod diff;
mod given_paths;
mod list;
mod normalizer;
mod report;
mod view;

pub use crate::stamp::Cause;
pub use diff::{Diff, Differ, Previous, StoredFiles};
pub use list::{FileList, indices_in, missing_in, union};
pub use normalizer::{PathNormalizer, is_outside_root};
pub use report::{ChangeReport, Stamped};
pub use view::{Paths, PathsIter};
