//! The latest stamp of each file that some work used, so that its content is hashed only once.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Mutex;

use bytes::Bytes;

use super::work_start::WorkStart;
use crate::parallel::threads::lock;
use crate::stamp::{
    ByteList, Epoch, FollowSymlinks, OnUnreadable, Row, Scanner, Snapshot, Stamp, Style,
};

pub struct Stamps {
    follow_symlinks: FollowSymlinks,
    epoch: Epoch,
    stored: Snapshot,
    /// The stamps of this run that differ from the stored ones.
    fresh: Mutex<HashMap<Bytes, Fresh>>,
}

struct Fresh {
    row: Row,
    /// Whether the file was last written before the work began, and hashed after that. Any later
    /// write then changes its stat, so it need not be hashed again in this run, young as it may be.
    predates_work: bool,
}

impl Stamps {
    pub fn new(stored: Snapshot, follow_symlinks: FollowSymlinks, epoch: Epoch) -> Stamps {
        Stamps { follow_symlinks, epoch, stored, fresh: Mutex::default() }
    }

    /// Whether this run has a stamp that is worth storing.
    pub fn has_fresh(&self) -> bool {
        !lock(&self.fresh).is_empty()
    }

    pub fn stored_paths(&self) -> ByteList {
        self.stored.listed.paths.clone()
    }

    pub fn was_stored(&self, path: &[u8]) -> bool {
        self.stored.listed.paths.find(path).is_some()
    }

    /// The stamp that a scan in this run may start from.
    pub fn latest(&self, path: &[u8]) -> Option<Row> {
        match lock(&self.fresh).get(path) {
            Some(Fresh { row, predates_work }) => {
                let stamp = Stamp { young: row.stamp.young && !predates_work, ..row.stamp };
                Some(Row { stamp, below: row.below.clone() })
            }
            None => self.stored_row(path),
        }
    }

    pub fn stored_row(&self, path: &[u8]) -> Option<Row> {
        self.stored.listed.paths.find(path).map(|index| self.stored.row(index))
    }

    /// Keeps `row` as the latest stamp of `path`. Pass `start` only if the stamp was taken after
    /// the work began.
    pub fn insert(&self, path: Bytes, row: Row, start: Option<&WorkStart>) {
        let stamp = &row.stamp;
        let is_steady = stamp.hash.is_some() && stamp.stat.size > 0;
        let predates_work = is_steady && start.is_some_and(|start| start.follows(&stamp.stat));
        lock(&self.fresh).insert(path, Fresh { row, predates_work });
    }

    /// Stamps `paths`, which are sorted and distinct. A file that cannot be read gets no hash.
    pub fn scan(&self, base: &Path, paths: &ByteList, start: Option<&WorkStart>) -> Snapshot {
        if paths.is_empty() {
            return Snapshot::empty(Style::Hash);
        }
        let old = if *paths == self.stored.listed.paths && !self.has_fresh() {
            self.stored.clone()
        } else {
            gather(paths, |path| self.latest(path))
        };
        let scanner = Scanner {
            follow_symlinks: self.follow_symlinks,
            epoch: Some(self.epoch),
            on_unreadable: OnUnreadable::CountAsChanged,
            ..Scanner::new(base, Style::Hash)
        };
        let Ok(scan) = scanner.scan(paths, Some(&old)) else {
            let rows = paths.iter().map(|_| Row { stamp: Stamp::unreadable(), below: None });
            return Snapshot::from_rows(Style::Hash, paths.clone(), rows);
        };
        for pair in paths.pair_with(&old.listed.paths).filter(|_| scan.is_new) {
            let (Some(index), old_index) = pair else { continue };
            let row = scan.snapshot.row(index);
            if old_index.is_none_or(|old_index| old.row(old_index) != row) {
                self.insert(paths.share(index), row, start);
            }
        }
        scan.snapshot
    }

    /// The stamps to store for `paths`, which are sorted and distinct.
    pub fn to_snapshot(&self, paths: &ByteList) -> Snapshot {
        let fresh = lock(&self.fresh);
        let row_of = |path: &[u8]| fresh.get(path).map(|fresh| fresh.row.clone());
        gather(paths, |path| row_of(path).or_else(|| self.stored_row(path)))
    }
}

/// A snapshot of those of `paths` that have a row.
fn gather(paths: &ByteList, row_of: impl Fn(&[u8]) -> Option<Row>) -> Snapshot {
    let rows: Vec<_> = paths.iter().filter_map(|path| Some((path, row_of(path)?))).collect();
    let known = rows.iter().map(|(path, _)| path).collect();
    Snapshot::from_rows(Style::Hash, known, rows.into_iter().map(|(_, row)| row))
}
