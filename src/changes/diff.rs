//! Comparing a list of files with what a store remembers of them.

use std::path::Path;

use bytes::Bytes;

use super::given_paths::GivenPaths;
use super::report::Stamped;
use super::view::FileStatus;
use super::{Cause, ChangeReport, FileList, PathNormalizer};
use crate::error::Result;
use crate::parallel::OnProgress;
use crate::platform;
use crate::stamp::{OnUnreadable, Scan, Scanner, Snapshot, Style};
use crate::store::{CacheStore, Miss};

/// A stamped list of files, as a record holds it.
#[derive(Clone)]
pub struct StoredFiles {
    pub snapshot: Snapshot,
    given_paths: GivenPaths,
}

impl StoredFiles {
    pub fn write(list: &FileList, snapshot: &Snapshot, sections: &mut Vec<Bytes>) {
        snapshot.write(sections);
        sections.push(GivenPaths::of(list).pack());
    }

    /// Reads what [`StoredFiles::write`] added, and advances `sections` past it.
    pub fn read(sections: &mut &[Bytes]) -> Option<StoredFiles> {
        let snapshot = Snapshot::read(sections)?;
        Some(StoredFiles {
            snapshot,
            given_paths: GivenPaths::unpack(sections.split_off_first()?)?,
        })
    }

    /// All the files, with paths that are safe to delete by, as [`GivenPaths::load`] explains.
    pub fn load(&self, normalizer: &PathNormalizer) -> FileList {
        self.load_some(0..self.snapshot.listed.len(), normalizer)
    }

    pub fn load_some(
        &self,
        indices: impl Iterator<Item = usize>,
        normalizer: &PathNormalizer,
    ) -> FileList {
        self.given_paths.load(&self.snapshot.listed.paths, indices, normalizer)
    }
}

/// What a store knows of one list of files.
#[derive(Default)]
pub struct Previous {
    pub stored: Option<StoredFiles>,
    /// Why the record cannot be used. With a miss, `stored` cannot prove that a file is unchanged,
    /// and only tells which files were removed.
    pub miss: Option<Miss>,
    /// The files that runs since then had to work on and did not finish.
    pub in_flight: FileList,
}

impl Previous {
    fn usable(&self) -> Option<&StoredFiles> {
        self.stored.as_ref().filter(|_| self.miss.is_none())
    }
}

/// A list of files as they are now, and how they differ from a [`Previous`].
pub struct Diff {
    pub list: FileList,
    pub snapshot: Snapshot,
    pub report: ChangeReport,
    /// Whether the snapshot differs from the stored one, if only by a stat that is worth storing.
    pub is_new: bool,
}

impl Diff {
    pub fn to_sections(&self) -> Vec<Bytes> {
        let mut sections = Vec::new();
        StoredFiles::write(&self.list, &self.snapshot, &mut sections);
        sections
    }
}

/// Lists and stamps files under a store's root.
pub struct Differ<'a> {
    pub normalizer: PathNormalizer,
    on_progress: Option<&'a OnProgress>,
    on_unreadable: OnUnreadable,
}

impl<'a> Differ<'a> {
    pub fn new(store: &'a CacheStore) -> Result<Differ<'a>> {
        Ok(Differ {
            normalizer: PathNormalizer::of(store)?,
            on_progress: store.on_progress(),
            on_unreadable: OnUnreadable::Fail,
        })
    }

    pub fn on_unreadable(self, on_unreadable: OnUnreadable) -> Differ<'a> {
        Differ { on_unreadable, ..self }
    }

    pub fn list(&self, files: impl IntoIterator<Item: AsRef<Path>>) -> Result<FileList> {
        FileList::new(&self.normalizer, files)
    }

    /// As [`Differ::list`], but cheaper if the files are the same as in `previous`.
    pub fn list_again(
        &self,
        files: impl IntoIterator<Item: AsRef<Path>>,
        previous: &Previous,
    ) -> Result<FileList> {
        match &previous.stored {
            Some(stored) => {
                FileList::expecting(&stored.snapshot.listed.paths, &self.normalizer, files)
            }
            None => self.list(files),
        }
    }

    pub fn scanner(&self, style: Style) -> Scanner<'_> {
        Scanner { on_progress: self.on_progress, ..self.quiet_scanner(style) }
    }

    /// A scanner that reports no progress.
    pub fn quiet_scanner(&self, style: Style) -> Scanner<'_> {
        Scanner { on_unreadable: self.on_unreadable, ..self.normalizer.scanner(style) }
    }

    /// Stamps `list` and compares it with `previous`. If that was stamped in another style, it must
    /// have a miss, or its removed files would go unreported.
    pub fn diff(&self, list: FileList, style: Style, previous: &Previous) -> Result<Diff> {
        let old = previous.usable().map(|stored| &stored.snapshot);
        let scan = self.scanner(style).scan(&list.paths, old)?;
        let statuses = statuses_of(&list, &scan, previous);
        let removed = self.removed_files(&list, &scan, previous);

        let mut report = ChangeReport::new(self.normalizer.clone(), list.clone(), statuses);
        if !removed.paths.is_empty() {
            let removed =
                ChangeReport::uniform(self.normalizer.clone(), removed, FileStatus::REMOVED);
            report = report.union(&removed);
        }
        let snapshot = scan.snapshot.clone();
        report.stamped = vec![Stamped { normalizer: self.normalizer.clone(), snapshot }];
        Ok(Diff { list, snapshot: scan.snapshot, report, is_new: scan.is_new })
    }

    /// The files that are not in `list`, but were in the last successful run or in a failed one
    /// since.
    fn removed_files(&self, list: &FileList, scan: &Scan, previous: &Previous) -> FileList {
        let in_flight = &previous.in_flight;
        let is_abandoned = |&index: &usize| list.paths.find(in_flight.paths.get(index)).is_none();
        let abandoned = in_flight.select((0..in_flight.len()).filter(is_abandoned));
        let Some(stored) = &previous.stored else { return abandoned };
        let unlisted = if previous.miss.is_none() {
            stored.load_some(scan.removed.iter().copied(), &self.normalizer)
        } else {
            // The scan did not see this snapshot, so it could not tell what left it.
            let pairs = stored.snapshot.listed.paths.pair_with(&list.paths);
            let indices = pairs.filter_map(|(old, new)| old.filter(|_| new.is_none()));
            stored.load_some(indices, &self.normalizer)
        };
        let removed = abandoned.union(&unlisted);
        // A file that was recorded as outside the root may be listed now through a symlink to it.
        let is_listed = |path| {
            platform::is_absolute(path)
                && (self.normalizer.normalize(platform::as_path(path)))
                    .is_ok_and(|normal| list.paths.find(&normal).is_some())
        };
        removed.select((0..removed.len()).filter(|&index| !is_listed(removed.paths.get(index))))
    }
}

/// The status of each file of `list`.
fn statuses_of(list: &FileList, scan: &Scan, previous: &Previous) -> Vec<FileStatus> {
    let mut statuses = vec![FileStatus::UNMODIFIED; list.len()];
    let why_added = match previous.usable() {
        Some(_) => Cause::New,
        None => previous.miss.map_or(Cause::NoEarlierRun, Cause::UnusableRecord),
    };
    for &index in &scan.added {
        statuses[index] =
            FileStatus { added: true, cause: Some(why_added), ..FileStatus::UNMODIFIED };
    }
    for &(index, change) in &scan.changes {
        statuses[index].cause = Some(change);
    }
    // A failed run may have left its work on these half done, whatever they hold now.
    for index in previous.in_flight.paths.iter().filter_map(|path| list.paths.find(path)) {
        statuses[index].cause.get_or_insert(Cause::Unfinished);
    }
    statuses
}
