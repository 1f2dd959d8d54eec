//! The stamps, and the sets of input files, that the tasks of one run share.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Deref;
use std::sync::{Arc, Mutex, OnceLock, RwLock};

use crate::error::Result;
use crate::parallel::threads::lock;
use crate::stamp::{ByteList, LeavesOut, Row, Scanner, Snapshot};
use crate::stamp::{Stamp, StampTable, StoredStamps, Style, Table};
use crate::store::log::{MapChanges, Maps};
use crate::task::define::Project;
use crate::task::storage::{Hash, InputList, Topic};
use crate::tracked_fs::reads::Observer;

/// This dereferences to the run's table, which stats each file once until some task writes.
pub struct SharedStamps<'a> {
    pub(super) project: &'a Project,
    /// The log as it was when the run began.
    pub maps: Arc<Maps>,
    /// All work of the run reads through this, so that a file is hashed once.
    pub observer: Arc<Observer>,
    sets: Mutex<HashMap<Vec<u8>, Arc<Mutex<SetSlot>>>>,
    /// The stored observations that were found to hold, by id. Each has the generation in which
    /// that was, and whether its answer may depend on a task's output.
    pub(super) confirmed: RwLock<HashMap<u64, (u32, bool), BuildHasherDefault<IdHasher>>>,
}

/// The sets that a run has scanned, by name.
#[derive(Default)]
pub struct InputSets(pub(super) HashMap<Vec<u8>, Arc<InputSet>>);

#[derive(Default)]
struct SetSlot {
    set: Option<Arc<InputSet>>,
    generation: u32,
    is_new: bool,
}

impl<'a> SharedStamps<'a> {
    pub fn new(project: &'a Project, is_shared: bool) -> SharedStamps<'a> {
        let log = &project.cache.states().log;
        let maps = if is_shared { log.read() } else { log.read_for_few() };
        let mut observer = Observer::new(project.normalizer(), maps.clone(), Snapshot::default());
        observer.files.share_stats(is_shared.then(|| maps[Topic::Stamps].sorted_count()));
        observer.files.on_progress = project.cache.dir().settings().on_progress.clone();
        let observer = Arc::new(observer);
        SharedStamps {
            project,
            maps,
            observer,
            sets: Mutex::default(),
            confirmed: RwLock::default(),
        }
    }

    /// As [`Project::output_scanner`], but from the root that the table holds open.
    pub fn output_scanner(&self) -> Scanner<'_> {
        Scanner { opened_base: self.scanner().opened_base, ..self.project.output_scanner() }
    }

    /// The current set called `name`, from `find` unless another task has just found it.
    pub(super) fn search(
        &self,
        name: &[u8],
        find: impl FnOnce() -> Result<ByteList>,
    ) -> Result<Arc<InputSet>> {
        self.set(name, |slot| {
            let snapshot = self.files(&find()?)?.into();
            let same = slot.set.take().filter(|old| old.snapshot == snapshot);
            Ok(same.unwrap_or_else(|| InputSet::new(snapshot, None)))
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
                let (digest, row) = stored_directory(&self.maps, name)?;
                let snapshot = Snapshot::from_rows(Style::Hash, paths.clone(), [row].into_iter());
                Some(InputSet::new(snapshot, Some(digest)))
            });
            let scanner = Scanner { leaves_out, ..self.scanner() };
            let scan = scanner.scan(&paths, old.as_ref().map(|old| &old.snapshot))?;
            slot.is_new |= scan.is_new;
            let same = old.filter(|_| !scan.is_new);
            Ok(same.unwrap_or_else(|| InputSet::new(scan.snapshot, None)))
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

    /// Takes the stamps that the log lacks.
    pub fn new_stamps(&self) -> MapChanges {
        let encode = |set: &InputSet| [&set.digest()[..], &set.snapshot.row(0).to_bytes()].concat();
        let mut entries = MapChanges::new();
        for (path, row) in self.take_new() {
            entries.insert(path.clone(), row.stamp.to_bytes().to_vec().into());
            if row.below.is_some() {
                let snapshot =
                    Snapshot::from_rows(Style::Hash, ByteList::of(&[&path]), [row].into_iter());
                let name = [&path[..], b"\0"].concat();
                entries.insert(name.into(), encode(&InputSet::new(snapshot, None)).into());
            }
        }
        for (name, slot) in lock(&self.sets).iter() {
            if let SetSlot { set: Some(set), is_new: true, .. } = &*lock(slot) {
                entries.insert(name.clone().into(), encode(set).into());
            }
        }
        entries
    }

    pub fn into_sets(self) -> InputSets {
        let sets = std::mem::take(&mut *lock(&self.sets)).into_iter();
        InputSets(sets.filter_map(|(name, slot)| Some((name, lock(&slot).set.take()?))).collect())
    }
}

impl Deref for SharedStamps<'_> {
    type Target = StampTable;

    fn deref(&self) -> &StampTable {
        &self.observer.files
    }
}

impl StoredStamps for Arc<Maps> {
    fn stamp(&self, path: &[u8]) -> Option<(Stamp, Option<usize>)> {
        let decode = |bytes: &[u8], index| Some((Stamp::from_bytes(bytes.try_into().ok()?), index));
        let stamps = &self[Topic::Stamps];
        match stamps.later(path) {
            Some(bytes) => decode(&bytes, None),
            None => stamps.sorted(path).and_then(|(index, bytes)| decode(bytes, Some(index))),
        }
    }

    fn below(&self, path: &[u8]) -> Option<Table> {
        stored_directory(self, &[path, b"\0"].concat())?.1.below
    }
}

/// The digest of a directory's list of inputs, and its stamps.
fn stored_directory(maps: &Maps, name: &[u8]) -> Option<(Hash, Row)> {
    let stored = maps[Topic::Stamps].get(name)?;
    let digest = *stored.first_chunk()?;
    Some((digest, Row::from_bytes(&stored.slice(size_of::<Hash>()..))?))
}

/// The files that a glob matches, or a directory with all that is below it. What follows from their
/// stamps is worked out once, however many tasks read them.
pub struct InputSet {
    pub snapshot: Snapshot,
    digest: OnceLock<Hash>,
    list: OnceLock<InputList>,
    symlinks: OnceLock<ByteList>,
}

impl InputSet {
    /// Pass the `digest` of the set's list if it is known, which saves hashing that list again.
    pub fn new(snapshot: Snapshot, digest: Option<Hash>) -> Arc<InputSet> {
        let digest = digest.map_or_else(OnceLock::new, OnceLock::from);
        Arc::new(InputSet { snapshot, digest, list: OnceLock::new(), symlinks: OnceLock::new() })
    }

    pub fn list(&self) -> &InputList {
        self.list.get_or_init(|| InputList::of_snapshot(&self.snapshot))
    }

    pub fn digest(&self) -> Hash {
        *self.digest.get_or_init(|| self.list().digest)
    }

    pub fn symlinks(&self) -> &ByteList {
        self.symlinks.get_or_init(|| {
            let all = self.snapshot.tables().flat_map(|table| table.iter());
            all.filter(|(_, stamp)| stamp.symlink_digest != 0).map(|(path, _)| path).collect()
        })
    }
}

/// An id is the start of a digest, so it needs no more hashing.
#[derive(Default)]
pub(super) struct IdHasher(u64);

impl Hasher for IdHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.first_chunk().map_or(0, |id| u64::from_ne_bytes(*id));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
