//! A report's files by position, for the trackers that are built on reports.

use super::{Cause, ChangeReport, FileList, PathNormalizer};

impl ChangeReport {
    pub(crate) fn normalizer(&self) -> &PathNormalizer {
        &self.normalizer
    }

    /// The checked files and the removed ones. Positions below are in this list.
    pub(crate) fn files(&self) -> &FileList {
        &self.list
    }

    pub(crate) fn is_checked(&self, position: usize) -> bool {
        self.statuses[position].checked
    }

    pub(crate) fn position_of_checked(&self, key: &[u8]) -> Option<usize> {
        self.list.paths.find(key).filter(|&position| self.is_checked(position))
    }

    /// The position and cause of each modified file.
    pub(crate) fn causes(&self) -> impl Iterator<Item = (usize, Cause)> {
        let statuses = self.statuses.iter().enumerate();
        let causes = statuses.filter_map(|(position, status)| Some((position, status.cause?)));
        causes.take(self.modified().len())
    }

    /// For each checked file in turn, whether it is modified.
    pub(crate) fn checked_are_modified(&self) -> impl Iterator<Item = bool> {
        self.statuses.iter().filter(|status| status.checked).map(|status| status.cause.is_some())
    }
}
