//! Checkouts with a remote cache.

use std::time::Duration;

use restamp::remote::{RemoteCache, RemoteCacheBuilder};

use crate::builds::Build;
pub use crate::workloads::*;

/// Settings under which a busy machine does not pass for a dead server.
pub fn patient(url: &str) -> RemoteCacheBuilder {
    // Nor does a pause end by itself, however long a test takes.
    RemoteCache::builder(url).timeout(AMPLE).retry_after(Duration::MAX)
}

/// A new checkout.
pub fn client(settings: RemoteCacheBuilder) -> Build {
    Build::new().with(|tasks| tasks.remote(settings.build().unwrap()))
}
