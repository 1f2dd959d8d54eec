//! One advisory file lock. The system releases it when its process dies, so it cannot get stuck.

use std::cell::Cell;
use std::fs::{File, TryLockError};
use std::io::{self, Read, Seek};
use std::marker::PhantomData;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use crate::error::{Error, IoContext, Result};
use crate::parallel::threads::{HELD_LOCKS, lock};
use crate::platform::{self, Identity, hooks};
use crate::store::disk;

/// The locks that this process holds on file systems that have none.
static IN_PROCESS: Mutex<Vec<(Identity, Sharing)>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    Exclusive,
}

/// Outside this folder, a `Lock` is always held.
pub struct Lock {
    pub(super) path: PathBuf,
    sharing: Sharing,
    file: Arc<File>,
    /// The file's identity, once the lock is held.
    id: Option<Identity>,
    /// The error by which the file system said that it has no locks.
    pub(super) unsupported: Option<io::Error>,
    /// Its entry in `IN_PROCESS`.
    in_process: Option<(Identity, Sharing)>,
    is_transient: bool,
    /// Whether the file's note goes with the lock.
    drops_note: Cell<bool>,
    /// The lock is listed in this thread's `HELD_LOCKS`, so this thread must be the one to drop it.
    _not_send: PhantomData<*const ()>,
}

impl Lock {
    /// Has this exclusive lock remove its file. Each task and each key has a lock of its own, so
    /// those files would pile up if they stayed.
    pub fn transient(mut self) -> Lock {
        self.is_transient = platform::CAN_REMOVE_LOCKS;
        self
    }

    /// Writes a note in the lock's own file, which costs far less than a file of its own. The note
    /// goes with the lock, unless the process is killed or [`Lock::keep_note`] is called.
    pub fn set_note(&self, note: &[u8]) -> io::Result<()> {
        self.drops_note.set(true);
        platform::write_at(&self.file, note, 0)
    }

    /// Leaves the note for a later holder. That takes no space and no file descriptor.
    pub fn keep_note(&self) {
        self.drops_note.set(false);
    }

    pub fn keeps_note(&self) -> bool {
        !self.drops_note.get()
    }

    /// The note that an earlier holder left.
    pub fn note(&self) -> Vec<u8> {
        let mut note = Vec::new();
        let _ = (&*self.file).rewind().and_then(|()| (&*self.file).read_to_end(&mut note));
        note
    }

    pub fn keeps_processes_out(&self) -> bool {
        self.unsupported.is_none()
    }

    /// This lock's open file, to lock it again later.
    pub fn to_idle(&self) -> Option<IdleLock> {
        let id = self.id.clone().filter(|_| self.keeps_processes_out())?;
        Some(IdleLock { path: self.path.clone(), file: self.file.clone(), id })
    }

    /// Opens the lock's file, if it exists, and does not lock it yet.
    pub(super) fn open(path: &Path, sharing: Sharing) -> Result<Option<Lock>> {
        // NFS grants an exclusive lock only on a file that is open for writing. Other file systems
        // do not care, so a read-only lock file is opened for reading.
        let opened = match platform::open_with(File::options().read(true).write(true), path) {
            Err(error) if !platform::is_absent(&error) => platform::open_to_read(path),
            opened => opened,
        };
        if opened.as_ref().is_err_and(platform::is_absent) {
            return Ok(None);
        }
        Ok(Some(Lock::of(path, sharing, opened.cannot("open the lock", path)?.into())))
    }

    fn of(path: &Path, sharing: Sharing, file: Arc<File>) -> Lock {
        Lock {
            path: path.to_owned(),
            sharing,
            file,
            id: None,
            unsupported: None,
            in_process: None,
            is_transient: false,
            drops_note: Cell::new(false),
            _not_send: PhantomData,
        }
    }

    pub(super) fn create(path: &Path) -> Result<()> {
        // `create_new` never follows a symlink, so one at this path cannot make a file appear
        // elsewhere.
        let create = || hooks::step("create", path).and_then(|()| File::create_new(path));
        match disk::with_parent(path, create) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists && disk::exists(path) => {
                Ok(())
            }
            created => created.map(drop).cannot("create", path),
        }
    }

    /// Locks the file if nobody holds it, and says whether it did.
    pub(super) fn try_lock(&mut self) -> Result<bool> {
        let stepped = hooks::step("lock", &self.path).map_err(TryLockError::Error);
        match stepped.and_then(|()| match self.sharing {
            Sharing::Shared => self.file.try_lock_shared(),
            Sharing::Exclusive => self.file.try_lock(),
        }) {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) if platform::means_no_locks(&error) => {
                self.unsupported = Some(error);
                self.try_lock_in_process()
            }
            Err(TryLockError::Error(error)) => Err(Error::io("lock", &self.path, error)),
        }
    }

    fn try_lock_in_process(&mut self) -> Result<bool> {
        // A file that has been deleted has no holder, and `held` turns it down.
        let Some(id) = self.identity()? else { return Ok(true) };
        let mut held = lock(&IN_PROCESS);
        let mut holders = held.iter().filter(|(other, _)| *other == id);
        let is_free = holders.all(|(_, theirs)| [*theirs, self.sharing] == [Sharing::Shared; 2]);
        if is_free {
            held.push((id.clone(), self.sharing));
            self.in_process = Some((id, self.sharing));
        }
        Ok(is_free)
    }

    /// Waits for the lock without a limit.
    pub(super) fn lock(&self) -> Result<()> {
        let Lock { file, sharing, .. } = self;
        let lock = || if *sharing == Sharing::Shared { file.lock_shared() } else { file.lock() };
        platform::retry(lock).cannot("lock", &self.path)
    }

    pub(super) fn is_held_by_this_thread(&self) -> Result<bool> {
        Ok(self.identity()?.is_some_and(|id| HELD_LOCKS.with_borrow(|held| held.contains(&id))))
    }

    fn identity(&self) -> Result<Option<Identity>> {
        Identity::of_open(&self.file, &self.path).cannot("lock", &self.path)
    }

    /// Registers a file that has just been locked. Gives `None` if it has been deleted meanwhile,
    /// since a lock on a deleted file keeps nobody out.
    pub(super) fn held(self, has_waited: bool) -> Result<Option<Lock>> {
        // During a wait the cache may have been renamed, and another created at its path.
        if has_waited && !platform::is_at(&self.file, &self.path).cannot("lock", &self.path)? {
            return Ok(None);
        }
        Ok(self.identity()?.map(|id| self.with_id(id)))
    }

    fn with_id(mut self, id: Identity) -> Lock {
        HELD_LOCKS.with_borrow_mut(|held| held.push(id.clone()));
        self.id = Some(id);
        self
    }
}

/// The file of an exclusive lock, which stays open while the lock is not held.
pub struct IdleLock {
    path: PathBuf,
    file: Arc<File>,
    id: Identity,
}

impl IdleLock {
    /// The caller must find out by other means that the file has not been deleted.
    pub fn lock_if_free(&self) -> Option<Lock> {
        let mut lock = Lock::of(&self.path, Sharing::Exclusive, self.file.clone());
        (lock.try_lock().ok()? && lock.keeps_processes_out()).then(|| lock.with_id(self.id.clone()))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let has_note = || self.file.metadata().is_ok_and(|file| file.len() > 0);
        if self.is_transient && (self.drops_note.get() || !has_note()) {
            let _ = std::fs::remove_file(&self.path);
        } else if self.drops_note.get() {
            let _ = self.file.set_len(0);
        }
        // Closing the file would not release the lock while a child process, forked by another
        // thread, still has a copy of the descriptor.
        if let Some(id) = &self.id {
            let _ = self.file.unlock();
            HELD_LOCKS.with_borrow_mut(|held| remove_one(held, id));
        }
        self.in_process.iter().for_each(|entry| remove_one(&mut lock(&IN_PROCESS), entry));
    }
}

fn remove_one<T: PartialEq>(list: &mut Vec<T>, item: &T) {
    if let Some(index) = list.iter().rposition(|other| other == item) {
        list.remove(index);
    }
}
