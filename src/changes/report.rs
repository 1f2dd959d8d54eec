//! What changed in a set of files.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;

use super::view::{FileStatus, Paths, Set};
use super::{Cause, FileList, PathNormalizer};
use crate::stamp::Snapshot;

/// How many files `Display` names.
const MAX_SHOWN: usize = 10;

/// How a set of files differs from what the last successful run saw.
///
/// Work on the [`changed`](Self::changed) files, and clean up after the
/// [`removed`](Self::removed) ones. [`modified`](Self::modified) holds both.
///
/// Paths come back as you gave them. A removed file comes back as you last gave it if that still
/// names the same file from this working directory, and otherwise as a path under the root.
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
    pub(crate) normalizer: PathNormalizer,
    /// The checked files and the removed ones. A file's *position* is its index here.
    pub(crate) list: FileList,
    /// In the order of `list`.
    statuses: Vec<FileStatus>,
    /// The size of each [`Set`].
    counts: [usize; Set::ALL.len()],
    /// What the checked files were like, in a report that a tracker made.
    pub(crate) stamped: Vec<Stamped>,
}

impl ChangeReport {
    pub(super) fn new(
        normalizer: PathNormalizer,
        list: FileList,
        statuses: Vec<FileStatus>,
    ) -> ChangeReport {
        let counts = Set::count(&statuses);
        ChangeReport { normalizer, list, statuses, counts, stamped: Vec::new() }
    }

    pub(super) fn uniform(
        normalizer: PathNormalizer,
        list: FileList,
        status: FileStatus,
    ) -> ChangeReport {
        let statuses = vec![status; list.len()];
        ChangeReport::new(normalizer, list, statuses)
    }

    fn made_up(files: impl IntoIterator<Item: AsRef<Path>>, status: FileStatus) -> ChangeReport {
        let normalizer = PathNormalizer::lenient();
        let list = FileList::new(&normalizer, files).unwrap_or_default();
        ChangeReport::uniform(normalizer, list, status)
    }

    /// A report in which these files are checked and unmodified, for your tests.
    pub fn from_unmodified(files: impl IntoIterator<Item: AsRef<Path>>) -> ChangeReport {
        ChangeReport::made_up(files, FileStatus::UNMODIFIED)
    }

    /// A report in which these files were edited, for your tests.
    pub fn from_modified(files: impl IntoIterator<Item: AsRef<Path>>) -> ChangeReport {
        let status = FileStatus { cause: Some(Cause::Content), ..FileStatus::UNMODIFIED };
        ChangeReport::made_up(files, status)
    }

    /// A report in which these files were added, for your tests.
    pub fn from_added(files: impl IntoIterator<Item: AsRef<Path>>) -> ChangeReport {
        let status = FileStatus { added: true, cause: Some(Cause::New), ..FileStatus::UNMODIFIED };
        ChangeReport::made_up(files, status)
    }

    /// A report in which these files were removed, for your tests.
    pub fn from_removed(files: impl IntoIterator<Item: AsRef<Path>>) -> ChangeReport {
        ChangeReport::made_up(files, FileStatus::REMOVED)
    }

    fn view(&self, set: Set) -> Paths<'_> {
        let ChangeReport { normalizer, list, statuses, counts, .. } = self;
        Paths { normalizer, list, statuses, set, len: counts[set as usize] }
    }

    /// The files given this time.
    pub fn checked(&self) -> Paths<'_> {
        self.view(Set::Checked)
    }

    /// Every difference: edited, added **and removed**. To work on files, use
    /// [`changed`](Self::changed).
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

    /// Why a file is modified, or `None` if it is not. The path may be relative or absolute.
    pub fn cause(&self, path: impl AsRef<Path>) -> Option<Cause> {
        self.statuses[self.list.find(&self.normalizer, path.as_ref())?].cause
    }

    /// A copy in which every checked file is modified. Removed files stay so.
    #[doc(alias = "markAllModified")]
    #[must_use = "this gives a new report"]
    pub fn mark_all_modified(&self) -> ChangeReport {
        let mut report = self.clone();
        report.modify_all(Cause::Forced);
        report
    }

    pub(crate) fn modify_all(&mut self, cause: Cause) {
        self.modify_checked((0..).map(|index| (index, cause)));
    }

    /// Makes files modified that are not yet. Their indices count the checked files, and ascend.
    pub(crate) fn modify_checked(&mut self, causes: impl Iterator<Item = (usize, Cause)>) {
        let mut causes = causes.peekable();
        if causes.peek().is_none() {
            return;
        }
        for (index, status) in self.statuses.iter_mut().filter(|status| status.checked).enumerate()
        {
            if let Some((_, cause)) = causes.next_if(|(chosen, _)| *chosen == index) {
                status.cause.get_or_insert(cause);
            }
        }
        self.counts = Set::count(&self.statuses);
    }

    pub(crate) fn cause_of_normal(&self, path: &[u8]) -> Option<Cause> {
        self.statuses[self.list.paths.find(path)?].cause
    }

    /// The union of two reports, set by set. A file that is modified in either is modified.
    #[doc(alias = "+++")]
    #[must_use = "this gives a new report"]
    pub fn merge(&self, other: &ChangeReport) -> ChangeReport {
        let takes_other_root = other.normalizer.has_root() && !self.normalizer.has_root();
        let normalizer = if takes_other_root { &other.normalizer } else { &self.normalizer };
        let merged = self.renormalized(normalizer).union(&other.renormalized(normalizer));
        ChangeReport { stamped: [&self.stamped[..], &other.stamped].concat(), ..merged }
    }

    /// The union of two reports whose normal paths are relative to the same root.
    pub(super) fn union(&self, other: &ChangeReport) -> ChangeReport {
        let status = |report: &ChangeReport, index: Option<usize>| {
            index.map_or(FileStatus::default(), |at| report.statuses[at])
        };
        let pairs = self.list.paths.pair_with(&other.list.paths);
        let statuses =
            pairs.map(|(ours, theirs)| status(self, ours).or(status(other, theirs))).collect();
        ChangeReport::new(self.normalizer.clone(), self.list.union(&other.list), statuses)
    }

    /// The same report, with its normal paths relative to another root.
    fn renormalized(&self, normalizer: &PathNormalizer) -> ChangeReport {
        if normalizer.base() == self.normalizer.base() {
            return self.clone();
        }
        let renormalize = |path: &[u8]| {
            let normal = normalizer.normalize(&self.normalizer.path_of(path));
            normal.unwrap_or_else(|_| path.to_vec())
        };
        let mut entries: Vec<(Vec<u8>, usize)> =
            self.list.paths.iter().map(renormalize).zip(0..).collect();
        entries.sort();
        let same_files = || entries.chunk_by(|(a, _), (b, _)| a == b);
        let list = FileList {
            paths: same_files().map(|same| &same[0].0).collect(),
            as_given: same_files().map(|same| self.list.as_given.get(same[0].1)).collect(),
        };
        let merged = |same: &[(_, usize)]| {
            same.iter().fold(FileStatus::default(), |all, (_, at)| all.or(self.statuses[*at]))
        };
        ChangeReport::new(normalizer.clone(), list, same_files().map(merged).collect())
    }
}

// The files by position, for the trackers that are built on reports.
impl ChangeReport {
    pub(crate) fn is_checked(&self, position: usize) -> bool {
        self.statuses[position].checked
    }

    pub(crate) fn position_of_checked(&self, path: &[u8]) -> Option<usize> {
        self.list.paths.find(path).filter(|&position| self.is_checked(position))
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

/// The counts, then the first few modified files with their causes.
impl fmt::Display for ChangeReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} checked: ", self.checked().len())?;
        if !self.has_changes() {
            return f.write_str("no changes");
        }
        let added = self.added().len();
        let removed = self.removed().len();
        write!(f, "{added} added, {} edited, {removed} removed", self.changed().len() - added)?;
        for (index, cause) in self.causes().take(MAX_SHOWN) {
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

/// The stamps that a tracker made a report from. A merged report has several.
#[derive(Clone)]
pub struct Stamped {
    pub normalizer: PathNormalizer,
    pub snapshot: Snapshot,
}

impl Stamped {
    /// The listed files that the work may have seen in another state than they were stamped in.
    pub fn touched(&self) -> Vec<usize> {
        let Stamped { normalizer, snapshot } = self;
        let scan =
            || normalizer.scanner(snapshot.style).scan(&snapshot.listed.paths, Some(snapshot));
        match (!normalizer.has_root_switched()).then(scan) {
            Some(Ok(scan)) => scan.touched,
            _ => (0..snapshot.listed.len()).collect(),
        }
    }

    /// As [`Stamped::touched`], among `paths` only. They are normal paths of `normalizer`.
    pub fn touched_among<'p>(
        &self,
        normalizer: &PathNormalizer,
        paths: &BTreeSet<&'p [u8]>,
    ) -> Vec<&'p [u8]> {
        let listed = &self.snapshot.listed.paths;
        let index_of = |path| match normalizer.base() == self.normalizer.base() {
            true => listed.find(path),
            false => listed.find(&self.normalizer.normalize(&normalizer.path_of(path)).ok()?),
        };
        let chosen: BTreeMap<_, _> =
            paths.iter().filter_map(|&path| Some((index_of(path)?, path))).collect();
        let (indices, paths): (Vec<_>, Vec<_>) = chosen.into_iter().unzip();
        let snapshot = self.snapshot.select(&indices);
        let touched = Stamped { normalizer: self.normalizer.clone(), snapshot }.touched();
        touched.into_iter().map(|index| paths[index]).collect()
    }
}
