//! The server as a `Store`.

use std::sync::Arc;
use std::{fmt, io, thread};

use super::RemoteCacheBuilder;
use super::download::download;
use super::queue::Queue;
use super::session::{Direction, Session};
use super::settings::Settings;
use super::upload::Upload;
use crate::parallel::threads;
use crate::task::{DiskStore, Entry, Store};
use crate::value::Digest;

/// A cache on a server of the Remote Execution API v2. See the [module](super) for an example.
///
/// It connects when a task first misses on disk, so a run with nothing to do never touches the
/// network. A miss then costs one round trip. A small hit costs up to three, and there is one more
/// for each file over 1 MiB, and for each further 1,000 files or 4 MiB, that the disk lacks.
///
/// Its calls block, and may be made from inside a tokio runtime. Clones share the connection.
#[derive(Clone)]
#[doc(alias = "bazel", alias = "reapi")]
pub struct RemoteCache {
    session: Arc<Session>,
    uploads: Arc<Queue>,
}

impl RemoteCache {
    /// Starts on the settings for the server at `grpc://HOST:PORT`, or at `grpcs://HOST:PORT` with
    /// TLS. Without a port, they mean 80 and 443.
    pub fn builder(url: impl AsRef<str>) -> RemoteCacheBuilder {
        RemoteCacheBuilder::new(url.as_ref())
    }

    pub(super) fn new(settings: Settings) -> RemoteCache {
        let session = Session::new(settings);
        RemoteCache { uploads: Queue::new(session.clone()), session }
    }
}

impl Store for RemoteCache {
    fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>> {
        if self.session.is_paused(Direction::Download) {
            return Ok(None);
        }
        let fetch = || {
            (self.session).attempt(Direction::Download, "a result", |it| download(it, key, local))
        };
        // The caller's thread may belong to a runtime, and could then not block on ours.
        let fetched = thread::scope(|scope| threads::spawn(scope, fetch).map(threads::join));
        let fetched = fetched.unwrap_or_else(|| Err("no thread can be started".into()));
        fetched.map(Option::flatten).map_err(io::Error::other)
    }

    fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()> {
        let session = &self.session;
        if !session.settings.options.is_read_only && !session.is_paused(Direction::Upload) {
            self.uploads.push(Upload { key, entry: entry.clone(), local: local.clone() })?;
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
        let Settings { address, options, .. } = &*self.session.settings;
        f.debug_struct("RemoteCache")
            .field("url", &address.to_string())
            .field("instance", &options.instance)
            .field("read_only", &options.is_read_only)
            .finish_non_exhaustive()
    }
}
