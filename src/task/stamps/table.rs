//! The stamps of one run, shared by its tasks.
//!
//! A stamp is *current* from its stat until any task finishes its work or a restore. Then a new
//! *generation* begins, and each file is statted again when it is next asked for. Dropping only the
//! stamps of that task's outputs would not do. Work may write where it has declared nothing, as a
//! formatter does, and an output may have another name through a link.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};

use bytes::Bytes;

use super::input_set::InputSet;
use crate::error::{Error, Result};
use crate::parallel::threads::{self, lock, read_lock, write_lock};
use crate::platform::{self, Cursor, FileKind, OpenDir, Stat};
use crate::stamp::{ByteList, LeavesOut, OnUnreadable, Scanner, Snapshot, Stamp, Style, Table};
use crate::task::define::Project;
use crate::task::storage::{self, Entries, Maps, Topic};

const FILES_PER_JOB: usize = 256;

/// The sets that a run has scanned, by name.
#[derive(Default)]
pub struct InputSets(pub(super) HashMap<Vec<u8>, Arc<InputSet>>);

pub struct StampTable<'a> {
    pub(super) project: &'a Project,
    /// The log as it was when the run began.
    pub maps: Arc<Maps>,
    /// It starts at one.
    generation: AtomicU32,
    /// For each of the log's sorted stamps, the last generation in which a stat confirmed it. A
    /// lone task has nobody to share that with, so for it this is empty.
    confirmed: Vec<AtomicU32>,
    /// The stamps that the log lacks or has only among its later entries.
    others: RwLock<HashMap<Bytes, Known>>,
    has_others: AtomicBool,
    sets: Mutex<HashMap<Vec<u8>, Arc<Mutex<SetSlot>>>>,
    opened_root: Option<OpenDir>,
}

#[derive(Clone, Copy)]
struct Known {
    stamp: Stamp,
    /// The generation that was read before the stat, or zero if there was no stat in this run.
    generation: u32,
    /// Whether the log should get this stamp.
    is_new: bool,
    /// Its index among the log's sorted stamps, if it is one of those.
    index: Option<usize>,
}

#[derive(Default)]
struct SetSlot {
    set: Option<Arc<InputSet>>,
    generation: u32,
    is_new: bool,
}

impl<'a> StampTable<'a> {
    pub fn new(project: &'a Project, is_shared: bool) -> StampTable<'a> {
        let maps = project.cache.states().log.read();
        let count = if is_shared { maps[Topic::Stamps].sorted_count() } else { 0 };
        StampTable {
            project,
            maps,
            generation: AtomicU32::new(1),
            confirmed: (0..count).map(|_| AtomicU32::new(0)).collect(),
            others: RwLock::default(),
            has_others: AtomicBool::new(false),
            sets: Mutex::default(),
            opened_root: is_shared.then(|| OpenDir::new(&project.root)),
        }
    }

    /// Call it after anything that may have written to the project.
    pub fn invalidate(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    pub(super) fn generation(&self) -> u32 {
        self.generation.load(SeqCst)
    }

    pub(super) fn cursor(&self) -> Cursor<'_> {
        Cursor::with(&self.project.root, self.opened_root.as_ref())
    }

    pub fn output_scanner(&self) -> Scanner<'_> {
        Scanner { opened_base: self.opened_root.as_ref(), ..self.project.output_scanner() }
    }

    fn input_scanner(&self) -> Scanner<'_> {
        Scanner { opened_base: self.opened_root.as_ref(), ..self.project.input_scanner() }
    }

    /// The current stamps of `paths`, which are sorted and distinct. Symlinks are followed, and a
    /// directory has only its kind.
    pub fn files(&self, paths: &ByteList, on_unreadable: OnUnreadable) -> Result<Table> {
        let generation = self.generation();
        let confirm_job = |cursor: &mut Cursor, job: usize| {
            let start = job * FILES_PER_JOB;
            self.confirm_all(
                cursor,
                paths,
                start..paths.len().min(start + FILES_PER_JOB),
                generation,
            )
        };
        let table = if paths.len() <= FILES_PER_JOB {
            confirm_job(&mut self.cursor(), 0)
        } else {
            let jobs = paths.len().div_ceil(FILES_PER_JOB);
            let workers = threads::workers_for(paths.len(), 4 * FILES_PER_JOB);
            let confirm = |cursor: &mut _, job| Ok::<_, Error>(confirm_job(cursor, job));
            let done = threads::map(jobs, workers, || self.cursor(), confirm)?;
            let mut all = Confirmed::with_capacity(paths.len());
            for job in done {
                all.stamps.extend_from_slice(&job.stamps);
                all.doubtful.extend(job.doubtful);
            }
            all
        };
        let Confirmed { mut stamps, doubtful } = table;
        if !doubtful.is_empty() {
            let scanned = self.scan_doubtful(paths, &doubtful, on_unreadable, generation)?;
            for ((index, _), (_, stamp)) in doubtful.iter().zip(scanned.iter()) {
                stamps.as_chunks_mut().0[*index] = stamp.to_bytes();
            }
        }
        Ok(Table::of_bytes(paths.clone(), stamps.freeze()))
    }

    /// Whether the output at `path` is still the plain file that `recorded` describes. If some task
    /// reads that file, the one stat serves both.
    pub fn is_as_recorded(&self, path: &[u8], recorded: &Stamp) -> bool {
        let generation = self.generation();
        let known = self.known(path).filter(|known| known.stamp == *recorded);
        let cursor = &mut self.cursor();
        match known {
            Some(known) => self.confirm(cursor, path, b"", known, generation),
            None => self.has_stat_of(cursor, path, b"", recorded),
        }
    }

    /// The current stamp of `path`, if the table has it or one stat can confirm it.
    pub(super) fn confirmed_stamp(&self, cursor: &mut Cursor, path: &[u8]) -> Option<Stamp> {
        let generation = self.generation();
        let known = self.known(path)?;
        self.confirm(cursor, path, b"", known, generation).then_some(known.stamp)
    }

    fn confirm_all(
        &self,
        cursor: &mut Cursor,
        paths: &ByteList,
        range: Range<usize>,
        generation: u32,
    ) -> Confirmed {
        let mut confirmed = Confirmed::with_capacity(range.len());
        for index in range.clone() {
            let path = paths.get(index);
            // A handle on the directory pays only for several files.
            let next = if index + 4 < range.end { paths.get(index + 4) } else { b"" };
            let known = self.known(path);
            if !known.is_some_and(|known| self.confirm(cursor, path, next, known, generation)) {
                confirmed.doubtful.push((index, known));
            }
            let stamp = known.map(|known| known.stamp).unwrap_or_default();
            confirmed.stamps.extend_from_slice(&stamp.to_bytes());
        }
        confirmed
    }

    /// The latest stamp of `path`.
    #[inline]
    fn known(&self, path: &[u8]) -> Option<Known> {
        if self.has_others.load(SeqCst)
            && let Some(known) = read_lock(&self.others).get(path)
        {
            return Some(*known);
        }
        let stored = |bytes: &[u8], index: Option<usize>| {
            let confirmed = index.and_then(|index| self.confirmed.get(index));
            let generation = confirmed.map_or(0, |generation| generation.load(SeqCst));
            let stamp = Stamp::from_bytes(bytes.try_into().ok()?);
            Some(Known { stamp, generation, is_new: false, index })
        };
        let stamps = &self.maps[Topic::Stamps];
        match stamps.later(path) {
            Some(bytes) => stored(&bytes, None),
            None => stamps.sorted(path).and_then(|(index, it)| stored(it, Some(index))),
        }
    }

    /// Whether `known` is current, or one stat makes it so.
    #[inline]
    fn confirm(
        &self,
        cursor: &mut Cursor,
        path: &[u8],
        next: &[u8],
        known: Known,
        generation: u32,
    ) -> bool {
        if known.generation >= generation {
            return true;
        }
        if !self.has_stat_of(cursor, path, next, &known.stamp) {
            return false;
        }
        self.note(path, Known { generation, ..known });
        true
    }

    /// Whether the file of `stamp` must be hashed again, whatever its stat is.
    #[inline]
    pub fn needs_hash(&self, stamp: &Stamp) -> bool {
        stamp.young || !stamp.epoch.holds_in(self.project.normalizer().epoch())
    }

    /// Whether a stat shows that `stamp` still holds. It never does for a symlink, a young file or
    /// a stamp from before a reboot.
    #[inline]
    fn has_stat_of(&self, cursor: &mut Cursor, path: &[u8], next: &[u8], stamp: &Stamp) -> bool {
        if self.needs_hash(stamp) || stamp.symlink_digest != 0 {
            return false;
        }
        let stat = match cursor.lstat(path, next) {
            Ok(stat) if stat.kind == FileKind::File => stat,
            Ok(stat) => Stat::of_kind(stat.kind),
            Err(error) if platform::is_absent(&error) => Stat::default(),
            Err(_) => return false,
        };
        stamp.stat_matches(&Stamp { stat, ..Stamp::default() })
    }

    #[inline]
    fn note(&self, path: &[u8], known: Known) {
        if let Some(index) = known.index {
            self.confirmed.get(index).inspect(|it| _ = it.fetch_max(known.generation, SeqCst));
            return;
        }
        let mut others = write_lock(&self.others);
        match others.get_mut(path) {
            Some(other) => *other = Known { is_new: known.is_new || other.is_new, ..known },
            None => _ = others.insert(Bytes::copy_from_slice(path), known),
        }
        self.has_others.store(true, SeqCst);
    }

    /// Notes `stamp` in place of `old`. A file that could not be read has no stamp worth keeping.
    fn replace(&self, path: &[u8], old: Option<Known>, stamp: Stamp, generation: u32) {
        match old.filter(|old| old.stamp == stamp) {
            _ if stamp.stat.kind == FileKind::File && stamp.hash.is_none() => {}
            Some(old) if old.generation >= generation => {}
            Some(old) => self.note(path, Known { generation, ..old }),
            None => self.note(path, Known { stamp, generation, is_new: true, index: None }),
        }
    }

    fn scan_doubtful(
        &self,
        paths: &ByteList,
        doubtful: &[(usize, Option<Known>)],
        on_unreadable: OnUnreadable,
        generation: u32,
    ) -> Result<Table> {
        let known = || doubtful.iter().filter_map(|(index, known)| Some((*index, (*known)?.stamp)));
        let known_paths = known().map(|(index, _)| paths.get(index)).collect();
        let listed = Table::new(known_paths, known().map(|(_, stamp)| stamp));
        let old = Snapshot { style: Style::Hash, listed, below: Vec::new() };
        let paths = doubtful.iter().map(|(index, _)| paths.get(*index)).collect();
        let scanner =
            Scanner { on_unreadable, leaves_out: Some(&|_, _| true), ..self.input_scanner() };
        let scanned = scanner.scan(&paths, Some(&old))?.snapshot.listed;
        for ((path, stamp), (_, old)) in scanned.iter().zip(doubtful) {
            self.replace(path, *old, stamp, generation);
        }
        Ok(scanned)
    }

    /// Keeps a stamp that was taken elsewhere, to spare hashing. It is not current.
    pub(super) fn remember(&self, path: &[u8], stamp: Stamp) {
        self.replace(path, self.known(path), stamp, 0);
    }

    /// As `remember`, but only for a file that some task reads.
    pub(super) fn update(&self, path: &[u8], stamp: Stamp) {
        let old = self.known(path).filter(|old| old.stamp.symlink_digest == 0);
        if old.is_some() {
            self.replace(path, old, stamp, 0);
        }
    }

    /// The current set called `name`, from `find` unless another task has just found it.
    pub(super) fn search(
        &self,
        name: &[u8],
        find: impl FnOnce() -> Result<ByteList>,
    ) -> Result<Arc<InputSet>> {
        self.set(name, |slot| {
            let listed = self.files(&find()?, OnUnreadable::Fail)?;
            let snapshot = Snapshot { style: Style::Hash, listed, below: Vec::new() };
            let same = slot.set.take().filter(|old| old.snapshot == snapshot);
            Ok(same.unwrap_or_else(|| Arc::new(InputSet::new(snapshot, None))))
        })
    }

    /// The directory `path` with what is below it. `name` is the path, a zero byte, and what tells
    /// `leaves_out` from other filters.
    pub(super) fn directory(
        &self,
        name: &[u8],
        path: &[u8],
        leaves_out: Option<LeavesOut>,
    ) -> Result<Arc<InputSet>> {
        self.set(name, |slot| {
            let paths = ByteList::of(&[path]);
            let old = slot.set.take().or_else(|| {
                let stored = self.maps[Topic::Stamps].get(name)?;
                let digest = *stored.first_chunk()?;
                let row = storage::decode_row(&stored.slice(size_of_val(&digest)..))?;
                let snapshot = Snapshot::from_rows(Style::Hash, paths.clone(), [row].into_iter());
                Some(Arc::new(InputSet::new(snapshot, Some(digest))))
            });
            let scanner = Scanner { leaves_out, ..self.input_scanner() };
            let scan = scanner.scan(&paths, old.as_ref().map(|old| &old.snapshot))?;
            slot.is_new |= scan.is_new;
            let same = old.filter(|_| !scan.is_new);
            Ok(same.unwrap_or_else(|| Arc::new(InputSet::new(scan.snapshot, None))))
        })
    }

    /// Tasks that want one set at once wait for a single scan.
    fn set(
        &self,
        name: &[u8],
        scan: impl FnOnce(&mut SetSlot) -> Result<Arc<InputSet>>,
    ) -> Result<Arc<InputSet>> {
        let wanted = self.generation();
        let slot = lock(&self.sets).entry(name.to_vec()).or_default().clone();
        let slot = &mut *lock(&slot);
        if let Some(set) = slot.set.as_ref().filter(|_| slot.generation >= wanted) {
            return Ok(set.clone());
        }
        let generation = self.generation();
        let set = scan(slot)?;
        slot.generation = generation;
        Ok(slot.set.insert(set).clone())
    }

    /// The stamps that the log lacks.
    pub fn new_stamps(&self) -> Entries {
        let others = read_lock(&self.others);
        let files = others.iter().filter(|(_, known)| known.is_new);
        let files = files.map(|(path, it)| (path.clone(), it.stamp.to_bytes().to_vec().into()));
        let sets = lock(&self.sets);
        let directories = sets.iter().filter_map(|(name, slot)| {
            let slot = lock(slot);
            let set = slot.set.as_ref().filter(|_| slot.is_new)?;
            let row = storage::encode_row(&set.snapshot.row(0));
            Some((name.clone().into(), [&set.digest()[..], &row].concat().into()))
        });
        files.chain(directories).collect()
    }

    pub fn into_sets(self) -> InputSets {
        let sets = std::mem::take(&mut *lock(&self.sets)).into_iter();
        InputSets(sets.filter_map(|(name, slot)| Some((name, lock(&slot).set.take()?))).collect())
    }
}

/// The stamps of some paths, and which of them a stat could not confirm.
struct Confirmed {
    stamps: platform::Buffer,
    doubtful: Vec<(usize, Option<Known>)>,
}

impl Confirmed {
    fn with_capacity(files: usize) -> Confirmed {
        let stamps = platform::Buffer::with_capacity(files * Stamp::BYTES);
        Confirmed { stamps, doubtful: Vec::new() }
    }
}
