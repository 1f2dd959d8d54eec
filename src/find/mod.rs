//! Finding files by glob.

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
