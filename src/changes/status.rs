//! What a report holds for each file, and which of its sets that puts the file in.

use std::path::Path;

use super::{Cause, FileList, PathNormalizer};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Status {
    pub checked: bool,
    pub added: bool,
    pub removed: bool,
    /// `None` if it is unmodified.
    pub cause: Option<Cause>,
}

impl Status {
    pub const UNMODIFIED: Status =
        Status { checked: true, added: false, removed: false, cause: None };
    pub const REMOVED: Status =
        Status { checked: false, added: false, removed: true, cause: Some(Cause::Gone) };

    pub fn or(self, other: Status) -> Status {
        Status {
            checked: self.checked || other.checked,
            added: self.added || other.added,
            removed: self.removed || other.removed,
            cause: self.cause.or(other.cause),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Set {
    Checked,
    Modified,
    Unmodified,
    Added,
    Removed,
    Changed,
}

impl Set {
    pub const ALL: [Set; 6] =
        [Set::Checked, Set::Modified, Set::Unmodified, Set::Added, Set::Removed, Set::Changed];

    #[inline]
    pub fn holds(self, status: Status) -> bool {
        match self {
            Set::Checked => status.checked,
            Set::Modified => status.cause.is_some(),
            Set::Unmodified => status.checked && status.cause.is_none(),
            Set::Added => status.added,
            Set::Removed => status.removed,
            Set::Changed => status.checked && status.cause.is_some(),
        }
    }
}

/// The checked files and the removed ones, each with its status.
#[derive(Clone, Default)]
pub struct Entries {
    pub normalizer: PathNormalizer,
    pub list: FileList,
    /// In the order of `list`.
    pub statuses: Vec<Status>,
}

impl Entries {
    pub fn status(&self, path: &Path) -> Option<Status> {
        let normal = self.normalizer.normalize(path).ok()?;
        Some(self.statuses[self.list.paths.find(&normal)?])
    }
}
