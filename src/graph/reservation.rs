//! Keeping two runs apart if their plans have a task in common, across threads and processes.
//!
//! Otherwise one run could rewrite an output while a task of the other reads it. A run reserves all
//! its tasks at once or not at all, and holds nothing while it waits, so runs cannot deadlock. A
//! reservation is one locked file, whatever the size of the plan.
//!
//! A task's work may start a child process that builds the task's dependencies, as a recursive make
//! does. If that child waited, it would wait for ever. So a run lists the tasks that it has
//! finished, and another run may share those if it finds them up to date: neither rewrites them.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Instant;

use bytes::Bytes;

use crate::error::Result;
use crate::parallel::Cancel;
use crate::parallel::threads::lock;
use crate::store::lock::{Lock, Locker, Sharing, unless_unwritable};
use crate::store::record::Record;
use crate::store::{Journal, Kind, disk, names};
use crate::task::{Event, TaskCache};

/// A reservation's files stay on disk, so that running the plan again writes nothing. Once there
/// are this many reservations, a new one removes those that are not held.
const MAX_KEPT: usize = 32;

pub type IdHash = [u8; 8];

pub fn hash_of(id: &str) -> IdHash {
    blake3::hash(id.as_bytes()).as_bytes().as_chunks().0[0]
}

/// The tasks of a plan, as sorted hashes of their ids.
pub struct Reservation {
    hashes: Bytes,
    /// The name of the reservation's files, without their suffix.
    stem: String,
}

impl Reservation {
    pub fn new<'a>(ids: impl Iterator<Item = &'a str>) -> Reservation {
        let mut hashes: Vec<_> = ids.map(|id| u64::from_be_bytes(hash_of(id))).collect();
        hashes.sort_unstable();
        let hashes: Bytes = hashes.into_iter().flat_map(u64::to_be_bytes).collect();
        Reservation { stem: blake3::hash(&hashes).to_hex()[..32].to_owned(), hashes }
    }

    /// Waits until no running plan overlaps this one, except in tasks that it has finished and that
    /// `are_up_to_date` here too. There is no lock after a cancel, or where the cache cannot be
    /// written.
    pub fn acquire(
        &self,
        cache: &TaskCache,
        are_up_to_date: impl Fn(&HashSet<IdHash>) -> bool,
    ) -> Result<Option<Lock>> {
        cache.create();
        let dir = directory(cache);
        let start = Instant::now();
        let mut has_waited = false;
        let mut reserve = || loop {
            let other = match self.try_acquire(cache.locker(), &dir, &are_up_to_date)? {
                Ok(lock) => return Ok(lock),
                Err(other) => other,
            };
            if !std::mem::replace(&mut has_waited, true) {
                cache.emit(&Event::Waiting {});
            }
            cache.locker().acquire_since(start, &other, Sharing::Shared)?;
        };
        match unless_unwritable(reserve()) {
            Err(_) if Cancel::heeded().is_some_and(|cancel| cancel.is_on()) => Ok(None),
            reserved => Ok(reserved?
                .inspect_err(|error| tracing::debug!(%error, "the plan runs unreserved"))
                .ok()),
        }
    }

    /// The list of finished tasks for a run. Only a run that `is_held` writes it.
    pub fn finished(&self, cache: &TaskCache, is_held: bool) -> FinishedTasks {
        let path = is_held.then(|| directory(cache).join([&self.stem, names::MARKS].concat()));
        FinishedTasks { journal: path.map(Journal::empty), unpublished: Mutex::default() }
    }

    /// The inner error is the path of the lock of a running plan that this one must wait for.
    fn try_acquire(
        &self,
        locker: &Locker,
        dir: &Path,
        are_up_to_date: impl Fn(&HashSet<IdHash>) -> bool,
    ) -> Result<Result<Lock, PathBuf>> {
        // Under this lock, no other run can reserve between the search for overlaps and the
        // locking.
        let one_at_a_time = locker.acquire_brief(&dir.join("lock"))?;
        let file = |stem: &str, suffix: &str| dir.join([stem, suffix].concat());
        let stems = disk::stems_in(dir, names::LOCK)?;
        let prunes = stems.len() >= MAX_KEPT && !stems.contains(&self.stem);
        let mut tasks = HashSet::new();
        let mut shared_with = None;
        for stem in &stems {
            let [lock, record, finished] =
                [names::LOCK, names::RECORD, names::MARKS].map(|suffix| file(stem, suffix));
            if locker.acquire_if_free(&lock, Sharing::Shared)?.is_some() {
                if prunes {
                    let _ = [finished, record, lock].iter().try_for_each(|it| disk::remove(it));
                }
                continue;
            }
            match (*stem != self.stem).then(|| self.in_common(&record)).flatten() {
                Some(common) if common.is_empty() => {}
                Some(common) if FinishedTasks::has_all(finished, &common) => {
                    tasks.extend(common);
                    shared_with = Some(lock);
                }
                _ => return Ok(Err(lock)),
            }
        }
        disk::remove(&file(&self.stem, names::MARKS))?;
        let record = file(&self.stem, names::RECORD);
        if !disk::exists(&record) {
            // A failure is safe, since other plans assume an overlap with a reservation that has no
            // record.
            let _ = Record::plain(Kind::Plan, vec![self.hashes.clone()])
                .write(&record, &dir.join("temp"));
        }
        let lock = locker.acquire_brief(&file(&self.stem, names::LOCK))?;
        drop(one_at_a_time);
        Ok(shared_with.filter(|_| !are_up_to_date(&tasks)).map_or(Ok(lock), Err))
    }

    /// The tasks that the reservation in the record `other` has too, if that can be told.
    fn in_common(&self, other: &Path) -> Option<Vec<IdHash>> {
        let record = Record::read(other).ok().flatten().filter(|record| record.is(Kind::Plan));
        let Some([theirs]) = record.as_ref().map(|record| &record.sections[..]) else {
            // The record is missing or damaged. Once it is removed, its plan's next run writes it
            // anew.
            let _ = disk::remove(other);
            return None;
        };
        let ours = self.hashes.as_chunks::<8>().0;
        let theirs = theirs.as_chunks().0.iter().copied();
        Some(theirs.filter(|hash| ours.binary_search(hash).is_ok()).collect())
    }
}

fn directory(cache: &TaskCache) -> PathBuf {
    cache.states_dir().join("plans")
}

/// The tasks that a run has finished, as a journal of their hashes beside its reservation.
pub struct FinishedTasks {
    journal: Option<Journal>,
    unpublished: Mutex<Vec<usize>>,
}

impl FinishedTasks {
    pub fn is_reserved(&self) -> bool {
        self.journal.is_some()
    }

    pub fn add(&self, task: usize) {
        lock(&self.unpublished).push(task);
    }

    /// Appends the tasks that were added. Only a task's work can start a child, so this is called
    /// just before it, and a run with no change writes nothing.
    pub fn publish<'a>(&self, id_of: impl Fn(usize) -> &'a str) {
        // The lock is held during the write, so that no other work starts before it is done.
        let mut tasks = lock(&self.unpublished);
        let Some(journal) = self.journal.as_ref().filter(|_| !tasks.is_empty()) else { return };
        let bytes = Vec::from_iter(tasks.drain(..).flat_map(|task| hash_of(id_of(task))));
        if let Err(error) = journal.append(bytes.into()) {
            tracing::debug!(%error, "other runs will wait for tasks that are finished");
        }
    }

    fn has_all(path: PathBuf, tasks: &[IdHash]) -> bool {
        let bytes = Journal::notes_at(path).concat();
        let finished: HashSet<_> = bytes.as_chunks().0.iter().collect();
        tasks.iter().all(|task| finished.contains(task))
    }
}
