//! Comparing a list of files with what a store remembers of them.

use std::path::Path;

use bytes::Bytes;

use super::given_paths::GivenPaths;
use super::report::Stamped;
use super::view::FileStatus;
use super::{Cause, ChangeReport, FileList, PathNormalizer, missing_in};
use crate::error::Result;
use crate::parallel::OnProgress;
use crate::platform;
use crate::stamp::{ByteList, OnUnreadable, Scan, Scanner, Snapshot, Style};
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
        GivenPaths::write(list, sections);
    }

    /// Reads what [`StoredFiles::write`] added, and advances `sections` past it.
    pub fn read(sections: &mut &[Bytes]) -> Option<StoredFiles> {
        let snapshot = Snapshot::read(sections)?;
        Some(StoredFiles { snapshot, given_paths: GivenPaths::read(sections)? })
    }

    /// The chosen files, with paths that are safe to delete by, as [`GivenPaths::load`] explains.
    fn load(&self, indices: impl Iterator<Item = usize>, normalizer: &PathNormalizer) -> FileList {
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
    /// The normal paths of the record's files, even if it is a miss.
    pub fn paths(&self) -> ByteList {
        self.stored.as_ref().map(|stored| stored.snapshot.listed.paths.clone()).unwrap_or_default()
    }

    /// Those files, with paths that are safe to delete by.
    pub fn list(&self, normalizer: &PathNormalizer) -> FileList {
        let all = |stored: &StoredFiles| stored.load(0..stored.snapshot.listed.len(), normalizer);
        self.stored.as_ref().map(all).unwrap_or_default()
    }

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
    pub on_unreadable: OnUnreadable,
}

impl<'a> Differ<'a> {
    pub fn new(store: &'a CacheStore) -> Result<Differ<'a>> {
        Ok(Differ {
            normalizer: PathNormalizer::of(store)?,
            on_progress: store.on_progress(),
            on_unreadable: OnUnreadable::Fail,
        })
    }

    /// Lists `files`, which is cheaper if they are the same as in `previous`.
    pub fn list(
        &self,
        files: impl IntoIterator<Item: AsRef<Path>>,
        previous: &Previous,
    ) -> Result<FileList> {
        FileList::expecting(&previous.paths(), &self.normalizer, files)
    }

    pub fn scanner(&self, style: Style) -> Scanner<'_> {
        let Differ { on_progress, on_unreadable, .. } = *self;
        Scanner { on_progress, on_unreadable, ..self.normalizer.scanner(style) }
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
        let abandoned = previous.in_flight.filter(|path| list.paths.find(path).is_none());
        let Some(stored) = &previous.stored else { return abandoned };
        let unlisted = if previous.miss.is_none() {
            stored.load(scan.removed.iter().copied(), &self.normalizer)
        } else {
            // The scan did not see this snapshot, so it could not tell what left it.
            stored.load(missing_in(&stored.snapshot.listed.paths, &list.paths), &self.normalizer)
        };
        // A file that was recorded as outside the root may be listed now through a symlink to it.
        let is_listed = |path: &[u8]| {
            platform::is_absolute(path)
                && (self.normalizer.normalize(platform::as_path(path)))
                    .is_ok_and(|normal| list.paths.find(&normal).is_some())
        };
        abandoned.union(&unlisted).filter(|path| !is_listed(path))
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
