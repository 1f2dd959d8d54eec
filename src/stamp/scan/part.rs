//! The scan of one table: either the listed files, or the files below one listed directory.

use std::ops::Range;

use super::stat::{FollowSymlinks, OnUnreadable, Scanner, stat_file};
use crate::error::{Error, Result};
use crate::platform::{Cursor, FileKind, Stat};
use crate::stamp::{ByteList, Cause, Clock, Epoch, Snapshot, Stamp, Style, Table};

#[derive(Default)]
pub struct Part<'a> {
    pub paths: ByteList,
    old: Option<&'a Table>,
    /// Each path's index in `old`. It is `None` when both have the same paths.
    old_indices: Option<Vec<Option<usize>>>,
    /// The indices in `old` of the paths that are gone.
    removed: Vec<usize>,
    /// Whether the paths come from listing a directory. If one of them has vanished since the
    /// listing, it is not counted as added.
    pub is_found: bool,
    /// Whether a directory's stat is kept, to spare listing it next time.
    pub keeps_directory_stats: bool,
    /// The present epoch. A file whose old stamp does not hold in it is hashed again.
    epoch: Epoch,
    /// The files whose stat does not match their old stamp, by ascending index.
    pub fresh: Vec<Fresh>,
}

pub struct Fresh {
    pub index: usize,
    pub stamp: Stamp,
    pub needs_hash: bool,
}

/// New stamps, and how they differ from the old. Indices are those of listed files, ascending.
#[derive(Default)]
pub struct Scan {
    pub snapshot: Snapshot,
    /// Whether the snapshot differs from the old one, if only by a stat that is worth storing.
    pub is_new: bool,
    pub added: Vec<usize>,
    /// Indices in the old snapshot.
    pub removed: Vec<usize>,
    /// The changes to files that both snapshots list.
    pub changes: Vec<(usize, Cause)>,
    /// The files that changed, and those whose stat changed although the style does not count that.
    pub touched: Vec<usize>,
}

impl<'a> Part<'a> {
    pub fn new(paths: ByteList, old: Option<&'a Table>, epoch: Epoch) -> Part<'a> {
        let mut old_indices = None;
        let mut removed = Vec::new();
        if let Some(old) = old.filter(|old| old.paths != paths) {
            let indices = old_indices.insert(Vec::with_capacity(paths.len()));
            for (new, old) in paths.pair_with(&old.paths) {
                if new.is_some() { indices.push(old) } else { removed.extend(old) }
            }
        }
        Part { paths, old, old_indices, removed, epoch, ..Part::default() }
    }

    /// Whether the part has the old paths, and every stat matches. Ask only after [`Part::stat`].
    pub fn is_as_before(&self) -> bool {
        self.old.is_some() && self.old_indices.is_none() && self.fresh.is_empty()
    }

    #[inline]
    pub fn old_index(&self, index: usize) -> Option<usize> {
        self.old.and(self.old_indices.as_ref().map_or(Some(index), |indices| indices[index]))
    }

    #[inline]
    fn old_stamp(&self, index: usize) -> Option<Stamp> {
        Some(self.old?.stamp(self.old_index(index)?))
    }

    /// Stats the paths in `range`, and returns the files whose stat does not match their old stamp.
    /// A run with no change spends most of its time in this loop.
    pub fn stat(
        &self,
        range: Range<usize>,
        cursor: &mut Cursor,
        scanner: &Scanner,
        clock: Clock,
    ) -> Result<Vec<Fresh>> {
        let Scanner { style, has_history, on_unreadable, .. } = *scanner;
        let follow_symlinks = match scanner.follow_symlinks {
            FollowSymlinks::All if self.is_found => FollowSymlinks::ToFiles,
            others => others,
        };
        let mut fresh = Vec::new();
        let end = range.end;
        for index in range {
            let path = self.paths.get(index);
            let next = if index + 1 < end { self.paths.get(index + 1) } else { b"" };
            let mut stamp = match stat_file(cursor, path, next, style, follow_symlinks) {
                Ok(stamp) => stamp,
                Err(_) if on_unreadable == OnUnreadable::CountAsChanged => {
                    fresh.push(Fresh { index, stamp: Stamp::unreadable(), needs_hash: false });
                    continue;
                }
                Err(error) => return Err(Error::io("stat", &cursor.path_of(path), error)),
            };
            let keeps_stat = self.keeps_directory_stats && stamp.stat.has_ctime();
            if stamp.stat.kind == FileKind::Dir && !keeps_stat {
                stamp.stat = Stat::of_kind(FileKind::Dir);
            }
            let old = self.old_stamp(index);
            if old.is_some_and(|old| old.vouches_for(&stamp, self.epoch)) {
                continue;
            }
            stamp.young = has_history && clock.is_young(&stamp.stat);
            let needs_hash = stamp.stat.kind == FileKind::File
                && match style {
                    Style::Exists => false,
                    Style::LastModified => {
                        let is_tie =
                            |old: Stamp| old.hash.is_some() && old.stat.mtime == stamp.stat.mtime;
                        has_history && (time_cannot_tell(&stamp, clock) || old.is_some_and(is_tie))
                    }
                    _ => true,
                };
            if needs_hash {
                let earlier = old.filter(|old| old.stat == stamp.stat).map(|old| old.epoch);
                stamp.epoch = self.epoch.for_file(&stamp.stat, earlier);
            }
            fresh.push(Fresh { index, stamp, needs_hash });
        }
        Ok(fresh)
    }

    /// Compares the fresh stamps with the old ones, once they have their hashes.
    pub fn finish(mut self, style: Style, clock: Clock) -> Scan {
        let mut added = Vec::new();
        let mut changes = Vec::new();
        let mut touched = Vec::new();
        let mut fresh = std::mem::take(&mut self.fresh);
        fresh.retain_mut(|Fresh { index, stamp, .. }| {
            let old = self.old_stamp(*index);
            if let Some(old) = &old {
                changes.extend(old.change_to(stamp, style).map(|change| (*index, change)));
                touched.extend(old.is_touched_in(stamp).then_some(*index));
            } else if stamp.exists() || !self.is_found {
                added.push(*index);
            }
            let is_file = stamp.stat.kind == FileKind::File;
            if style == Style::LastModified && is_file && !time_cannot_tell(stamp, clock) {
                stamp.hash = None;
            }
            old != Some(*stamp)
        });
        let with_same_paths = self.old.filter(|_| self.old_indices.is_none());
        let is_new = !fresh.is_empty() || with_same_paths.is_none();
        let mut fresh = fresh.into_iter().map(|fresh| (fresh.index, fresh.stamp)).peekable();
        let table = match with_same_paths {
            Some(old) => old.patched(fresh),
            None => {
                let stamps = (0..self.paths.len()).map(|index| {
                    let fresh = fresh.next_if(|(at, _)| *at == index).map(|(_, stamp)| stamp);
                    fresh.or_else(|| self.old_stamp(index)).unwrap_or_default()
                });
                Table::new(self.paths.clone(), stamps)
            }
        };
        if let Some(old) = self.old.filter(|_| self.is_found) {
            self.removed.retain(|&index| old.stamp(index).exists());
        }
        let snapshot = Snapshot { style, ..table.into() };
        Scan { snapshot, is_new, added, removed: self.removed, changes, touched }
    }
}

/// Whether the next edit might leave the mtime as it is, so that `LastModified` must keep a hash.
fn time_cannot_tell(stamp: &Stamp, clock: Clock) -> bool {
    stamp.young || clock.mtime_may_recur(&stamp.stat)
}
