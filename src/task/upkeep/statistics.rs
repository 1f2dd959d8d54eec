//! Measuring the store, the states and the trash.

use std::fmt;
use std::path::Path;

use crate::error::Result;
use crate::store::disk::files_below;
use crate::task::define::TaskCache;
use crate::task::outputs;
use crate::task::storage::StoreFolder;

/// What a store holds, or what a collection removed. It displays as one line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    pub(super) entries: usize,
    pub(super) blobs: usize,
    pub(super) bytes: u64,
    pub(super) trash_bytes: u64,
    pub(super) tasks: usize,
    pub(super) state_bytes: u64,
}

impl Statistics {
    /// How many results there are.
    pub fn entries(&self) -> usize {
        self.entries
    }

    /// How many distinct files their outputs have.
    pub fn blobs(&self) -> usize {
        self.blobs
    }

    /// The length of the entries and the blobs together.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The length of the files in the trash.
    pub fn trash_bytes(&self) -> u64 {
        self.trash_bytes
    }

    /// How many tasks have a last run in this checkout.
    pub fn tasks(&self) -> usize {
        self.tasks
    }

    /// The length of what this checkout keeps of those runs, with the tasks' private caches.
    pub fn state_bytes(&self) -> u64 {
        self.state_bytes
    }
}

impl fmt::Display for Statistics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Statistics { entries, blobs, bytes, trash_bytes, .. } = self;
        write!(f, "results: {entries}, files: {blobs}, bytes: {bytes}, ")?;
        write!(f, "bytes in the trash: {trash_bytes}")
    }
}

impl TaskCache {
    /// Measures the store on disk, the states and the trash, at the cost of a stat for each file in
    /// them.
    ///
    /// # Errors
    /// If a directory of the store cannot be listed.
    pub fn statistics(&self) -> Result<Statistics> {
        let entries = self.store().list(StoreFolder::Entries)?;
        let blobs = self.store().list(StoreFolder::Blobs)?;
        let trashes = outputs::trash(self).directories();
        Ok(Statistics {
            entries: entries.len(),
            blobs: blobs.len(),
            bytes: entries.iter().chain(&blobs).map(|item| item.size).sum(),
            trash_bytes: trashes.iter().map(|trash| bytes_below(trash)).sum::<Result<_>>()?,
            tasks: self.states().ids(|_| true)?.len(),
            state_bytes: bytes_below(self.states_dir())?,
        })
    }
}

pub fn bytes_below(dir: &Path) -> Result<u64> {
    Ok(files_below(dir)?.iter().map(|(_, stat)| stat.size).sum())
}
