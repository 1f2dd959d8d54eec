//! What a report holds for each file, and its sets as views over that one array of statuses.

use std::fmt;
use std::iter::FusedIterator;
use std::path::Path;

use super::{Cause, FileList, PathNormalizer};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct FileStatus {
    pub checked: bool,
    pub added: bool,
    pub removed: bool,
    /// `None` if it is unmodified.
    pub cause: Option<Cause>,
}

impl FileStatus {
    pub const UNMODIFIED: FileStatus =
        FileStatus { checked: true, added: false, removed: false, cause: None };
    pub const REMOVED: FileStatus =
        FileStatus { checked: false, added: false, removed: true, cause: Some(Cause::Gone) };

    pub fn or(self, other: FileStatus) -> FileStatus {
        FileStatus {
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
    pub fn holds(self, status: FileStatus) -> bool {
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
pub struct ReportedFiles {
    pub normalizer: PathNormalizer,
    pub list: FileList,
    /// In the order of `list`.
    pub statuses: Vec<FileStatus>,
}

impl ReportedFiles {
    pub fn status(&self, path: &Path) -> Option<FileStatus> {
        let normal = self.normalizer.normalize(path).ok()?;
        Some(self.statuses[self.list.paths.find(&normal)?])
    }
}

/// One of a [`ChangeReport`](crate::ChangeReport)'s sets. It copies nothing, and works in a `for`
/// loop.
#[derive(Clone, Copy)]
pub struct Paths<'a> {
    pub(super) entries: &'a ReportedFiles,
    pub(super) set: Set,
    pub(super) len: usize,
}

impl<'a> Paths<'a> {
    /// How many files the set holds. It takes constant time.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the set holds no file.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether the set holds this file, by a relative or an absolute path. It takes logarithmic
    /// time.
    pub fn contains(&self, path: impl AsRef<Path>) -> bool {
        self.entries.status(path.as_ref()).is_some_and(|status| self.set.holds(status))
    }

    /// The paths as you gave them, sorted by the bytes of their path below the root.
    pub fn iter(&self) -> PathsIter<'a> {
        PathsIter { rest: *self, next: 0 }
    }

    /// The files, with their normal paths.
    pub(crate) fn to_list(self) -> FileList {
        let statuses = &self.entries.statuses;
        if self.len == statuses.len() {
            return self.entries.list.clone();
        }
        self.entries
            .list
            .select((0..statuses.len()).filter(|&index| self.set.holds(statuses[index])))
    }
}

impl<'a> IntoIterator for Paths<'a> {
    type Item = &'a Path;
    type IntoIter = PathsIter<'a>;

    fn into_iter(self) -> PathsIter<'a> {
        self.iter()
    }
}

impl<'a> IntoIterator for &Paths<'a> {
    type Item = &'a Path;
    type IntoIter = PathsIter<'a>;

    fn into_iter(self) -> PathsIter<'a> {
        self.iter()
    }
}

impl fmt::Debug for Paths<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}

/// The iterator of [`Paths`].
#[derive(Clone)]
pub struct PathsIter<'a> {
    /// The set, whose `len` counts the paths that are still to come.
    rest: Paths<'a>,
    next: usize,
}

impl<'a> Iterator for PathsIter<'a> {
    type Item = &'a Path;

    fn next(&mut self) -> Option<&'a Path> {
        let Paths { entries, set, len } = self.rest;
        self.rest.len = len.checked_sub(1)?;
        self.next +=
            1 + entries.statuses[self.next..].iter().position(|status| set.holds(*status))?;
        Some(entries.list.path(self.next - 1))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.rest.len, Some(self.rest.len))
    }
}

impl ExactSizeIterator for PathsIter<'_> {}

impl FusedIterator for PathsIter<'_> {}

impl fmt::Debug for PathsIter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
