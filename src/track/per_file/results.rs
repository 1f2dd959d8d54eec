//! What a run of the per-file tracker gives back.

use std::fmt;
use std::path::Path;

use crate::files::{ChangeReport, FileList, Paths, Survey};

/// The result of each file that [`PerFile::run`](crate::PerFile::run) was given.
///
/// Files are in the order of [`ChangeReport::checked`], each once, and spelled as you gave them.
#[must_use = "the closure's errors are in here"]
pub struct FileResults<O, E> {
    report: ChangeReport,
    list: FileList,
    results: Vec<Result<O, E>>,
    ran: usize,
}

impl<O, E> FileResults<O, E> {
    /// By now each file has a result: one with none stored has a doubt, and so was due.
    pub(super) fn new(survey: Survey, results: Vec<Option<Result<O, E>>>, ran: usize) -> Self {
        let results = results.into_iter().map(|result| result.expect("each file has a result"));
        FileResults { report: survey.report, list: survey.list, results: results.collect(), ran }
    }

    /// Each file with its result, remembered or new.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&Path, Result<&O, &E>)> {
        let results = self.results.iter().enumerate();
        results.map(|(index, result)| (self.list.path(index), result.as_ref()))
    }

    /// The result of one file, under any spelling. It takes logarithmic time.
    pub fn get(&self, path: impl AsRef<Path>) -> Option<Result<&O, &E>> {
        let key = self.report.namer().key(path.as_ref()).ok()?;
        Some(self.results[self.list.keys.find(&key)?].as_ref())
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

    /// The files that earlier runs were given and this one was not. They are now forgotten, so to
    /// be sure of cleaning up after them, run and clean up in one
    /// [transaction](crate::CacheDir::transaction).
    pub fn removed(&self) -> Paths<'_> {
        self.report.removed()
    }

    /// What had changed. The closure ran on its [`changed`](ChangeReport::changed) files, and
    /// [`cause`](ChangeReport::cause) says why.
    pub fn report(&self) -> &ChangeReport {
        &self.report
    }
}

impl<O: fmt::Debug, E: fmt::Debug> fmt::Debug for FileResults<O, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
