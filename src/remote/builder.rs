//! The public face of the settings.

use std::fmt;
use std::time::Duration;

use tonic::transport::{Certificate, Identity};

use super::RemoteCache;
use super::settings::{Address, Options, Settings};
use crate::error::Result;

/// Longer than any build, and short enough to add to a clock.
const MAX_WAIT: Duration = Duration::from_secs(365 * 86_400);

/// The settings of a [`RemoteCache`]. Its `Debug` form shows no header and no key.
#[derive(Clone)]
#[must_use]
pub struct RemoteCacheBuilder {
    address: Result<Address, &'static str>,
    headers: Vec<(String, String)>,
    options: Options,
}

impl RemoteCacheBuilder {
    pub(super) fn new(url: &str) -> RemoteCacheBuilder {
        let options = Options {
            instance: String::new(),
            authorities: Vec::new(),
            identity: None,
            is_read_only: false,
            timeout: Duration::from_secs(3),
            transfer_timeout: Duration::from_secs(60),
            finish_timeout: Duration::from_secs(120),
            retry_after: Duration::from_secs(30),
            max_result_size: 16 << 30,
        };
        RemoteCacheBuilder { address: Address::parse(url), headers: Vec::new(), options }
    }

    /// The instance name, by which a server tells its caches apart. It is empty unless set.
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
    pub fn ca_certificate(mut self, pem: impl AsRef<[u8]>) -> RemoteCacheBuilder {
        self.options.authorities.push(Certificate::from_pem(pem));
        self
    }

    /// Identifies this client to the server by a certificate chain and its private key, both as PEM.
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

    /// How long connecting, or one look-up, may take with its retries. The default is 3 s.
    ///
    /// A dead server costs a run this and at most a second more.
    pub fn timeout(mut self, timeout: Duration) -> RemoteCacheBuilder {
        self.options.timeout = timeout.min(MAX_WAIT);
        self
    }

    /// How long a server that is alive may take over one batch of up to 4 MiB, or over each MiB of a
    /// larger file. The default is 60 s.
    pub fn transfer_timeout(mut self, timeout: Duration) -> RemoteCacheBuilder {
        self.options.transfer_timeout = timeout.min(MAX_WAIT);
        self
    }

    /// How long the end of a run waits for uploads, before it drops them with a warning. The default
    /// is 120 s.
    pub fn finish_timeout(mut self, timeout: Duration) -> RemoteCacheBuilder {
        self.options.finish_timeout = timeout.min(MAX_WAIT);
        self
    }

    /// How long a server that failed is left alone. The default is 30 s.
    ///
    /// It is then tried in the background, so that no task waits. Each try that fails doubles the
    /// pause, up to eight times this.
    pub fn retry_after(mut self, pause: Duration) -> RemoteCacheBuilder {
        self.options.retry_after = pause.clamp(Duration::from_millis(10), MAX_WAIT);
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
    /// certificate is malformed, or if a certificate is given for `grpc://`.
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
