//! The server as a `Store`.

use std::sync::Arc;
use std::{fmt, io, thread};

use super::config::Settings;
use super::transfer::{Breaker, Direction, Upload, UploadQueue, download};
use crate::parallel::threads;
use crate::task::{DiskStore, Entry, Store};
use crate::value::Digest;

/// A cache on a server of the Remote Execution API v2. See the [module](super) for an example.
///
/// It connects when a task first misses on disk, so a run with nothing to do never touches the
/// network. A miss then costs one round trip. A hit costs up to three: the result, its list of
/// files, and the files that the disk lacks, which are fetched up to 16 MiB at a time.
///
/// Its calls block, and may be made from inside a tokio runtime. Clones share the connection.
#[derive(Clone)]
#[doc(alias = "bazel", alias = "reapi")]
pub struct RemoteCache {
    breaker: Arc<Breaker>,
    uploads: Arc<UploadQueue>,
}

impl RemoteCache {
    pub(super) fn new(settings: Settings) -> RemoteCache {
        let breaker = Breaker::new(settings);
        RemoteCache { uploads: UploadQueue::new(breaker.clone()), breaker }
    }
}

impl Store for RemoteCache {
    fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>> {
        if self.breaker.is_paused(Direction::Download) {
            return Ok(None);
        }
        let fetch = || {
            let work = |connection: &_| download(connection, key, local);
            self.breaker.attempt(Direction::Download, "a result", work)
        };
        // The caller's thread may belong to a tokio runtime, where blocking on ours would panic.
        let fetched = thread::scope(|scope| threads::spawn(scope, fetch).map(threads::join));
        let fetched = fetched.unwrap_or_else(|| Err("no thread can be started".into()));
        fetched.map(Option::flatten).map_err(io::Error::other)
    }

    fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()> {
        if !self.breaker.settings.options.is_read_only {
            self.uploads.push(Upload { key, entry: entry.clone(), local: local.clone() });
        }
        self.uploads.take_warnings()
    }

    fn finish(&self) -> io::Result<()> {
        self.uploads.finish();
        self.uploads.take_warnings()
    }
}

impl fmt::Debug for RemoteCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { address, options, .. } = &*self.breaker.settings;
        f.debug_struct("RemoteCache")
            .field("url", &address.to_string())
            .field("instance", &options.instance)
            .field("read_only", &options.is_read_only)
            .finish_non_exhaustive()
    }
}
