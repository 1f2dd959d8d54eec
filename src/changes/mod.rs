//! Sets of files: their identity under a root, finding them, remembering them, and what changed.

mod cause;
mod diff;
mod given_paths;
mod indexed;
mod list;
mod normalizer;
mod report;
mod view;

pub use cause::Cause;
pub use diff::{Diff, Differ, Previous, StoredFiles};
pub use given_paths::StoredList;
pub use list::FileList;
pub use normalizer::PathNormalizer;
pub use report::ChangeReport;
pub use view::{Paths, PathsIter};
