//! Locking the tasks of a plan without a file for each.
//!
//! A plan's reservation keeps other plans out. To keep out a lone task or a `clean` too, each worker
//! of the plan holds one lock for all its tasks, and notes in it which one it is running.
//!
//! The worker writes that note and then looks for the task's own lock file. Anyone else makes that
//! file and then reads the notes. So at least one of them sees the other. A worker that does takes
//! its note back and waits for the task's own lock. Anyone else waits until the note changes.

use std::cell::Cell;
use std::path::PathBuf;

use super::last_runs::States;
use super::task_files::{UnsavedRun, WORKERS};
use crate::error::Result;
use crate::platform;
use crate::store::lock::{Lock, Sharing};
use crate::store::{disk, names};

/// The note of a worker between two tasks. No run is packed like this.
const NO_RUN: [u8; 16] = [0xff; 16];

/// One worker's lock. Its file is made when the first task needs it.
#[derive(Default)]
pub struct WorkerLock(Cell<Option<Lock>>);

impl WorkerLock {
    /// Lends the lock to `run`. `None` means that the task must take its own lock.
    pub fn lend(&self, states: &States, run: &UnsavedRun) -> Option<Lock> {
        // Windows lets nobody read a locked file, and the files would pile up there.
        let create = || platform::CAN_REMOVE_LOCKS.then(|| states.new_worker_lock().ok())?;
        let lock = self.0.take().or_else(create)?;
        run.note_in(&lock).ok()?;
        if disk::exists(&states.files(&run.id).lock_path()) {
            self.take_back(lock);
            return None;
        }
        Some(lock)
    }

    /// If the run's note must stay, the file stays with it, and the next task gets a new one.
    pub fn take_back(&self, lock: Lock) {
        self.0.set(Some(lock).filter(|lock| !lock.keeps_note() && lock.set_note(&NO_RUN).is_ok()));
    }
}

impl States {
    fn workers_dir(&self) -> PathBuf {
        self.dir.join(WORKERS)
    }

    /// First moves the notes that killed workers left to their tasks' own locks, so that each goes
    /// when its task is next saved.
    fn new_worker_lock(&self) -> Result<Lock> {
        let if_free = |path: &PathBuf| self.locker.acquire_if_free(path, Sharing::Exclusive);
        for (path, _) in UnsavedRun::in_dir(&self.workers_dir()) {
            let Some(left) = if_free(&path)?.map(Lock::transient) else { continue };
            match UnsavedRun::in_note(&left.note()) {
                Some(run) => {
                    let own = if_free(&self.files(&run.id).lock_path())?.map(Lock::transient);
                    own.iter().for_each(|own| move_note(&left, own));
                }
                None => _ = left.set_note(&NO_RUN),
            }
        }
        let name = format!("{:016x}{}", platform::unique_number(), names::LOCK);
        self.locker.acquire_brief(&self.workers_dir().join(name)).map(Lock::transient)
    }

    /// The locks of the workers that are running the task `id`, or were killed at it.
    pub fn workers_at(&self, id: &str) -> Vec<PathBuf> {
        let all = UnsavedRun::in_dir(&self.workers_dir()).into_iter();
        all.filter_map(|(path, run)| (run?.id == id).then_some(path)).collect()
    }

    /// Waits until no worker runs the task `id`, whose `own` lock the caller holds.
    pub fn wait_for_workers(&self, id: &str, own: &Lock, before_wait: impl Fn()) -> Result<()> {
        for path in self.workers_at(id) {
            let is_at_it = || UnsavedRun::at(&path).is_some_and(|run| run.id == id);
            let left = self.locker.acquire_while(&path, &is_at_it, &before_wait)?;
            left.filter(|_| is_at_it()).into_iter().for_each(|it| move_note(&it.transient(), own));
        }
        Ok(())
    }
}

fn move_note(from: &Lock, to: &Lock) {
    if to.set_note(&from.note()).is_ok() {
        to.keep_note();
        let _ = from.set_note(&NO_RUN);
    }
}
