//! The locks that one operation holds.

use std::path::Path;

use super::{Lock, Sharing, unless_unwritable};
use crate::error::{Error, Result};
use crate::store::disk::address::Folder;
use crate::store::settings::Settings;
use crate::store::tags;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// The operation creates nothing, not even a lock file.
    Read,
    Write,
}

/// The locks of one operation, outermost first.
///
/// If a lock file cannot be created, as in a read-only cache, the operation goes on
/// without that lock. Reading is still safe, because records are replaced atomically. Writing is
/// not, so every writer must call [`LockSet::check_writable`] first.
pub struct LockSet<'a> {
    settings: &'a Settings,
    access: Access,
    held: Vec<Lock>,
    refusal: Option<Error>,
}

impl<'a> LockSet<'a> {
    pub fn new(settings: &'a Settings, access: Access) -> LockSet<'a> {
        LockSet { settings, access, held: Vec::new(), refusal: None }
    }

    pub fn file(&mut self, path: &Path, sharing: Sharing) -> Result<()> {
        self.acquire(path, sharing, || ())
    }

    /// Locks a folder, within `depth` transactions.
    pub fn folder(&mut self, folder: &Folder, depth: usize, sharing: Sharing) -> Result<()> {
        let settings = self.settings;
        self.acquire(&folder.lock(depth), sharing, || {
            if depth == 0
                && folder.level() == 0
                && let Err(error) = tags::add_if_ours(folder, settings)
            {
                tracing::debug!(%error, "the cache directory is not tagged");
            }
        })
    }

    fn acquire(
        &mut self,
        path: &Path,
        sharing: Sharing,
        before_creating: impl FnOnce(),
    ) -> Result<()> {
        let locker = &self.settings.locker;
        let mut lock = locker.acquire_existing(path, sharing);
        if self.access == Access::Write && self.refusal.is_none() && matches!(lock, Ok(None)) {
            before_creating();
            lock = locker.acquire(path, sharing).map(Some);
        }
        match unless_unwritable(lock)? {
            Ok(lock) => self.held.extend(lock),
            Err(refusal) => _ = self.refusal.get_or_insert(refusal),
        }
        Ok(())
    }

    /// Fails, with the cause, if one of the locks could not be acquired.
    pub fn check_writable(&self) -> Result<()> {
        self.refusal.as_ref().map_or(Ok(()), |refusal| Err(refusal.duplicate()))
    }

    pub fn refuse_writing(&mut self, refusal: Error) {
        self.refusal = Some(refusal);
    }
}
