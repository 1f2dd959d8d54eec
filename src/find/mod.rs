//! Finding files by glob.
//!
//! Start at [`Files::find`] in `finder`. It walks the directory, asks `globs` which files match and
//! which directories can hold a match, and returns a [`FileSet`]. `patterns` is the set of compiled
//! globs behind that. If asked to, the walk also obeys `gitignore`, whose lines `git_rule`
//! translates, and skips unchanged directories with `known_listings`. `matcher` answers the same
//! questions for a single path, for a watch.

mod file_set;
mod finder;
mod git_rule;
mod gitignore;
mod globs;
mod known_listings;
#[cfg(feature = "watch")]
mod matcher;
mod patterns;

pub use file_set::{FileSet, FileSetIntoIter, FileSetIter};
pub use finder::{Files, Walker};
pub use globs::Globs;
#[cfg(feature = "watch")]
pub use matcher::Matcher;
pub use patterns::WILDCARDS;
