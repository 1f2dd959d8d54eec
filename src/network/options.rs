//! The settings that every store on the network has: headers, certificates, time limits and sizes.
//!
//! No error here quotes a header, since it may hold a secret.

use std::fmt::Display;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::tls::Verifier;
use crate::error::{Error, ErrorKind, Result};

/// Every time limit is capped at a year, so that adding it to a clock cannot overflow.
pub const MAX_WAIT: Duration = Duration::from_secs(365 * 86_400);

/// The setters in [`option_setters`] explain these fields.
#[derive(Clone)]
pub struct NetworkOptions {
    pub headers: Vec<(String, String)>,
    /// Each is PEM text.
    pub authorities: Vec<Vec<u8>>,
    pub is_read_only: bool,
    pub timeout: Duration,
    pub lookup_timeout: Duration,
    pub transfer_timeout: Duration,
    pub finish_timeout: Duration,
    pub retry_after: Duration,
    pub retry_after_outage: Duration,
    pub max_result_size: u64,
}

impl Default for NetworkOptions {
    fn default() -> NetworkOptions {
        NetworkOptions {
            headers: Vec::new(),
            authorities: Vec::new(),
            is_read_only: false,
            timeout: Duration::from_secs(3),
            lookup_timeout: Duration::from_secs(30),
            transfer_timeout: Duration::from_secs(60),
            finish_timeout: MAX_WAIT,
            retry_after: Duration::from_secs(30),
            retry_after_outage: Duration::from_secs(1),
            max_result_size: 16 << 30,
        }
    }
}

impl NetworkOptions {
    /// The verifier for the certificates that were given, or `None` if the system's are to be used.
    pub fn verifier(&self) -> Result<Option<Verifier>> {
        let pems = Some(&self.authorities).filter(|pems| !pems.is_empty());
        pems.map(|pems| Verifier::trusting(pems).map_err(invalid)).transpose()
    }

    pub fn header_map(&self) -> Result<HeaderMap> {
        let mut map = HeaderMap::new();
        for (number, (name, value)) in (1..).zip(&self.headers) {
            let malformed =
                |part, rule| invalid(format_args!("the {part} of header {number} must {rule}"));
            let name = name.parse().ok().filter(|it: &HeaderName| !it.as_str().ends_with("-bin"));
            let name = name.ok_or_else(|| {
                malformed("name", "be letters, digits and dashes, and not end in -bin")
            })?;
            let mut value: HeaderValue = (value.trim().parse().ok().filter(|_| value.is_ascii()))
                .ok_or_else(|| malformed("value", "be printable ASCII"))?;
            value.set_sensitive(true);
            map.append(name, value);
        }
        Ok(map)
    }
}

pub fn invalid(cause: impl Display) -> Error {
    Error::new(ErrorKind::Remote, format_args!("cannot use the remote cache: {cause}"))
}

/// The public setters of a builder that has [`NetworkOptions`] in its field `options`.
macro_rules! option_setters {
    ($builder:ty) => {
        /// Adds a header to every request, such as an API key. Without TLS it is not encrypted.
        pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> $builder {
            self.options.headers.push((name.into(), value.into()));
            self
        }

        /// Trusts the certificates in this PEM text, in place of the system's. It may be called
        /// again.
        ///
        /// A server's self-signed certificate may be given too, if it lists the server's host among
        /// its subject alternative names.
        pub fn ca_certificate(mut self, pem: impl AsRef<[u8]>) -> $builder {
            self.options.authorities.push(pem.as_ref().to_vec());
            self
        }

        /// Whether to download only. Off by default.
        pub fn read_only(mut self, read_only: bool) -> $builder {
            self.options.is_read_only = read_only;
            self
        }

        /// How long the server may be silent or unreachable before it counts as down. The default
        /// is 3 s. A dead server costs a run this and at most a second more.
        ///
        /// By default, one look-up may take 30 s as long as the server answers other requests. Once
        /// you set a time here, it limits each look-up too, and one that takes longer is a miss.
        pub fn timeout(mut self, timeout: std::time::Duration) -> $builder {
            self.options.timeout = timeout.min($crate::network::MAX_WAIT);
            self.options.lookup_timeout = self.options.timeout;
            self
        }

        /// How long transfers may make no progress while the server is alive. The default is 60 s.
        ///
        /// Progress is an answer, or 16 KiB sent or received, so a slow network does not time out.
        pub fn transfer_timeout(mut self, timeout: std::time::Duration) -> $builder {
            self.options.transfer_timeout = timeout.min($crate::network::MAX_WAIT);
            self
        }

        /// How long the end of a run waits for uploads, before it drops them with a warning. By
        /// default it waits for as long as they [make progress](Self::transfer_timeout).
        pub fn finish_timeout(mut self, timeout: std::time::Duration) -> $builder {
            self.options.finish_timeout = timeout.min($crate::network::MAX_WAIT);
            self
        }

        /// How long a server that failed is left alone. The default is 1 s for a server that went
        /// down, and 30 s for one that refuses requests or keeps failing them.
        ///
        /// The server is then tried in the background, so that no task waits. Each try that fails
        /// doubles the pause, up to eight times this setting, or 4 minutes by default.
        pub fn retry_after(mut self, pause: std::time::Duration) -> $builder {
            self.options.retry_after =
                pause.clamp(std::time::Duration::from_millis(10), $crate::network::MAX_WAIT);
            self.options.retry_after_outage = self.options.retry_after;
            self
        }

        /// The most bytes of output files that one result may have, to be uploaded or downloaded.
        /// The default is 16 GiB.
        pub fn max_result_size(mut self, bytes: u64) -> $builder {
            self.options.max_result_size = bytes;
            self
        }
    };
}
pub(crate) use option_setters;
