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

    /// The size of each set.
    pub fn count(statuses: &[FileStatus]) -> [usize; Set::ALL.len()] {
        let mut counts = [0; Set::ALL.len()];
        for run in statuses.chunk_by(|a, b| a == b) {
            let sets = Set::ALL.into_iter().filter(|set| set.holds(run[0]));
            sets.for_each(|set| counts[set as usize] += run.len());
        }
        counts
    }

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

/// One of a [`ChangeReport`](crate::ChangeReport)'s sets. It copies nothing, and works in a `for`
/// loop.
#[derive(Clone, Copy)]
pub struct Paths<'a> {
    pub(super) normalizer: &'a PathNormalizer,
    pub(super) list: &'a FileList,
    pub(super) statuses: &'a [FileStatus],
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
        let position = self.list.find(self.normalizer, path.as_ref());
        position.is_some_and(|position| self.set.holds(self.statuses[position]))
    }

    /// The paths as you gave them, sorted by the bytes of their path below the root.
    pub fn iter(&self) -> PathsIter<'a> {
        PathsIter { rest: *self, next: 0 }
    }

    /// The files, with their normal paths.
    pub(crate) fn to_list(self) -> FileList {
        let Paths { list, statuses, set, len, .. } = self;
        if len == list.len() {
            return list.clone();
        }
        list.select((0..list.len()).filter(|&index| set.holds(statuses[index])))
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
        let Paths { list, statuses, set, len, .. } = self.rest;
        self.rest.len = len.checked_sub(1)?;
        self.next += 1 + statuses[self.next..].iter().position(|status| set.holds(*status))?;
        Some(list.path(self.next - 1))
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
