//! The seam at which another store joins the one on disk.

use std::io;
use std::sync::Arc;

use super::{DiskStore, Entry};
use crate::value::Digest;

/// A place where machines share results: give one to [`TaskCache::remote`](super::TaskCache::remote).
///
/// A store maps keys to entries, and digests to blobs. It is not trusted: restamp checks whose an
/// entry is, where its paths lead and what its blobs hold. Each error becomes one warning, and the
/// task runs, so a store that is down should fail once and then act as if it were empty.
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
pub trait Store: Send + Sync {
    /// The entry under `key`, once all its blobs are in `local`.
    ///
    /// # Errors
    /// Whatever keeps it from answering. A key that it does not have is `None`.
    fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>>;

    /// Keeps `entry` under `key`, with its blobs from `local`. It may return before that is done.
    ///
    /// # Errors
    /// Whatever keeps it from storing this entry, or kept it from storing an earlier one.
    fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()>;

    /// Waits, within a bound of its own, for what was published. The run of a graph ends with this
    /// call, and so does that of a lone task unless it is a hit.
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
