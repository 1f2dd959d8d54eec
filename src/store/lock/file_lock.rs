//! One advisory file lock. The system releases it when its process dies, so it cannot get stuck.

use std::fs::{File, TryLockError};
use std::io;
use std::marker::PhantomData;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::parallel::threads::HELD_LOCKS;
use crate::platform::{self, Identity, hooks};
use crate::store::disk;

const MAX_POLL: Duration = Duration::from_millis(20);
/// How often to look for a lock file before giving up. A second attempt is needed only when a
/// `clear` has just deleted the file.
const MAX_ATTEMPTS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    Exclusive,
}

pub struct Lock {
    file: File,
    id: Identity,
    /// The lock is listed in this thread's `HELD_LOCKS`, so this thread must be the one to drop it.
    _not_send: PhantomData<*const ()>,
}

impl Lock {
    /// Waits for the lock at `path`, which is created if need be.
    pub fn acquire(path: &Path, sharing: Sharing, timeout: Option<Duration>) -> Result<Lock> {
        for _ in 0..MAX_ATTEMPTS {
            if let Some(lock) = Lock::acquire_existing(path, sharing, timeout)? {
                return Ok(lock);
            }
            create(path)?;
        }
        Err(never_there(path))
    }

    /// Acquires the lock at `path` only if its file exists and nobody holds it.
    pub fn acquire_if_free(path: &Path, sharing: Sharing) -> Result<Option<Lock>> {
        let Some(file) = open(path).cannot("open the lock", path)? else { return Ok(None) };
        if try_lock(&file, path, sharing)? { Lock::held(file, path) } else { Ok(None) }
    }

    /// Registers a file that has just been locked. Returns `None` if a `clear` has deleted the file
    /// meanwhile, since a lock on a deleted file keeps nobody out.
    fn held(file: File, path: &Path) -> Result<Option<Lock>> {
        let Some(id) = Identity::of_open(&file, path).cannot("lock", path)? else {
            return Ok(None);
        };
        HELD_LOCKS.with_borrow_mut(|held| held.push(id.clone()));
        Ok(Some(Lock { file, id, _not_send: PhantomData }))
    }

    /// Waits for the lock at `path`, or returns `None` if there is no lock file.
    pub(super) fn acquire_existing(
        path: &Path,
        sharing: Sharing,
        timeout: Option<Duration>,
    ) -> Result<Option<Lock>> {
        for _ in 0..MAX_ATTEMPTS {
            let Some(file) = open(path).cannot("open the lock", path)? else { return Ok(None) };
            if !try_lock(&file, path, sharing)? {
                wait(&file, path, sharing, timeout)?;
                // During the wait the cache may have been renamed, and another created at its path.
                if !platform::is_at(&file, path).cannot("lock", path)? {
                    continue;
                }
            }
            if let Some(lock) = Lock::held(file, path)? {
                return Ok(Some(lock));
            }
        }
        Err(never_there(path))
    }
}

fn never_there(path: &Path) -> Error {
    let cause = "it is a symlink that leads nowhere, or something keeps removing it";
    Error::at(ErrorKind::Io, "lock", path, cause)
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing the file would not release the lock while a child process, forked by another
        // thread, still has a copy of the descriptor.
        let _ = self.file.unlock();
        HELD_LOCKS.with_borrow_mut(|held| {
            if let Some(index) = held.iter().rposition(|id| *id == self.id) {
                held.remove(index);
            }
        });
    }
}

fn open(path: &Path) -> io::Result<Option<File>> {
    // NFS grants an exclusive lock only on a file that is open for writing. Other file systems do
    // not care, so a read-only lock file is opened for reading.
    let opened =
        platform::open_with(File::options().read(true).write(true), path).or_else(|error| {
            if platform::is_absent(&error) { Err(error) } else { platform::open_to_read(path) }
        });
    match opened {
        Err(error) if platform::is_absent(&error) => Ok(None),
        opened => opened.map(Some),
    }
}

fn create(path: &Path) -> Result<()> {
    let create = || {
        hooks::step("create", path)?;
        // `create_new` never follows a symlink, so one at this path cannot make a file appear
        // elsewhere.
        match File::create_new(path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => Ok(()),
        }
    };
    let created = create().or_else(|error| match error.kind() {
        io::ErrorKind::NotFound => disk::create_parent(path).and_then(|()| create()),
        _ => Err(error),
    });
    created.cannot("create", path)
}

fn try_lock(file: &File, path: &Path, sharing: Sharing) -> Result<bool> {
    hooks::step("lock", path).cannot("lock", path)?;
    match if sharing == Sharing::Shared { file.try_lock_shared() } else { file.try_lock() } {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(Error::io("lock", path, error)),
    }
}

fn wait(file: &File, path: &Path, sharing: Sharing, timeout: Option<Duration>) -> Result<()> {
    let id = Identity::of_open(file, path).cannot("lock", path)?;
    if id.is_some_and(|id| HELD_LOCKS.with_borrow(|held| held.contains(&id))) {
        let cause = "this thread is already inside it. Give each tracker a store of its own, open a \
                     transaction outside the trackers, and inside it use only the handle that it gives";
        return Err(Error::at(ErrorKind::Misuse, "lock", path, cause));
    }
    tracing::info!(path = %path.display(), "waiting for a lock that another thread or process holds");
    let Some(timeout) = timeout else {
        loop {
            match if sharing == Sharing::Shared { file.lock_shared() } else { file.lock() } {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                locked => return locked.cannot("lock", path),
            }
        }
    };
    let start = Instant::now();
    let mut pause = Duration::from_micros(200);
    while let Some(left) = timeout.checked_sub(start.elapsed()) {
        std::thread::sleep(pause.min(left));
        if try_lock(file, path, sharing)? {
            return Ok(());
        }
        pause = MAX_POLL.min(pause * 2);
    }
    let cause = format_args!("another thread or process still held it after {timeout:?}");
    Err(Error::at(ErrorKind::LockTimeout, "lock", path, cause))
}
