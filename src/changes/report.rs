//! What changed in a set of files.

use std::fmt;
use std::path::Path;

use super::view::{Paths, Set};
use super::{Cause, FileList, PathNormalizer};
use crate::stamp::Snapshot;

/// How many files `Display` names.
const MAX_SHOWN: usize = 10;

/// How a set of files differs from what the last successful run saw.
///
/// | set | files |
/// | --- | --- |
/// | [`checked`](Self::checked) | those given this time |
/// | [`changed`](Self::changed) | checked and modified: **the ones to work on** |
/// | [`removed`](Self::removed) | given last time only: the ones to clean up after |
/// | [`added`](Self::added) | given this time only |
/// | [`modified`](Self::modified) | every difference: edited, added and removed |
/// | [`unmodified`](Self::unmodified) | checked and not modified |
///
/// Paths come back as you spelled them. A removed file keeps its last spelling while that still
/// names the same file from this working directory, and otherwise comes back under the root.
///
/// ```
/// use restamp::ChangeReport;
///
/// let report = ChangeReport::from_added(["bye"]).merge(&ChangeReport::from_removed(["hello"]));
/// assert_eq!(report.modified().len(), 2);
/// assert!(report.changed().contains("bye") && !report.changed().contains("hello"));
/// assert_eq!(report.to_string(), "1 checked: 1 added, 0 edited, 1 removed\n  bye: new\n  hello: gone");
/// ```
#[derive(Clone, Default)]
pub struct ChangeReport {
    pub(super) normalizer: PathNormalizer,
    /// The checked files and the removed ones.
    pub(super) list: FileList,
    pub(super) statuses: Vec<Status>,
    counts: [usize; Set::ALL.len()],
    /// What the checked files were like, in a report that a tracker made.
    pub(crate) snapshot: Option<Snapshot>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Status {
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

    fn or(self, other: Status) -> Status {
        Status {
            checked: self.checked || other.checked,
            added: self.added || other.added,
            removed: self.removed || other.removed,
            cause: self.cause.or(other.cause),
        }
    }
}

impl ChangeReport {
    pub(super) fn new(
        normalizer: PathNormalizer,
        list: FileList,
        statuses: Vec<Status>,
    ) -> ChangeReport {
        let mut counts = [0; Set::ALL.len()];
        for run in statuses.chunk_by(|a, b| a == b) {
            Set::ALL
                .into_iter()
                .filter(|set| set.holds(run[0]))
                .for_each(|set| counts[set as usize] += run.len());
        }
        ChangeReport { normalizer, list, statuses, counts, snapshot: None }
    }

    pub(super) fn uniform(
        normalizer: PathNormalizer,
        list: FileList,
        status: Status,
    ) -> ChangeReport {
        let statuses = vec![status; list.len()];
        ChangeReport::new(normalizer, list, statuses)
    }

    fn made_up(files: impl IntoIterator<Item: AsRef<Path>>, status: Status) -> ChangeReport {
        let normalizer = PathNormalizer::lenient();
        let list = FileList::new(&normalizer, files).unwrap_or_default();
        ChangeReport::uniform(normalizer, list, status)
    }

    /// A report in which these files are checked and unmodified, for your tests.
    pub fn from_unmodified(files: impl IntoIterator<Item: AsRef<Path>>) -> ChangeReport {
        ChangeReport::made_up(files, Status::UNMODIFIED)
    }

    /// A report in which these files were edited, for your tests.
    pub fn from_modified(files: impl IntoIterator<Item: AsRef<Path>>) -> ChangeReport {
        ChangeReport::made_up(files, Status { cause: Some(Cause::Content), ..Status::UNMODIFIED })
    }

    /// A report in which these files were added, for your tests.
    pub fn from_added(files: impl IntoIterator<Item: AsRef<Path>>) -> ChangeReport {
        ChangeReport::made_up(
            files,
            Status { added: true, cause: Some(Cause::New), ..Status::UNMODIFIED },
        )
    }

    /// A report in which these files were removed, for your tests.
    pub fn from_removed(files: impl IntoIterator<Item: AsRef<Path>>) -> ChangeReport {
        ChangeReport::made_up(files, Status::REMOVED)
    }

    fn view(&self, set: Set) -> Paths<'_> {
        Paths { report: self, set, len: self.counts[set as usize] }
    }

    /// The files given this time.
    pub fn checked(&self) -> Paths<'_> {
        self.view(Set::Checked)
    }

    /// Every difference: edited, added **and removed**. To work on files, use [`changed`](Self::changed).
    pub fn modified(&self) -> Paths<'_> {
        self.view(Set::Modified)
    }

    /// The checked files that are not modified.
    pub fn unmodified(&self) -> Paths<'_> {
        self.view(Set::Unmodified)
    }

    /// The files given this time and not last time. Whether they exist plays no part.
    pub fn added(&self) -> Paths<'_> {
        self.view(Set::Added)
    }

    /// The files that are no longer given, but were last time, or to a run that failed since.
    /// Whether they exist plays no part.
    pub fn removed(&self) -> Paths<'_> {
        self.view(Set::Removed)
    }

    /// The files that are both checked and modified: the ones to work on.
    pub fn changed(&self) -> Paths<'_> {
        self.view(Set::Changed)
    }

    /// Whether any file is modified, which includes removed.
    pub fn has_changes(&self) -> bool {
        !self.modified().is_empty()
    }

    /// Why a file is modified, or `None` if it is not. Any spelling of its path will do.
    pub fn cause(&self, path: impl AsRef<Path>) -> Option<Cause> {
        self.status(path.as_ref())?.cause
    }

    pub(super) fn status(&self, path: &Path) -> Option<Status> {
        Some(self.statuses[self.list.paths.find(&self.normalizer.normalize(path).ok()?)?])
    }

    /// A copy in which every checked file is modified. Removed files stay so.
    #[doc(alias = "markAllModified")]
    #[must_use = "this gives a new report"]
    pub fn mark_all_modified(&self) -> ChangeReport {
        self.all_modified(Cause::Forced)
    }

    pub(crate) fn all_modified(&self, cause: Cause) -> ChangeReport {
        let statuses = self
            .statuses
            .iter()
            .map(|status| Status { cause: status.cause.or(Some(cause)), ..*status });
        let report =
            ChangeReport::new(self.normalizer.clone(), self.list.clone(), statuses.collect());
        ChangeReport { snapshot: self.snapshot.clone(), ..report }
    }

    /// The union of two reports, set by set. A file that is modified in either is modified.
    #[doc(alias = "+++")]
    #[must_use = "this gives a new report"]
    pub fn merge(&self, other: &ChangeReport) -> ChangeReport {
        let normalizer = if self.normalizer.has_root() || !other.normalizer.has_root() {
            &self.normalizer
        } else {
            &other.normalizer
        };
        self.renamed(normalizer).union(&other.renamed(normalizer))
    }

    /// Both must have their keys from the same root.
    pub(super) fn union(&self, other: &ChangeReport) -> ChangeReport {
        let status = |report: &ChangeReport, index: Option<usize>| {
            index.map_or(Status::default(), |at| report.statuses[at])
        };
        let pairs = self.list.paths.pair_with(&other.list.paths);
        let statuses =
            pairs.map(|(ours, theirs)| status(self, ours).or(status(other, theirs))).collect();
        ChangeReport::new(self.normalizer.clone(), self.list.union(&other.list), statuses)
    }

    /// The same report, with its keys under another root.
    fn renamed(&self, normalizer: &PathNormalizer) -> ChangeReport {
        if normalizer.base() == self.normalizer.base() {
            return self.clone();
        }
        let rename = |key: &[u8]| {
            normalizer.normalize(&self.normalizer.path_of(key)).unwrap_or_else(|_| key.to_vec())
        };
        let mut entries: Vec<(Vec<u8>, usize)> =
            self.list.paths.iter().map(rename).zip(0..).collect();
        entries.sort();
        let same_files = || entries.chunk_by(|(a, _), (b, _)| a == b);
        let list = FileList {
            paths: same_files().map(|same| &same[0].0).collect(),
            as_given: same_files().map(|same| self.list.as_given.get(same[0].1)).collect(),
        };
        let merged = |same: &[(_, usize)]| {
            same.iter().fold(Status::default(), |all, (_, at)| all.or(self.statuses[*at]))
        };
        ChangeReport::new(normalizer.clone(), list, same_files().map(merged).collect())
    }
}

/// The counts, then the first few modified files with their causes.
impl fmt::Display for ChangeReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} checked: ", self.checked().len())?;
        if !self.has_changes() {
            return f.write_str("no changes");
        }
        let (added, removed) = (self.added().len(), self.removed().len());
        write!(f, "{added} added, {} edited, {removed} removed", self.changed().len() - added)?;
        let causes = self
            .statuses
            .iter()
            .enumerate()
            .filter_map(|(index, status)| Some((index, status.cause?)));
        for (index, cause) in causes.take(MAX_SHOWN) {
            write!(f, "\n  {}: {cause}", self.list.path(index).display())?;
        }
        match self.modified().len().saturating_sub(MAX_SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more"),
        }
    }
}

impl fmt::Debug for ChangeReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChangeReport")
            .field("changed", &self.changed())
            .field("added", &self.added())
            .field("removed", &self.removed())
            .field("unmodified", &self.unmodified())
            .finish()
    }
}
