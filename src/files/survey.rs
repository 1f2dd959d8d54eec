//! Comparing a list of files with what a store remembers of them.

use std::path::Path;

use bytes::Bytes;

use super::report::Status;
use super::spellings::Spellings;
use super::{Cause, ChangeReport, FileList, Namer};
use crate::error::Result;
use crate::progress::OnProgress;
use crate::stamp::{Scanner, Snapshot, Style};
use crate::store::{CacheStore, Miss};

/// A stamped list of files, as a record holds it.
#[derive(Clone)]
pub struct StoredFiles {
    pub snapshot: Snapshot,
    spellings: Spellings,
}

impl StoredFiles {
    pub fn write(list: &FileList, snapshot: &Snapshot, sections: &mut Vec<Bytes>) {
        snapshot.write(sections);
        sections.push(Spellings::of(list).pack());
    }

    /// Takes from the front of `sections` what [`StoredFiles::write`] added.
    pub fn read(sections: &mut &[Bytes]) -> Option<StoredFiles> {
        let snapshot = Snapshot::read(sections)?;
        Some(StoredFiles { snapshot, spellings: Spellings::unpack(sections.split_off_first()?)? })
    }

    /// All the files, with paths that are safe to delete by.
    pub fn recall(&self, namer: &Namer) -> FileList {
        self.recall_some(0..self.snapshot.listed.len(), namer)
    }

    pub fn recall_some(&self, indices: impl Iterator<Item = usize>, namer: &Namer) -> FileList {
        self.spellings.recall(&self.snapshot.listed.keys, indices, namer)
    }
}

/// What a store knows of one list of files.
#[derive(Default)]
pub struct Past {
    pub stored: Option<StoredFiles>,
    /// If there is one, `stored` proves nothing unchanged, and only tells which files are removed.
    pub miss: Option<Miss>,
    /// The files that runs since then had to work on.
    pub in_flight: FileList,
}

pub struct Survey {
    pub list: FileList,
    pub snapshot: Snapshot,
    pub report: ChangeReport,
    /// Whether the snapshot differs from the stored one, if only by a stat that is worth storing.
    pub is_new: bool,
}

impl Survey {
    pub fn to_sections(&self) -> Vec<Bytes> {
        let mut sections = Vec::new();
        StoredFiles::write(&self.list, &self.snapshot, &mut sections);
        sections
    }
}

/// Lists and stamps files under a store's root.
pub struct Surveyor<'a> {
    pub namer: Namer,
    on_progress: Option<&'a OnProgress>,
}

impl<'a> Surveyor<'a> {
    pub fn new(store: &'a CacheStore) -> Result<Surveyor<'a>> {
        Ok(Surveyor { namer: Namer::of(store)?, on_progress: store.on_progress() })
    }

    pub fn list(&self, files: impl IntoIterator<Item: AsRef<Path>>) -> Result<FileList> {
        FileList::new(&self.namer, files)
    }

    /// As [`Surveyor::list`], and cheaper if the files are those of `past`.
    pub fn list_again(
        &self,
        files: impl IntoIterator<Item: AsRef<Path>>,
        past: &Past,
    ) -> Result<FileList> {
        match &past.stored {
            Some(stored) => FileList::expecting(&stored.snapshot.listed.keys, &self.namer, files),
            None => self.list(files),
        }
    }

    pub fn scanner(&self, style: Style) -> Scanner<'_> {
        Scanner { on_progress: self.on_progress, ..Scanner::new(self.namer.base(), style) }
    }

    /// `past` must have a miss if its style is not `style`.
    pub fn survey(&self, list: FileList, style: Style, past: &Past) -> Result<Survey> {
        let usable = past.stored.as_ref().filter(|_| past.miss.is_none());
        let scan = self.scanner(style).scan(&list.keys, usable.map(|stored| &stored.snapshot))?;

        let mut statuses = vec![Status::UNMODIFIED; list.len()];
        let why_added = match (usable, past.miss) {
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
        for (index, key) in past.in_flight.keys.iter().enumerate() {
            match list.keys.find(key) {
                Some(listed) => _ = statuses[listed].cause.get_or_insert(Cause::Unfinished),
                None => abandoned.push(index),
            }
        }
        let unlisted = past.stored.as_ref().map(|stored| match usable {
            Some(_) => stored.recall_some(scan.removed.iter().copied(), &self.namer),
            None => {
                let pairs = stored.snapshot.listed.keys.pair_with(&list.keys);
                stored.recall_some(
                    pairs.filter_map(|(old, new)| old.filter(|_| new.is_none())),
                    &self.namer,
                )
            }
        });
        let removed =
            past.in_flight.select(abandoned.into_iter()).union(&unlisted.unwrap_or_default());

        let mut report = ChangeReport::new(self.namer.clone(), list.clone(), statuses);
        if !removed.keys.is_empty() {
            report =
                report.union(&ChangeReport::uniform(self.namer.clone(), removed, Status::REMOVED));
        }
        report.snapshot = Some(scan.snapshot.clone());
        Ok(Survey { list, snapshot: scan.snapshot, report, is_new: scan.is_new })
    }
}
