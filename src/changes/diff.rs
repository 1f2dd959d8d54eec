//! Comparing a list of files with what a store remembers of them.

use std::path::Path;

use bytes::Bytes;

use super::given_paths::GivenPaths;
use super::report::Status;
use super::{Cause, ChangeReport, FileList, PathNormalizer};
use crate::error::Result;
use crate::parallel::OnProgress;
use crate::stamp::{Scanner, Snapshot, Style};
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

    /// Takes from the front of `sections` what [`StoredFiles::write`] added.
    pub fn read(sections: &mut &[Bytes]) -> Option<StoredFiles> {
        let snapshot = Snapshot::read(sections)?;
        Some(StoredFiles {
            snapshot,
            given_paths: GivenPaths::unpack(sections.split_off_first()?)?,
        })
    }

    /// All the files, with paths that are safe to delete by.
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
    /// If there is one, `stored` proves nothing unchanged, and only tells which files are removed.
    pub miss: Option<Miss>,
    /// The files that runs since then had to work on.
    pub in_flight: FileList,
}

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
}

impl<'a> Differ<'a> {
    pub fn new(store: &'a CacheStore) -> Result<Differ<'a>> {
        Ok(Differ { normalizer: PathNormalizer::of(store)?, on_progress: store.on_progress() })
    }

    pub fn list(&self, files: impl IntoIterator<Item: AsRef<Path>>) -> Result<FileList> {
        FileList::new(&self.normalizer, files)
    }

    /// As [`Differ::list`], and cheaper if the files are those of `past`.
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
        Scanner { on_progress: self.on_progress, ..Scanner::new(self.normalizer.base(), style) }
    }

    /// `past` must have a miss if its style is not `style`.
    pub fn diff(&self, list: FileList, style: Style, previous: &Previous) -> Result<Diff> {
        let usable = previous.stored.as_ref().filter(|_| previous.miss.is_none());
        let scan = self.scanner(style).scan(&list.paths, usable.map(|stored| &stored.snapshot))?;

        let mut statuses = vec![Status::UNMODIFIED; list.len()];
        let why_added = match (usable, previous.miss) {
            (Some(_), _) => Cause::New,
            (None, miss) => miss.map_or(Cause::NoEarlierRun, Cause::UnusableRecord),
        };
        for &index in &scan.added {
            statuses[index] = Status { added: true, cause: Some(why_added), ..Status::UNMODIFIED };
        }
        for &(index, change) in &scan.changes {
            statuses[index].cause = Some(Cause::of(change));
        }
        let mut abandoned = Vec::new();
        for (index, key) in previous.in_flight.paths.iter().enumerate() {
            match list.paths.find(key) {
                Some(listed) => _ = statuses[listed].cause.get_or_insert(Cause::Unfinished),
                None => abandoned.push(index),
            }
        }
        let unlisted = previous.stored.as_ref().map(|stored| match usable {
            Some(_) => stored.load_some(scan.removed.iter().copied(), &self.normalizer),
            None => {
                let pairs = stored.snapshot.listed.paths.pair_with(&list.paths);
                stored.load_some(
                    pairs.filter_map(|(old, new)| old.filter(|_| new.is_none())),
                    &self.normalizer,
                )
            }
        });
        let removed =
            previous.in_flight.select(abandoned.into_iter()).union(&unlisted.unwrap_or_default());

        let mut report = ChangeReport::new(self.normalizer.clone(), list.clone(), statuses);
        if !removed.paths.is_empty() {
            report = report.union(&ChangeReport::uniform(
                self.normalizer.clone(),
                removed,
                Status::REMOVED,
            ));
        }
        report.snapshot = Some(scan.snapshot.clone());
        Ok(Diff { list, snapshot: scan.snapshot, report, is_new: scan.is_new })
    }
}
