//! The files that a checkout keeps for one task: its state, lock, journal and private cache.

use std::path::{Path, PathBuf};

use super::fingerprint::Hash;
use super::journal::Journal;
use super::state::{LastRun, TaskState};
use crate::error::{IoContext, Result};
use crate::platform;
use crate::store::disk::{self, OpenFile};
use crate::store::lock::{Lock, Sharing};
use crate::store::record::Record;
use crate::store::{Miss, names};

/// The paths of one task's files. They differ only in their suffix.
pub struct TaskFiles {
    /// The file that holds the state.
    pub record: PathBuf,
}

impl TaskFiles {
    pub fn new(states_dir: &Path, id: &str) -> TaskFiles {
        TaskFiles { record: states_dir.join(names::stem(id) + names::RECORD) }
    }

    /// The files of every task that has a state.
    pub fn all(states_dir: &Path) -> Result<Vec<TaskFiles>> {
        let mut all = Vec::new();
        let listed = platform::list(states_dir, |name, _| {
            if names::suffix_of(name) == Some(names::RECORD) {
                all.push(TaskFiles { record: states_dir.join(platform::as_path(name)) });
            }
        });
        disk::unless_absent(listed).cannot("list", states_dir)?;
        Ok(all)
    }

    pub(super) fn record_name(&self) -> &[u8] {
        self.record.file_name().unwrap_or_default().as_encoded_bytes()
    }

    fn with_suffix(&self, suffix: &str) -> PathBuf {
        self.record.with_extension(&suffix[1..])
    }

    /// The directory of the private cache, where trackers inside the task keep their records.
    pub fn private_dir(&self) -> PathBuf {
        self.with_suffix(names::SUB)
    }

    pub fn journal(&self) -> Journal {
        Journal::at(self.with_suffix(names::MARKS))
    }

    /// Needs no lock, since a state is replaced by one rename.
    pub fn read(&self) -> Result<Option<LastRun>, Miss> {
        let Some(file) = OpenFile::open(&self.record)? else { return Ok(None) };
        LastRun::from_record(&Record::read_whole(&file)?, file.modified).map(Some)
    }

    /// The checksum of the state that is on disk now, if there is a readable one.
    pub fn checksum(&self) -> Option<Hash> {
        self.read().ok().flatten().map(|last| last.checksum)
    }

    /// The caller must hold the task's lock, since every writer uses the same temporary file.
    pub fn write(&self, state: &TaskState) -> Result<()> {
        if self.record.is_dir() {
            disk::remove_all(&self.record)?;
        }
        state.to_record().write(&self.record, &self.temp())
    }

    /// A path that the holder of the task's lock may create, and must remove again.
    pub fn temp(&self) -> PathBuf {
        self.with_suffix(names::TEMP)
    }

    pub fn lock_path(&self) -> PathBuf {
        self.with_suffix(names::LOCK)
    }

    /// Whether the lock file exists, which it does once anyone has begun to run or restore the
    /// task.
    pub fn has_lock_file(&self) -> bool {
        disk::exists(&self.lock_path())
    }

    pub fn lock_if_free(&self) -> Option<Lock> {
        Lock::acquire_if_free(&self.lock_path(), Sharing::Exclusive).ok().flatten()
    }
}
