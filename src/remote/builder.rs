//! The public builder, which collects the settings that `config` checks.

use std::fmt;
use std::time::Duration;

use tonic::transport::Identity;

use super::RemoteCache;
use super::config::{Address, MAX_WAIT, Options, Settings};
use crate::error::Result;

/// The settings of a [`RemoteCache`]. Its `Debug` form shows no header and no key.
#[derive(Clone)]
#[must_use]
pub struct RemoteCacheBuilder {
    address: Result<Address, &'static str>,
    headers: Vec<(String, String)>,
    options: Options,
}

impl RemoteCache {
    /// Starts on the settings for the server at `url`.
    ///
    /// `grpcs://HOST:PORT` uses TLS, and `grpc://HOST:PORT` does not. Without a port, they mean 443
    /// and 80. A bare `HOST:PORT` uses TLS, as it does in Bazel. A path is the
    /// [instance name](RemoteCacheBuilder::instance), as it is in sbt: `grpc://HOST:PORT/main`.
    pub fn builder(url: impl AsRef<str>) -> RemoteCacheBuilder {
        let address = Address::parse(url.as_ref());
        RemoteCacheBuilder { address, headers: Vec::new(), options: Options::default() }
    }
}

impl RemoteCacheBuilder {
    /// The instance name, by which a server tells its caches apart. The default is the path of the
    /// URL, which is usually empty.
    pub fn instance(mut self, name: impl Into<String>) -> RemoteCacheBuilder {
        self.options.instance = name.into();
        self
    }

    /// Adds a header to every request, such as an API key. Over `grpc://` it is not encrypted.
    pub fn header(
        mut self,
        name: impl Into<String>,
        value: impl Into<String>,
    ) -> RemoteCacheBuilder {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Trusts the certificates in this PEM text, in place of the system's. It may be called again.
    ///
    /// A server's self-signed certificate may be given too, if it lists the server's host among its
    /// subject alternative names.
    pub fn ca_certificate(mut self, pem: impl AsRef<[u8]>) -> RemoteCacheBuilder {
        self.options.authorities.push(pem.as_ref().to_vec());
        self
    }

    /// Identifies this client to the server by a certificate chain and its private key, both as
    /// PEM.
    pub fn client_certificate(
        mut self,
        chain_pem: impl AsRef<[u8]>,
        key_pem: impl AsRef<[u8]>,
    ) -> RemoteCacheBuilder {
        self.options.identity = Some(Identity::from_pem(chain_pem, key_pem));
        self
    }

    /// Whether to download only. Off by default.
    pub fn read_only(mut self, read_only: bool) -> RemoteCacheBuilder {
        self.options.is_read_only = read_only;
        self
    }

    /// How long the server may be silent or unreachable before it counts as down. The default is 3
    /// s. A dead server costs a run this and at most a second more.
    ///
    /// By default, one look-up may take 30 s as long as the server answers other requests. Once you
    /// set a time here, it limits each look-up too, and one that takes longer is a miss.
    pub fn timeout(mut self, timeout: Duration) -> RemoteCacheBuilder {
        self.options.timeout = timeout.min(MAX_WAIT);
        self.options.lookup_timeout = self.options.timeout;
        self
    }

    /// How long transfers may make no progress while the server is alive. The default is 60 s.
    ///
    /// Progress is an answer, or 16 KiB sent or received, so a slow network does not time out.
    pub fn transfer_timeout(mut self, timeout: Duration) -> RemoteCacheBuilder {
        self.options.transfer_timeout = timeout.min(MAX_WAIT);
        self
    }

    /// How long the end of a run waits for uploads, before it drops them with a warning. By default
    /// it waits for as long as they [make progress](Self::transfer_timeout).
    pub fn finish_timeout(mut self, timeout: Duration) -> RemoteCacheBuilder {
        self.options.finish_timeout = timeout.min(MAX_WAIT);
        self
    }

    /// How long a server that failed is left alone. The default is 1 s for a server that went down,
    /// and 30 s for one that refuses requests or keeps failing them.
    ///
    /// The server is then tried in the background, so that no task waits. Each try that fails
    /// doubles the pause, up to eight times this setting, or 4 minutes by default.
    pub fn retry_after(mut self, pause: Duration) -> RemoteCacheBuilder {
        self.options.retry_after = pause.clamp(Duration::from_millis(10), MAX_WAIT);
        self.options.retry_after_outage = self.options.retry_after;
        self
    }

    /// The most bytes of output files that one result may have, to be uploaded or downloaded. The
    /// default is 16 GiB.
    pub fn max_result_size(mut self, bytes: u64) -> RemoteCacheBuilder {
        self.options.max_result_size = bytes;
        self
    }

    /// Checks the settings. It makes no connection and starts no thread.
    ///
    /// # Errors
    /// [`ErrorKind::Remote`](crate::ErrorKind::Remote) if the URL, the instance name, a header or a
    /// certificate is malformed, if a certificate is given for `grpc://`, or if the URL and
    /// [`instance`](Self::instance) name different instances.
    pub fn build(self) -> Result<RemoteCache> {
        Settings::new(self.address, &self.headers, self.options).map(RemoteCache::new)
    }
}

impl fmt::Debug for RemoteCacheBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemoteCacheBuilder")
            .field("url", &self.address.as_ref().ok().map(Address::to_string))
            .field("instance", &self.options.instance)
            .field("read_only", &self.options.is_read_only)
            .finish_non_exhaustive()
    }
}
