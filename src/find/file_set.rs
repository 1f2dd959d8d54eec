//! The files that a walk found.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::platform;
use crate::stamp::ByteList;

/// The paths that [`Files`](crate::Files) found, sorted as bytes and held in one allocation.
///
/// Pass it to any tracker. If you pass a reference, nothing is allocated for each file.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct FileSet(pub(super) ByteList);

impl FileSet {
    /// How many files were found.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether no file was found.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The paths. Each begins with the start directory as you gave it, unless that is `.`.
    pub fn iter(&self) -> FileSetIter<'_> {
        FileSetIter { set: self, rest: 0..self.len() }
    }

    fn path(&self, index: usize) -> &Path {
        platform::as_path(self.0.get(index))
    }
}

impl fmt::Debug for FileSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self).finish()
    }
}

impl<'a> IntoIterator for &'a FileSet {
    type Item = &'a Path;
    type IntoIter = FileSetIter<'a>;

    fn into_iter(self) -> FileSetIter<'a> {
        self.iter()
    }
}

impl IntoIterator for FileSet {
    type Item = PathBuf;
    type IntoIter = FileSetIntoIter;

    fn into_iter(self) -> FileSetIntoIter {
        FileSetIntoIter { rest: 0..self.len(), set: self }
    }
}

/// The borrowing iterator of a [`FileSet`].
#[derive(Clone, Debug)]
pub struct FileSetIter<'a> {
    set: &'a FileSet,
    rest: Range<usize>,
}

impl<'a> Iterator for FileSetIter<'a> {
    type Item = &'a Path;

    #[inline]
    fn next(&mut self) -> Option<&'a Path> {
        self.rest.next().map(|index| self.set.path(index))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.rest.size_hint()
    }
}

impl ExactSizeIterator for FileSetIter<'_> {}

impl FusedIterator for FileSetIter<'_> {}

/// The owning iterator of a [`FileSet`].
#[derive(Clone, Debug)]
pub struct FileSetIntoIter {
    set: FileSet,
    rest: Range<usize>,
}

impl Iterator for FileSetIntoIter {
    type Item = PathBuf;

    fn next(&mut self) -> Option<PathBuf> {
        self.rest.next().map(|index| self.set.path(index).to_owned())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.rest.size_hint()
    }
}

impl ExactSizeIterator for FileSetIntoIter {}

impl FusedIterator for FileSetIntoIter {}
