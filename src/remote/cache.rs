//! The server as a `Store`, and its builder.

use std::sync::Arc;
use std::{fmt, io};

use tonic::transport::Identity;

use super::client::GrpcServer;
use super::settings::{GrpcSettings, ServerUrl};
use crate::error::Result;
use crate::network::{Breaker, NetworkOptions, NetworkStore, option_setters};
use crate::task::{DiskStore, Entry, Store};
use crate::value::Digest;

/// A cache on a server of the Remote Execution API v2. See the [module](super) for an example.
///
/// It connects when a task first misses on disk, so a run with nothing to do never touches the
/// network. A miss then costs one round trip. A hit costs up to three: the result, its list of
/// files, and the files that the disk lacks, which are fetched up to 16 MiB at a time.
///
/// Its calls block, and may be made from inside a tokio runtime. Clones share the connection.
#[derive(Clone, Debug)]
#[doc(alias = "bazel", alias = "reapi")]
pub struct RemoteCache {
    store: Arc<NetworkStore>,
    #[expect(dead_code, reason = "`Debug` shows it")]
    instance: String,
}

/// The settings of a [`RemoteCache`]. Its `Debug` form shows no header and no key.
#[derive(Clone)]
#[must_use]
pub struct RemoteCacheBuilder {
    url: Result<ServerUrl, &'static str>,
    instance: String,
    identity: Option<Identity>,
    options: NetworkOptions,
}

impl RemoteCache {
    /// Starts on the settings for the server at `url`.
    ///
    /// `grpcs://HOST:PORT` uses TLS, and `grpc://HOST:PORT` does not. Without a port, they mean 443
    /// and 80. A bare `HOST:PORT` uses TLS, as it does in Bazel. A path is the
    /// [instance name](RemoteCacheBuilder::instance), as it is in sbt: `grpc://HOST:PORT/main`.
    pub fn builder(url: impl AsRef<str>) -> RemoteCacheBuilder {
        let (url, options) = (ServerUrl::parse(url.as_ref()), NetworkOptions::default());
        RemoteCacheBuilder { url, instance: String::new(), identity: None, options }
    }
}

impl RemoteCacheBuilder {
    /// The instance name, by which a server tells its caches apart. The default is the path of the
    /// URL, which is usually empty.
    pub fn instance(mut self, name: impl Into<String>) -> RemoteCacheBuilder {
        self.instance = name.into();
        self
    }

    /// Identifies this client to the server by a certificate chain and its private key, both PEM.
    pub fn client_certificate(
        mut self,
        chain_pem: impl AsRef<[u8]>,
        key_pem: impl AsRef<[u8]>,
    ) -> RemoteCacheBuilder {
        self.identity = Some(Identity::from_pem(chain_pem, key_pem));
        self
    }

    option_setters!(RemoteCacheBuilder);

    /// Checks the settings. It makes no connection and starts no thread.
    ///
    /// # Errors
    /// [`ErrorKind::Remote`](crate::ErrorKind::Remote) if the URL, the instance name, a header or a
    /// certificate is malformed, if a certificate is given for `grpc://`, or if the URL and
    /// [`instance`](Self::instance) name different instances.
    pub fn build(self) -> Result<RemoteCache> {
        let settings = GrpcSettings::new(self.url, &self.instance, self.identity, &self.options)?;
        let (name, instance) = (settings.url.to_string(), settings.instance.clone());
        let settings = Arc::new(settings);
        let connect = move |options| GrpcServer::new(settings.clone(), options);
        let store = NetworkStore::new(Breaker::new(name, self.options, &[], connect));
        Ok(RemoteCache { store, instance })
    }
}

impl fmt::Debug for RemoteCacheBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemoteCacheBuilder")
            .field("url", &self.url.as_ref().ok().map(ServerUrl::to_string))
            .field("instance", &self.instance)
            .field("read_only", &self.options.is_read_only)
            .finish_non_exhaustive()
    }
}

impl Store for RemoteCache {
    fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>> {
        self.store.fetch(key, local)
    }

    fn publish(&self, key: Digest, entry: &Entry, local: &DiskStore) -> io::Result<()> {
        self.store.publish(key, entry, local)
    }

    fn finish(&self) -> io::Result<()> {
        self.store.finish()
    }
}
