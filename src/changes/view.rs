//! The sets of a report, as views over its one array of statuses.

use std::fmt;
use std::iter::FusedIterator;
use std::path::Path;

use super::report::Status;
use super::{ChangeReport, FileList};

#[derive(Clone, Copy)]
pub(super) enum Set {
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

/// One of a [`ChangeReport`]'s sets. It copies nothing, and works in a `for` loop.
#[derive(Clone, Copy)]
pub struct Paths<'a> {
    pub(super) report: &'a ChangeReport,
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

    /// Whether the set holds this file, under any spelling. It takes logarithmic time.
    pub fn contains(&self, path: impl AsRef<Path>) -> bool {
        self.report.status(path.as_ref()).is_some_and(|status| self.set.holds(status))
    }

    /// The paths, sorted by the bytes of their place under the root.
    pub fn iter(&self) -> PathsIter<'a> {
        PathsIter { rest: *self, next: 0 }
    }

    /// The files with their keys.
    pub(crate) fn to_list(self) -> FileList {
        let statuses = &self.report.statuses;
        if self.len == statuses.len() {
            return self.report.list.clone();
        }
        self.report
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
    /// Its `len` counts down.
    rest: Paths<'a>,
    next: usize,
}

impl<'a> Iterator for PathsIter<'a> {
    type Item = &'a Path;

    fn next(&mut self) -> Option<&'a Path> {
        let Paths { report, set, len } = self.rest;
        self.rest.len = len.checked_sub(1)?;
        self.next +=
            1 + report.statuses[self.next..].iter().position(|status| set.holds(*status))?;
        Some(report.list.path(self.next - 1))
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
