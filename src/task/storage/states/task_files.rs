//! The files that a checkout keeps for one task: its lock, its journal and its private cache.

use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::journal::Journal;
use super::state::{LastRun, TaskState};
use crate::error::{IoContext, Result};
use crate::platform;
use crate::store::disk::{self, OpenFile};
use crate::store::lock::{Lock, Sharing};
use crate::store::record::Record;
use crate::store::{Miss, names};

/// The paths of one task's files. They differ only in their suffix.
#[derive(PartialEq, Eq, Hash)]
pub struct TaskFiles {
    /// Where the first release kept the task's state.
    own_state: PathBuf,
}

impl TaskFiles {
    pub fn new(states_dir: &Path, id: &str) -> TaskFiles {
        TaskFiles { own_state: states_dir.join(names::stem(id) + names::RECORD) }
    }

    /// The files of every task whose state the first release wrote.
    pub fn with_own_state(states_dir: &Path) -> Result<Vec<TaskFiles>> {
        let mut all = Vec::new();
        let listed = platform::list(states_dir, |name, _| {
            if names::suffix_of(name) == Some(names::RECORD) {
                all.push(TaskFiles { own_state: states_dir.join(platform::as_path(name)) });
            }
        });
        disk::unless_absent(listed).cannot("list", states_dir)?;
        Ok(all)
    }

    fn with_suffix(&self, suffix: &str) -> PathBuf {
        self.own_state.with_extension(&suffix[1..])
    }

    /// The directory of the private cache, where trackers inside the task keep their records.
    pub fn private_dir(&self) -> PathBuf {
        self.with_suffix(names::SUB)
    }

    pub fn journal(&self) -> Journal {
        Journal::at(self.with_suffix(names::MARKS))
    }

    pub fn has_own_state(&self) -> bool {
        disk::exists(&self.own_state)
    }

    pub fn read_own_state(&self) -> Result<Option<LastRun>, Miss> {
        let Some(file) = OpenFile::open(&self.own_state)? else { return Ok(None) };
        let record = Record::read_whole(&file)?;
        Ok(Some(LastRun {
            state: TaskState::from_record(&record).ok_or(Miss::Damaged)?,
            version: Bytes::copy_from_slice(record.checksum()),
            is_in_log: false,
            last_used: file.modified,
        }))
    }

    /// The caller holds the log's lock. If this fails, the file's state is older but still true.
    pub fn remove_own_state(&self) {
        if !self.has_own_state() {
            return;
        }
        if let Err(error) = disk::remove_all(&self.own_state) {
            tracing::debug!(%error, "a state that the log supersedes stays");
        }
        // The first release left the task's lock file behind too.
        let path = self.lock_path();
        if let Ok(Some(lock)) = Lock::acquire_if_free(&path, Sharing::Exclusive) {
            drop(TransientLock::new(path, lock));
        }
    }

    /// A path that the holder of the task's lock may create, and must remove again.
    pub fn temp(&self) -> PathBuf {
        self.with_suffix(names::TEMP)
    }

    pub fn lock_path(&self) -> PathBuf {
        self.with_suffix(names::LOCK)
    }
}

/// An exclusive lock whose file is removed with it. Each task and each key has a lock of its own,
/// so the files would pile up if they stayed.
pub struct TransientLock {
    path: PathBuf,
    _lock: Lock,
}

impl TransientLock {
    pub fn new(path: PathBuf, lock: Lock) -> TransientLock {
        TransientLock { path, _lock: lock }
    }
}

impl Drop for TransientLock {
    fn drop(&mut self) {
        if platform::CAN_REMOVE_LOCKS {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}
