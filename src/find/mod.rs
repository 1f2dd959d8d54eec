//! Finding files by glob.
//!
//! Start at [`Files::find`] in `finder`. Its `walker` asks `globs` which files match and which
//! directories can hold a match, and the result is a [`FileSet`]. `glob_syntax` expands braces. The
//! walk also obeys git's `rules`, whose lines `git_rule` translates, and `git_settings`. It skips
//! unchanged directories with `known_listings`. `matcher` answers the same questions for a single
//! path, for a watch.

mod file_set;
mod finder;
mod git_rule;
mod git_settings;
mod glob_syntax;
mod globs;
mod known_listings;
#[cfg(feature = "watch")]
mod matcher;
mod rules;
mod walker;

pub use file_set::{FileSet, FileSetIntoIter, FileSetIter};
pub use finder::Files;
pub use glob_syntax::{alternatives, literal, with_slashes};
pub use globs::Globs;
#[cfg(feature = "watch")]
pub use matcher::Matcher;
pub use rules::WalkOptions;
pub use walker::Walker;
