//! Sets of files: their identity under a root, finding them, remembering them, and what changed.

mod cause;
mod file_set;
mod finder;
mod git_rule;
mod gitignore;
mod globs;
mod indexed;
mod known_listings;
mod list;
#[cfg(feature = "watch")]
mod matcher;
mod namer;
mod patterns;
mod report;
mod spellings;
mod survey;
mod view;

pub use cause::Cause;
pub use file_set::{FileSet, FileSetIntoIter, FileSetIter};
pub use finder::{Files, Walker};
pub use globs::Globs;
pub use list::FileList;
#[cfg(feature = "watch")]
pub use matcher::Matcher;
pub use namer::Namer;
pub use patterns::WILDCARDS;
pub use report::ChangeReport;
pub use spellings::StoredList;
pub use survey::{Past, StoredFiles, Survey, Surveyor};
pub use view::{Paths, PathsIter};
