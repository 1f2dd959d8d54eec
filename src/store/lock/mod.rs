//! Advisory file locks. The system drops them when a process dies, so none can stick.

use std::fs::{File, TryLockError};
use std::io;
use std::marker::PhantomData;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::parallel::threads::HELD_LOCKS;
use crate::platform::{self, FileId, hooks};
use crate::store::address::Folder;
use crate::store::settings::Settings;
use crate::store::{disk, names, tags};

const MAX_POLL: Duration = Duration::from_millis(20);
/// How often a lock file is sought before giving up. Only a `clear` makes a second time needed.
const MAX_ATTEMPTS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Creates nothing, not even a lock file.
    Read,
    Write,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    Exclusive,
}

pub struct Lock {
    file: File,
    id: FileId,
    /// It is listed in this thread's `HELD_LOCKS`.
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

    /// Takes the lock at `path` only if it exists and is free.
    pub fn acquire_if_free(path: &Path, sharing: Sharing) -> Result<Option<Lock>> {
        let Some(file) = open(path).cannot("open the lock", path)? else { return Ok(None) };
        if try_lock(&file, path, sharing)? { Lock::held(file, path) } else { Ok(None) }
    }

    /// A lock file that was cleared meanwhile keeps nobody out.
    fn held(file: File, path: &Path) -> Result<Option<Lock>> {
        let Some(id) = platform::file_id(&file, path).cannot("lock", path)? else {
            return Ok(None);
        };
        HELD_LOCKS.with_borrow_mut(|held| held.push(Clone::clone(&id)));
        Ok(Some(Lock { file, id, _not_send: PhantomData }))
    }

    fn acquire_existing(
        path: &Path,
        sharing: Sharing,
        timeout: Option<Duration>,
    ) -> Result<Option<Lock>> {
        for _ in 0..MAX_ATTEMPTS {
            let Some(file) = open(path).cannot("open the lock", path)? else { return Ok(None) };
            if !try_lock(&file, path, sharing)? {
                wait(&file, path, sharing, timeout)?;
                // Meanwhile the cache may have been moved away, and another made in its place.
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
    let cause = "it is a link that leads nowhere, or something keeps removing it";
    Error::at(ErrorKind::Io, "lock", path, cause)
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread forked holds a copy.
        let _ = self.file.unlock();
        HELD_LOCKS.with_borrow_mut(|held| {
            if let Some(index) = held.iter().rposition(|id| *id == self.id) {
                held.remove(index);
            }
        });
    }
}

fn open(path: &Path) -> io::Result<Option<File>> {
    // NFS gives an exclusive lock only to a writer. Elsewhere a reader gets one too.
    let opened = File::options().read(true).write(true).open(path).or_else(|error| {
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
        // Anew or not at all, so that a link in its place makes no file elsewhere.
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
    let id = platform::file_id(file, path).cannot("lock", path)?;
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
    let (start, mut pause) = (Instant::now(), Duration::from_micros(200));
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

/// The locks of one operation, outermost first.
///
/// Where a lock cannot be had, as in a read-only cache, the operation goes on without it: reads are
/// atomic anyway, and every write is refused.
pub struct Locks<'a> {
    settings: &'a Settings,
    access: Access,
    held: Vec<Lock>,
    refusal: Option<Error>,
}

impl<'a> Locks<'a> {
    pub fn new(settings: &'a Settings, access: Access) -> Locks<'a> {
        Locks { settings, access, held: Vec::new(), refusal: None }
    }

    pub fn file(&mut self, path: &Path, sharing: Sharing) -> Result<()> {
        self.take(path, sharing, || ())
    }

    /// Each depth of nested transactions has its own lock for a folder.
    pub fn folder(&mut self, folder: &Folder, depth: usize, sharing: Sharing) -> Result<()> {
        let settings = self.settings;
        self.take(&folder_lock(folder, depth), sharing, || {
            if depth == 0 && folder.level() == 0 {
                tags::write_if_ours(folder, settings);
            }
        })
    }

    fn take(
        &mut self,
        path: &Path,
        sharing: Sharing,
        before_creating: impl FnOnce(),
    ) -> Result<()> {
        let timeout = self.settings.lock_timeout;
        let mut lock = Lock::acquire_existing(path, sharing, timeout);
        if self.access == Access::Write && self.refusal.is_none() && matches!(lock, Ok(None)) {
            before_creating();
            lock = Lock::acquire(path, sharing, timeout).map(Some);
        }
        match lock {
            Ok(lock) => self.held.extend(lock),
            Err(error) if error.kind() == ErrorKind::Io => drop(self.refusal.get_or_insert(error)),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Fails, with the cause, if a lock could not be had.
    pub fn permit_writing(&self) -> Result<()> {
        self.refusal.as_ref().map_or(Ok(()), |refusal| Err(refusal.duplicate()))
    }

    pub fn refuse_writing(&mut self, refusal: Error) {
        self.refusal = Some(refusal);
    }
}

pub fn folder_lock(folder: &Folder, depth: usize) -> std::path::PathBuf {
    folder.file(&format!("depth{depth}"), names::LOCK)
}
