//! The trait of a remote result store, and a directory as one.

use std::io;
use std::sync::Arc;

use super::batch::BlobBatch;
use super::disk_store::{DiskStore, ExistingBlobs};
use super::entry::Entry;
use crate::store::lock::Sharing;
use crate::value::Digest;

/// A place where machines share results: give one to
/// [`TaskCache::remote`](crate::task::TaskCache::remote).
///
/// A store maps keys to entries, and digests to blobs. It is not trusted: restamp checks that an
/// entry belongs to its key, that its paths are the task's outputs, and that its blobs match their
/// digests. Each error becomes one warning, and the task runs. So a store that is down should fail
/// once, and then act as if it were empty.
///
/// ```
/// use restamp::Digest;
/// use restamp::task::{DiskStore, Entry, Store};
/// use std::{collections::HashMap, io, io::Read, sync::Mutex};
///
/// #[derive(Default)]
/// struct InMemory(Mutex<HashMap<Digest, Vec<u8>>>);
///
/// impl Store for InMemory {
///     fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>> {
///         let kept = self.0.lock().unwrap();
///         let Some(bytes) = kept.get(&key) else { return Ok(None) };
///         let entry = Entry::from_bytes(bytes)?;
///         for blob in entry.blobs() {
///             local.add_blob(&kept[&blob][..])?;
///         }
///         Ok(Some(entry))
///     }
///
///     fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()> {
///         let mut kept = self.0.lock().unwrap();
///         for blob in entry.blobs() {
///             let mut content = Vec::new();
///             local.open_blob(blob)?.read_to_end(&mut content)?;
///             kept.insert(blob, content);
///         }
///         kept.insert(key, entry.to_bytes());
///         Ok(())
///     }
/// }
/// ```
#[doc(alias = "action_cache")]
pub trait Store: Send + Sync {
    /// Gives the entry under `key`, after adding all its blobs to `local`.
    ///
    /// # Errors
    /// Whatever keeps it from answering. A key that it does not have is `None`.
    fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>>;

    /// Keeps `entry` under `key`, with its blobs from `local`. It may return before that is done.
    ///
    /// # Errors
    /// Whatever keeps it from storing this entry, or kept it from storing an earlier one.
    fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()>;

    /// Waits until the published entries are stored, or a time-out of the store's own passes. It is
    /// called at the end of a graph's run, and after a lone task that was not a hit.
    ///
    /// # Errors
    /// Whatever kept it from storing an entry.
    fn finish(&self) -> io::Result<()> {
        Ok(())
    }
}

impl<S: Store + ?Sized> Store for Arc<S> {
    fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>> {
        (**self).fetch(key, local)
    }

    fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()> {
        (**self).publish(key, entry, local)
    }

    fn finish(&self) -> io::Result<()> {
        (**self).finish()
    }
}

impl Store for DiskStore {
    fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>> {
        let Some(entry) = self.read_entry(key.padded())? else { return Ok(None) };
        if let Err(error) = copy_blobs(self, local, &entry) {
            // The work now runs and publishes its result, which replaces only blobs that are
            // missing.
            self.drop_damaged_blobs(&entry);
            return Err(error.into());
        }
        self.note_use(key.padded());
        Ok(Some(entry))
    }

    fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()> {
        let _lock = local.locker.acquire(&self.lock_path(), Sharing::Shared)?;
        copy_blobs(local, self, entry)?;
        Ok(self.write_entry(key.padded(), entry)?)
    }
}

fn copy_blobs(from: &DiskStore, to: &DiskStore, entry: &Entry) -> crate::error::Result<()> {
    let batch = BlobBatch::new(to, entry);
    let cursor = Default::default();
    batch.add_files(ExistingBlobs::Keep, |_, blob| from.content_of(blob, &cursor))?;
    batch.commit()
}
