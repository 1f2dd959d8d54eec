//! Removing the temporary file of a rewrite that was killed.
//!
//! Other processes may be rewriting files in the same directory, so a name alone does not show that
//! such a file is abandoned. Each rewrite therefore holds a lock, and notes its temporary file in
//! it. A note in a free lock is a killed run's. Failures are passed over, as all trouble with the
//! cache is.

use std::path::{Path, PathBuf};

use crate::platform;
use crate::store::lock::{Lock, Locker, Sharing};
use crate::store::{disk, names};

pub struct Temporaries {
    /// Holds the locks, which are numbered so that the next rewrite can use one again.
    pub dir: PathBuf,
    pub locker: Locker,
}

impl Temporaries {
    /// Notes `temp` for as long as the lock is kept.
    pub fn note(&self, temp: &Path) -> Option<Lock> {
        let take = |number: usize| {
            self.locker.acquire_if_free(&self.dir.join(number.to_string()), Sharing::Exclusive).ok()
        };
        let lock = (0..).map_while(take).flatten().find(|lock| lock.note().is_empty())?;
        lock.set_note(platform::as_bytes(temp)).ok().map(|()| lock)
    }

    pub fn remove_abandoned(&self) {
        for entry in self.dir.read_dir().into_iter().flatten().flatten() {
            let lock = self.locker.acquire_if_free(&entry.path(), Sharing::Exclusive);
            // Where the file system has no locks, another process's lock only seems to be free.
            let Some(lock) = lock.ok().flatten().filter(Lock::keeps_processes_out) else {
                continue;
            };
            let temp = lock.note();
            if names::suffix_of(&temp) == Some(names::TEMP)
                && disk::remove(platform::as_path(&temp)).is_ok()
            {
                let _ = lock.set_note(&[]);
            }
        }
    }
}
