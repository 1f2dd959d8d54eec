//! What a run of the per-file tracker gives back.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::{Enumerate, FusedIterator};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{slice, vec};

use crate::changes::{ChangeReport, FileList};
use crate::tracked_fs::RerunCause;

/// The result of each file that [`PerFile::run`](crate::PerFile::run) was given.
///
/// Files are in the order of [`ChangeReport::checked`], each once, and spelled as you gave them.
/// It works in a `for` loop, by reference or by value. [`PerFile`](crate::PerFile) has an example.
#[derive(Clone)]
#[must_use = "the closure's errors are in here"]
pub struct FileResults<O, E> {
    pub(super) report: ChangeReport,
    pub(super) list: FileList,
    pub(super) results: Vec<Result<O, E>>,
    pub(super) ran: usize,
    /// The files that ran because of what their work had read or written, by index.
    pub(super) rerun_causes: BTreeMap<usize, Arc<RerunCause>>,
}

impl<O, E> FileResults<O, E> {
    /// How many files there are.
    pub fn len(&self) -> usize {
        self.results.len()
    }

    /// Whether the run was given no file.
    pub fn is_empty(&self) -> bool {
        self.results.is_empty()
    }

    /// Each file with its result, remembered or new.
    pub fn iter(&self) -> FileResultsIter<'_, O, E> {
        FileResultsIter { list: &self.list, rest: self.results.iter().enumerate() }
    }

    /// The result of one file, under any spelling. It takes logarithmic time.
    pub fn get(&self, path: impl AsRef<Path>) -> Option<Result<&O, &E>> {
        Some(self.results[self.list.find(&self.report.normalizer, path.as_ref())?].as_ref())
    }

    /// Why the closure ran on a file, or `None` if it did not. Any spelling of its path will do.
    pub fn cause(&self, path: impl AsRef<Path>) -> Option<RerunCause> {
        let index = self.list.find(&self.report.normalizer, path.as_ref())?;
        cause_of(&self.report, self.rerun_causes.get(&index), self.list.paths.get(index))
    }

    /// The files whose closure failed, with its errors. The next run tries them again.
    pub fn failures(&self) -> impl Iterator<Item = (&Path, &E)> {
        self.iter().filter_map(|(path, result)| Some((path, result.err()?)))
    }

    /// Every file's value, in order.
    ///
    /// # Errors
    /// That of the first file whose closure failed.
    pub fn into_values(self) -> Result<Vec<O>, E> {
        self.results.into_iter().collect()
    }

    /// How many files the closure ran on, failures included.
    pub fn ran(&self) -> usize {
        self.ran
    }

    /// How many results come from earlier runs.
    pub fn remembered(&self) -> usize {
        self.results.len() - self.ran
    }

    /// How many files' closures failed.
    pub fn failed(&self) -> usize {
        self.failures().count()
    }

    /// What had changed. The closure ran on its [`changed`](ChangeReport::changed) files, and
    /// [`cause`](ChangeReport::cause) says why.
    ///
    /// Its [`removed`](ChangeReport::removed) files are now forgotten. To be sure of cleaning up
    /// after them, run and clean up in one [transaction](crate::CacheDir::transaction).
    pub fn report(&self) -> &ChangeReport {
        &self.report
    }
}

/// Why the file with this normal path is due, if it is. `in_trace` is why its trace does not hold.
pub(super) fn cause_of(
    report: &ChangeReport,
    in_trace: Option<&Arc<RerunCause>>,
    path: &[u8],
) -> Option<RerunCause> {
    let in_report = || Some(RerunCause::of_source(path, report.cause_of_normal(path)?));
    in_trace.map(|cause| RerunCause::clone(cause)).or_else(in_report)
}

impl<O: fmt::Debug, E: fmt::Debug> fmt::Debug for FileResults<O, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

impl<'a, O, E> IntoIterator for &'a FileResults<O, E> {
    type Item = (&'a Path, Result<&'a O, &'a E>);
    type IntoIter = FileResultsIter<'a, O, E>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<O, E> IntoIterator for FileResults<O, E> {
    type Item = (PathBuf, Result<O, E>);
    type IntoIter = FileResultsIntoIter<O, E>;

    fn into_iter(self) -> Self::IntoIter {
        FileResultsIntoIter { list: self.list, rest: self.results.into_iter().enumerate() }
    }
}

/// The borrowing iterator of [`FileResults`].
pub struct FileResultsIter<'a, O, E> {
    list: &'a FileList,
    rest: Enumerate<slice::Iter<'a, Result<O, E>>>,
}

impl<'a, O, E> Iterator for FileResultsIter<'a, O, E> {
    type Item = (&'a Path, Result<&'a O, &'a E>);

    fn next(&mut self) -> Option<Self::Item> {
        self.rest.next().map(|(index, result)| (self.list.path(index), result.as_ref()))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.rest.size_hint()
    }
}

impl<O, E> ExactSizeIterator for FileResultsIter<'_, O, E> {}

impl<O, E> FusedIterator for FileResultsIter<'_, O, E> {}

// Not derived, which would ask for results that can be cloned.
impl<O, E> Clone for FileResultsIter<'_, O, E> {
    fn clone(&self) -> Self {
        FileResultsIter { list: self.list, rest: self.rest.clone() }
    }
}

impl<O: fmt::Debug, E: fmt::Debug> fmt::Debug for FileResultsIter<'_, O, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}

/// The owning iterator of [`FileResults`].
#[derive(Clone)]
pub struct FileResultsIntoIter<O, E> {
    list: FileList,
    rest: Enumerate<vec::IntoIter<Result<O, E>>>,
}

impl<O, E> Iterator for FileResultsIntoIter<O, E> {
    type Item = (PathBuf, Result<O, E>);

    fn next(&mut self) -> Option<Self::Item> {
        self.rest.next().map(|(index, result)| (self.list.path(index).to_owned(), result))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.rest.size_hint()
    }
}

impl<O, E> ExactSizeIterator for FileResultsIntoIter<O, E> {}

impl<O, E> FusedIterator for FileResultsIntoIter<O, E> {}

impl<O, E> fmt::Debug for FileResultsIntoIter<O, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileResultsIntoIter").field("len", &self.len()).finish_non_exhaustive()
    }
}
