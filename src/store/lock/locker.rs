//! Who waits for a lock, for how long, and what happens if locking fails.
//!
//! | case | what happens |
//! | --- | --- |
//! | another holds the lock | the wait ends with an error at the time-out, or at a cancel |
//! | its holders keep it only briefly | the same, but not within the first 10 s |
//! | this thread holds it | an error at once, since the wait would never end |
//! | its file cannot be made | the caller may read but not write: see [`unless_unwritable`] |
//! | the file system has no locks | one warning, and the lock keeps out only this process's threads |

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::file_lock::{Lock, Sharing};
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::Cancel;

const MAX_POLL: Duration = Duration::from_millis(20);
/// A short time-out is meant for a busy store or task. Neither it nor a cancel should lose finished
/// work merely because another writer is committing at that moment.
const MIN_BRIEF_WAIT: Duration = Duration::from_secs(10);
/// How often to look for a lock file before giving up. A second attempt is needed only when its
/// last holder has just deleted the file.
const MAX_ATTEMPTS: usize = 1000;

/// Acquires the locks of one cache. Its clones share the one warning.
#[derive(Clone, Debug, Default)]
pub struct Locker {
    pub timeout: Option<Duration>,
    no_locks: Arc<NoLocksWarning>,
}

#[derive(Debug, Default)]
struct NoLocksWarning {
    text: OnceLock<String>,
    is_taken: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
enum Wait {
    No,
    Brief,
    /// The time-out counts from this moment, or else from when the wait begins.
    Since(Option<Instant>),
}

impl Locker {
    /// Waits for the lock at `path`, whose file is created if need be.
    pub fn acquire(&self, path: &Path, sharing: Sharing) -> Result<Lock> {
        self.take(path, sharing, Wait::Since(None), true)?.ok_or_else(|| never_there(path))
    }

    /// As `acquire`, for a caller that has been waiting for other locks since `start`.
    pub fn acquire_since(&self, start: Instant, path: &Path, sharing: Sharing) -> Result<Lock> {
        self.take(path, sharing, Wait::Since(Some(start)), true)?.ok_or_else(|| never_there(path))
    }

    /// Waits for an exclusive lock whose holders run no work, and so let go soon.
    pub fn acquire_brief(&self, path: &Path) -> Result<Lock> {
        self.take(path, Sharing::Exclusive, Wait::Brief, true)?.ok_or_else(|| never_there(path))
    }

    /// As `acquire`, but gives `None` where it would wait.
    pub fn acquire_if_free(&self, path: &Path, sharing: Sharing) -> Result<Option<Lock>> {
        self.take(path, sharing, Wait::No, true)
    }

    /// As `acquire`, but gives `None` where it would create the file.
    pub fn acquire_existing(&self, path: &Path, sharing: Sharing) -> Result<Option<Lock>> {
        self.take(path, sharing, Wait::Since(None), false)
    }

    /// Waits for an existing lock, but only while it `is_needed`. Gives it if it became free.
    pub fn acquire_while(
        &self,
        path: &Path,
        is_needed: &dyn Fn() -> bool,
        before_wait: &dyn Fn(),
    ) -> Result<Option<Lock>> {
        let Some(mut file) = Lock::open(path, Sharing::Exclusive)? else { return Ok(None) };
        let is_locked = file.try_lock()? || {
            before_wait();
            self.wait(&mut file, Wait::Since(None), Some(is_needed))?
        };
        if is_locked { file.held(true) } else { Ok(None) }
    }

    /// Removes the file of a transient lock that a killed process left, unless another holds it.
    pub fn remove_if_free(&self, path: &Path) {
        let unused = self.take(path, Sharing::Exclusive, Wait::No, false).ok().flatten();
        drop(unused.map(|lock| lock.transient().set_note(&[])));
    }

    /// The warning that the file system has no locks, once, for a layer that has observers.
    pub fn take_warning(&self) -> Option<&str> {
        let NoLocksWarning { text, is_taken } = &*self.no_locks;
        text.get().filter(|_| !is_taken.swap(true, Relaxed)).map(String::as_str)
    }

    fn take(
        &self,
        path: &Path,
        sharing: Sharing,
        wait: Wait,
        creates: bool,
    ) -> Result<Option<Lock>> {
        for _ in 0..MAX_ATTEMPTS {
            let Some(mut file) = Lock::open(path, sharing)? else {
                if !creates {
                    return Ok(None);
                }
                Lock::create(path)?;
                continue;
            };
            let is_free = file.try_lock()?;
            if let Some(cause) = &file.unsupported {
                self.no_locks.text.get_or_init(|| warn_of_no_locks(path, cause));
            }
            if !is_free && wait == Wait::No {
                return Ok(None);
            } else if !is_free {
                self.wait(&mut file, wait, None)?;
            }
            if let Some(lock) = file.held(!is_free)? {
                return Ok(Some(lock));
            }
        }
        Err(never_there(path))
    }

    /// Says whether the file is locked, which it is unless that is no longer needed.
    fn wait(
        &self,
        file: &mut Lock,
        wait: Wait,
        is_needed: Option<&dyn Fn() -> bool>,
    ) -> Result<bool> {
        let path = &file.path.clone();
        if file.is_held_by_this_thread()? {
            let cause = "this thread is already inside it. Give each tracker a store of its own, open a \
                         transaction outside the trackers, and inside it use only the handle that it gives";
            return Err(Error::at(ErrorKind::Misuse, "lock", path, cause));
        }
        tracing::info!(path = %path.display(), "waiting for a lock that another thread or process holds");
        let cancel = Cancel::heeded();
        let may_end_early = self.timeout.is_some() || cancel.is_some() || is_needed.is_some();
        if !may_end_early && file.unsupported.is_none() {
            return file.lock().map(|()| true);
        }
        let start = if let Wait::Since(Some(start)) = wait { start } else { Instant::now() };
        let least = if wait == Wait::Brief { MIN_BRIEF_WAIT } else { Duration::ZERO };
        let timeout = self.timeout.map_or(Duration::MAX, |timeout| timeout.max(least));
        let mut pause = Duration::from_micros(200);
        while let Some(left) = timeout.checked_sub(start.elapsed()) {
            if cancel.as_ref().is_some_and(Cancel::is_on) && start.elapsed() >= least {
                let cause = io::Error::new(io::ErrorKind::Interrupted, "the run was cancelled");
                return Err(Error::io("lock", path, cause));
            }
            std::thread::sleep(pause.min(left));
            if file.try_lock()? {
                return Ok(true);
            } else if is_needed.is_some_and(|is_needed| !is_needed()) {
                return Ok(false);
            }
            pause = MAX_POLL.min(pause * 2);
        }
        let cause = format_args!("another thread or process still held it after {timeout:?}");
        Err(Error::at(ErrorKind::LockTimeout, "lock", path, cause))
    }
}

/// Sorts the failures of locking. The inner error means that the cache cannot be written, and the
/// caller may go on to read it. The outer one, such as a time-out, must end the caller's run.
pub fn unless_unwritable<T>(locked: Result<T>) -> Result<Result<T>> {
    match locked {
        Err(error) if error.kind() != ErrorKind::Io || error.is_given_up() => Err(error),
        locked => Ok(locked),
    }
}

fn warn_of_no_locks(path: &Path, cause: &io::Error) -> String {
    let dir = path.parent().unwrap_or(path).display();
    let text = format!("{dir} has no file locks, so use it from one process at a time: {cause}");
    tracing::warn!("{text}");
    text
}

fn never_there(path: &Path) -> Error {
    let cause = "it is a symlink that leads nowhere, or something keeps removing it";
    Error::at(ErrorKind::Io, "lock", path, cause)
}
