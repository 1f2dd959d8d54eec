//! The latest stamp of each file that some work uses, so that its content is hashed only once.
//!
//! A table starts from the stamps that its owner has stored, and keeps the newer ones until the
//! owner takes them. Each call stats its files afresh, unless the table *shares stats*.
//!
//! That is a short cut for the tasks of one run. A stamp is then *current* from its stat until any
//! task finishes its work or a restore. A new *generation* begins at that point, and each file is
//! statted again when it is next asked for. Dropping only the stamps of that task's outputs would
//! not do. Work may write where it has declared nothing, as a formatter does, and an output may
//! have another name through a link.

use std::collections::HashMap;
use std::convert::Infallible;
use std::ops::Range;
use std::path::Path;
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use bytes::Bytes;

use super::scan::stat_file;
use super::{ByteList, Clock, Epoch, FileTime, FollowSymlinks, OnUnreadable, Row, Scan, Scanner};
use super::{Snapshot, Stamp, Style, Table};
use crate::error::Result;
use crate::parallel::OnProgress;
use crate::parallel::threads::{self, read_lock, write_lock};
use crate::platform::{Buffer, Cursor, FileKind, OpenDir, Stat};

const FILES_PER_JOB: usize = 256;

/// The stamps that an earlier run stored. They only spare hashing.
pub trait StoredStamps: Send + Sync {
    /// The stamp of `path`, with its index if the stamps are numbered.
    fn stamp(&self, path: &[u8]) -> Option<(Stamp, Option<usize>)>;

    /// The stamps of what was below the directory `path`.
    fn below(&self, path: &[u8]) -> Option<Table>;

    /// All the stamps, if they are one snapshot.
    fn as_snapshot(&self) -> Option<&Snapshot> {
        None
    }
}

impl StoredStamps for Snapshot {
    fn stamp(&self, path: &[u8]) -> Option<(Stamp, Option<usize>)> {
        Some((self.listed.stamp(self.listed.paths.find(path)?), None))
    }

    fn as_snapshot(&self) -> Option<&Snapshot> {
        Some(self)
    }

    fn below(&self, path: &[u8]) -> Option<Table> {
        self.below(self.listed.paths.find(path)?).cloned()
    }
}

pub struct StampTable {
    root: Box<Path>,
    opened_root: Option<OpenDir>,
    epoch: Epoch,
    follow_symlinks: FollowSymlinks,
    pub on_progress: Option<OnProgress>,
    stored: Box<dyn StoredStamps>,
    /// This is zero for as long as the table does not share stats.
    generation: AtomicU32,
    /// For each numbered stored stamp, the last generation in which a stat confirmed it.
    confirmed: Vec<AtomicU32>,
    /// The new stamps, and the confirmed ones that have no number.
    others: RwLock<HashMap<Bytes, Latest>>,
    has_others: AtomicBool,
    /// What is below each directory that has a new stamp.
    directories: RwLock<HashMap<Bytes, Table>>,
}

#[derive(Clone, Copy)]
struct Latest {
    stamp: Stamp,
    /// The generation that was read before the stat, or zero if that stat is not to be shared.
    generation: u32,
    /// Whether the owner should store this stamp.
    is_new: bool,
    /// Whether the stamp was young, and was aged by the start of some work. Another program may
    /// have been in the middle of a write then, so the stamp is still stored as young.
    is_aged: bool,
    /// Its index among the stored stamps, if it is one of those.
    index: Option<usize>,
}

impl Latest {
    fn to_store(self) -> Stamp {
        Stamp { young: self.stamp.young || self.is_aged, ..self.stamp }
    }
}

impl StampTable {
    pub fn new(
        root: &Path,
        epoch: Epoch,
        follow_symlinks: FollowSymlinks,
        stored: impl StoredStamps + 'static,
    ) -> StampTable {
        StampTable {
            root: root.into(),
            opened_root: None,
            epoch,
            follow_symlinks,
            on_progress: None,
            stored: Box::new(stored),
            generation: AtomicU32::new(0),
            confirmed: Vec::new(),
            others: RwLock::default(),
            has_others: AtomicBool::new(false),
            directories: RwLock::default(),
        }
    }

    /// Makes a stat serve until [`StampTable::invalidate`]. For many tasks, pass the count of the
    /// numbered stored stamps. A lone task has nobody to share their stats with.
    pub fn share_stats(&mut self, stored_count: Option<usize>) {
        self.generation = AtomicU32::new(1);
        self.confirmed = (0..stored_count.unwrap_or(0)).map(|_| AtomicU32::new(0)).collect();
        self.opened_root = stored_count.map(|_| OpenDir::new(&self.root));
    }

    /// Call it after anything that may have written to the project.
    pub fn invalidate(&self) {
        self.generation.fetch_add((self.generation() != 0).into(), SeqCst);
    }

    pub fn generation(&self) -> u32 {
        self.generation.load(SeqCst)
    }

    /// A scanner that stamps as this table does.
    pub fn scanner(&self) -> Scanner<'_> {
        Scanner {
            opened_base: self.opened_root.as_ref(),
            follow_symlinks: self.follow_symlinks,
            epoch: Some(self.epoch),
            on_progress: self.on_progress.as_ref(),
            ..Scanner::new(&self.root, Style::Hash)
        }
    }

    /// Stamps `paths`, which are sorted and distinct, and all that is below them. A file that
    /// cannot be read gets no hash. `work_start` is when the work began, if it has.
    pub fn scan(&self, paths: &ByteList, work_start: Option<FileTime>) -> Snapshot {
        let scanner = Scanner { on_unreadable: OnUnreadable::CountAsChanged, ..self.scanner() };
        // When tracked work checks the very files that it stored, a merge spares searching for each.
        let is_same = |old: &&Snapshot| old.listed.paths == *paths && !self.has_others.load(SeqCst);
        let scanned = match self.stored.as_snapshot().filter(is_same) {
            Some(old) => scanner.scan(paths, Some(old)).map(|Scan { snapshot, is_new, .. }| {
                let rows = 0..if is_new { paths.len() } else { 0 };
                for index in rows.filter(|&at| snapshot.row(at) != old.row(at)) {
                    self.replace(paths.get(index), snapshot.row(index), 0, work_start);
                }
                snapshot
            }),
            None => self.stamp_all(paths, scanner, work_start),
        };
        let unreadable = |_| Table::new(paths.clone(), paths.iter().map(|_| Stamp::unreadable()));
        scanned.unwrap_or_else(|error| unreadable(error).into())
    }

    /// As [`StampTable::scan`], but a directory has only its kind, and a failed read is an error.
    pub fn files(&self, paths: &ByteList) -> Result<Table> {
        let scanner = Scanner { leaves_out: Some(&|_, _| true), ..self.scanner() };
        Ok(self.stamp_all(paths, scanner, None)?.listed)
    }

    /// Stats `paths` and reads none. Gives `describe` each stamp, or `None` if the stat failed.
    pub fn stat_all<T: Send>(
        &self,
        paths: &[&[u8]],
        describe: impl Fn(Option<Stamp>) -> T + Sync,
    ) -> Vec<T> {
        let generation = self.generation();
        let job = |cursor: &mut Cursor, range: Range<usize>| {
            Vec::from_iter(range.map(|index| {
                let (path, next) = (paths[index], paths.get(index + 4).copied().unwrap_or(b""));
                let known = (generation != 0).then(|| self.known(path)).flatten();
                let known = known.filter(|it| self.confirm(cursor, path, next, *it, generation));
                describe(known.map(|it| it.stamp).or_else(|| self.stat(cursor, path, next)))
            }))
        };
        self.in_jobs(paths.len(), job, |all, more| all.extend(more))
    }

    /// Whether a stat shows that the file at `path` is as `recorded`. If that is also the table's
    /// stamp, as for an output that some task reads, the one stat serves both.
    pub fn is_as_recorded(&self, path: &[u8], recorded: &Stamp) -> bool {
        let generation = self.generation();
        let cursor = &mut self.cursor();
        match self.known(path).filter(|known| known.stamp == *recorded) {
            Some(known) => self.confirm(cursor, path, b"", known, generation),
            None => self.has_stat_of(cursor, path, b"", recorded),
        }
    }

    /// As [`StampTable::is_as_recorded`], for a table that shares no stats.
    pub fn has_stat(&self, path: &[u8], recorded: &Stamp) -> bool {
        self.has_stat_of(&mut self.cursor(), path, b"", recorded)
    }

    /// The hash of `bytes`, which work has read from `path` while the file kept this `stat`.
    /// `clock` was read before that stat.
    pub fn hash_of_read(
        &self,
        (path, stat, bytes): (&[u8], Stat, &[u8]),
        clock: Clock,
        work_start: FileTime,
    ) -> [u8; 32] {
        self.known(path).and_then(|known| self.vouched_hash(&known.stamp, stat)).unwrap_or_else(
            || {
                let hash = blake3::hash(bytes).into();
                let (young, epoch) = (clock.is_young(&stat), self.epoch.for_file(&stat, None));
                let stamp = Stamp { hash: Some(hash), young, epoch, ..Stamp::of_stat(stat) };
                self.replace(path, Row { stamp, below: None }, 0, Some(work_start));
                hash
            },
        )
    }

    /// The hash in `stamp`, if it holds for an open file that has `stat`. It does not matter which
    /// symlinks led to that file.
    pub fn vouched_hash(&self, stamp: &Stamp, stat: Stat) -> Option<[u8; 32]> {
        stamp.hash.filter(|_| stamp.vouches_for(&Stamp { stat, ..*stamp }, self.epoch))
    }

    /// The stamp that the owner had stored for `path`.
    pub fn stored(&self, path: &[u8]) -> Option<Stamp> {
        self.stored.stamp(path).map(|(stamp, _)| stamp)
    }

    /// Whether the table has a stamp that is worth storing.
    pub fn has_new(&self) -> bool {
        read_lock(&self.others).values().any(|known| known.is_new)
    }

    /// Removes the stamps that are worth storing. The owner gives them back as stored ones.
    pub fn take_new(&self) -> Vec<(Bytes, Row)> {
        let others = &mut *write_lock(&self.others);
        let mut directories = std::mem::take(&mut *write_lock(&self.directories));
        let new = others.extract_if(|_, known| known.is_new).map(|(path, known)| {
            let below =
                directories.remove(&path).filter(|_| known.stamp.stat.kind == FileKind::Dir);
            (path, Row { stamp: known.to_store(), below })
        });
        new.collect()
    }

    /// The latest stamps of `paths`, which are sorted and distinct, for storing.
    pub fn to_snapshot(&self, paths: &ByteList) -> Snapshot {
        Snapshot::gather(paths.iter(), |path| Some(self.row(path, self.known(path)?.to_store())))
    }

    /// Hashes young `outputs` again, and gives them with stamps that are no longer young, unless
    /// one has changed. This spares the run after a build from hashing every output.
    ///
    /// `time` was read after the work that wrote them returned, so no write is still under way, and
    /// the aged stamps may be stored.
    pub fn age(&self, scanner: Scanner, outputs: &Snapshot, time: FileTime) -> Option<Snapshot> {
        let scanner = Scanner { on_progress: None, ..scanner };
        let scan = scanner.scan(&outputs.listed.paths, Some(outputs)).ok()?;
        let age = |(path, stamp): (&[u8], Stamp)| {
            let stamp = if stamp.stat.has_ctime() { stamp.aged(time) } else { stamp };
            // The table has the output too if some task reads it.
            let known = self.known(path).filter(|known| known.stamp.symlink_digest == 0);
            if known.is_some() && stamp.stat.kind == FileKind::File {
                self.replace(path, Row { stamp, below: None }, 0, None);
            }
            stamp
        };
        let age_all = |table: &Table| Table::new(table.paths.clone(), table.iter().map(age));
        scan.touched.is_empty().then(|| scan.snapshot.map_tables(age_all))
    }

    /// Confirms what it can by one stat, and leaves the doubtful paths to `scanner`. A scan of all
    /// would give the same stamps, but it allocates too much for a task with one input.
    fn stamp_all(
        &self,
        paths: &ByteList,
        scanner: Scanner,
        work_start: Option<FileTime>,
    ) -> Result<Snapshot> {
        let generation = self.generation();
        let looks_below = scanner.leaves_out.is_none();
        let job = |cursor: &mut Cursor, range: Range<usize>| {
            let mut stamps = Buffer::with_capacity(range.len() * Stamp::BYTES);
            let mut doubtful = Vec::new();
            for index in range.clone() {
                let path = paths.get(index);
                // A handle on the directory pays only for several files.
                let next = if index + 4 < range.end { paths.get(index + 4) } else { b"" };
                let known = self.known(path);
                let stamp = known.map(|known| known.stamp).unwrap_or_default();
                if (looks_below && stamp.stat.kind == FileKind::Dir)
                    || !known.is_some_and(|it| self.confirm(cursor, path, next, it, generation))
                {
                    doubtful.push(index);
                }
                stamps.extend_from_slice(&stamp.to_bytes());
            }
            (stamps, doubtful)
        };
        let (mut stamps, doubtful) = self.in_jobs(paths.len(), job, |all, more| {
            all.0.extend_from_slice(&more.0);
            all.1.extend(more.1);
        });

        let mut below = Vec::new();
        if !doubtful.is_empty() {
            let wanted: ByteList = doubtful.iter().map(|&index| paths.get(index)).collect();
            let latest = |path: &[u8]| Some(self.row(path, self.known(path)?.stamp));
            let old = Snapshot::gather(wanted.iter(), latest);
            let scanned = scanner.scan(&wanted, Some(&old))?.snapshot;
            for (at, index) in doubtful.into_iter().enumerate() {
                let (path, mut row) = (paths.get(index), scanned.row(at));
                row.below.take_if(|_| !looks_below);
                stamps.as_chunks_mut().0[index] = row.stamp.to_bytes();
                below.extend(row.below.clone().map(|table| (index, table)));
                self.replace(path, row, generation, work_start);
            }
        }
        Ok(Snapshot { below, ..Table::of_bytes(paths.clone(), stamps.freeze()).into() })
    }

    /// Calls `job` on pieces of `0..count`, in parallel if that pays, and joins the results in order.
    fn in_jobs<T: Send>(
        &self,
        count: usize,
        job: impl Fn(&mut Cursor, Range<usize>) -> T + Sync,
        join: impl Fn(&mut T, T),
    ) -> T {
        let mut all = job(&mut self.cursor(), 0..if count <= FILES_PER_JOB { count } else { 0 });
        if count > FILES_PER_JOB {
            // Many shared stamps are current already, so a thread has less to do for each.
            let per_thread = if self.generation() == 0 { FILES_PER_JOB } else { 4 * FILES_PER_JOB };
            let piece = |cursor: &mut Cursor, index: usize| {
                let start = index * FILES_PER_JOB;
                Ok::<_, Infallible>(job(cursor, start..count.min(start + FILES_PER_JOB)))
            };
            let workers = threads::workers_for(count, per_thread);
            let Ok(done) =
                threads::map(count.div_ceil(FILES_PER_JOB), workers, || self.cursor(), piece);
            done.into_iter().for_each(|more| join(&mut all, more));
        }
        all
    }

    fn cursor(&self) -> Cursor<'_> {
        Cursor::with(&self.root, self.opened_root.as_ref())
    }

    /// The latest stamp of `path`.
    #[inline]
    fn known(&self, path: &[u8]) -> Option<Latest> {
        if self.has_others.load(SeqCst)
            && let Some(known) = read_lock(&self.others).get(path)
        {
            return Some(*known);
        }
        let (stamp, index) = self.stored.stamp(path)?;
        let confirmed = index.and_then(|index| self.confirmed.get(index));
        let generation = confirmed.map_or(0, |generation| generation.load(SeqCst));
        Some(Latest { stamp, generation, index, is_new: false, is_aged: false })
    }

    /// `stamp`, with the latest stamps below `path` if it is a directory's.
    fn row(&self, path: &[u8], stamp: Stamp) -> Row {
        let new = || read_lock(&self.directories).get(path).cloned();
        let is_dir = stamp.stat.kind == FileKind::Dir;
        Row { stamp, below: is_dir.then(|| new().or_else(|| self.stored.below(path))).flatten() }
    }

    /// Whether `known` is current, or one stat shows that it holds.
    #[inline(always)]
    fn confirm(
        &self,
        cursor: &mut Cursor,
        path: &[u8],
        next: &[u8],
        known: Latest,
        generation: u32,
    ) -> bool {
        if generation != 0 && known.generation >= generation {
            return true;
        }
        let holds = self.has_stat_of(cursor, path, next, &known.stamp);
        if holds && generation != 0 {
            self.note(path, Latest { generation, ..known });
        }
        holds
    }

    #[inline(always)]
    fn has_stat_of(&self, cursor: &mut Cursor, path: &[u8], next: &[u8], stamp: &Stamp) -> bool {
        // A stamp that would not even vouch for its own stat is not worth a system call.
        stamp.vouches_for(stamp, self.epoch)
            && self
                .stat(cursor, path, next)
                .is_some_and(|seen| stamp.vouches_for(&seen, self.epoch))
    }

    /// As in a scan, a listed directory keeps only its kind.
    #[inline(always)]
    fn stat(&self, cursor: &mut Cursor, path: &[u8], next: &[u8]) -> Option<Stamp> {
        let mut seen = stat_file(cursor, path, next, Style::Hash, self.follow_symlinks).ok()?;
        if seen.stat.kind == FileKind::Dir {
            seen.stat = Stat::of_kind(FileKind::Dir);
        }
        Some(seen)
    }

    #[inline]
    fn note(&self, path: &[u8], known: Latest) {
        if let Some(index) = known.index {
            self.confirmed.get(index).inspect(|it| _ = it.fetch_max(known.generation, SeqCst));
            return;
        }
        let mut others = write_lock(&self.others);
        match others.get_mut(path) {
            Some(other) => *other = Latest { is_new: known.is_new || other.is_new, ..known },
            None => _ = others.insert(Bytes::copy_from_slice(path), known),
        }
        self.has_others.store(true, SeqCst);
    }

    /// Makes `row` the latest of `path`. Pass `work_start` only if the file was read after that.
    fn replace(
        &self,
        path: &[u8],
        Row { stamp, below }: Row,
        generation: u32,
        work_start: Option<FileTime>,
    ) {
        // A file that could not be read must fail each task that names it.
        let is_unread = stamp.stat.kind == FileKind::File && stamp.hash.is_none();
        let generation = if is_unread { 0 } else { generation };
        let below = below.filter(|below| self.row(path, stamp).below.as_ref() != Some(below));
        let is_same = |old: &Latest| old.stamp == stamp && below.is_none();
        // A file of `/proc` has the size zero, and changes without a write.
        let aged = work_start.filter(|_| stamp.stat.size > 0).map_or(stamp, |it| stamp.aged(it));
        let known = match self.known(path).filter(is_same) {
            Some(old) if old.generation >= generation && aged == stamp => return,
            Some(old) if aged == stamp => Latest { generation, ..old },
            same => {
                let is_new = same.is_none();
                Latest { stamp: aged, generation, is_new, is_aged: aged != stamp, index: None }
            }
        };
        if let Some(below) = below {
            write_lock(&self.directories).insert(Bytes::copy_from_slice(path), below);
        }
        self.note(path, known);
    }
}
