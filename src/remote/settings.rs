//! Settings that have been checked. No error quotes a URL or a header, since either may hold a key.

use std::fmt::{self, Display};
use std::time::Duration;

use tonic::codegen::http::Uri;
use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue, MetadataMap};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use super::fault::innermost;
use crate::error::{Error, ErrorKind, Result};

/// The protocol forbids these in an instance name, which starts a blob's resource name.
const RESERVED_WORDS: [&str; 7] = [
    "actionResults",
    "actions",
    "blobs",
    "capabilities",
    "compressed-blobs",
    "operations",
    "uploads",
];
/// Anything shorter is no secret, and hiding it would garble every message.
const SHORTEST_SECRET: usize = 4;
const MAX_CAUSE: usize = 500;
const WINDOW_BYTES: u32 = 4 << 20;

#[derive(Clone)]
pub struct Address {
    is_encrypted: bool,
    authority: String,
}

impl Address {
    pub fn parse(url: &str) -> Result<Address, &'static str> {
        const NO_HOST: &str = "its URL must be grpc://HOST:PORT or grpcs://HOST:PORT";
        let uri: Uri = url.parse().map_err(|_| NO_HOST)?;
        let is_encrypted = match uri.scheme_str() {
            Some("grpc") => false,
            Some("grpcs") => true,
            _ => return Err(NO_HOST),
        };
        let authority = uri.authority().filter(|it| !it.host().is_empty()).ok_or(NO_HOST)?;
        if url.contains('@') {
            return Err("its URL must hold no user or password: send those in a header");
        }
        if authority.port().is_none() && authority.as_str() != authority.host() {
            return Err("the port in its URL must be a number up to 65535");
        }
        if uri.path().len() > 1 || url.contains(['?', '#']) {
            return Err(
                "its URL must end after the port: an instance name is a setting of its own",
            );
        }
        Ok(Address { is_encrypted, authority: authority.to_string() })
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "grpc{}://{}", if self.is_encrypted { "s" } else { "" }, self.authority)
    }
}

/// Each field is explained at its setter.
#[derive(Clone)]
pub struct Options {
    pub instance: String,
    pub authorities: Vec<Certificate>,
    pub identity: Option<Identity>,
    pub is_read_only: bool,
    pub timeout: Duration,
    pub transfer_timeout: Duration,
    pub finish_timeout: Duration,
    pub retry_after: Duration,
    pub max_result_size: u64,
}

pub struct Settings {
    pub address: Address,
    pub headers: MetadataMap,
    pub options: Options,
    /// Longest first.
    secrets: Vec<String>,
}

impl Settings {
    pub fn new(
        address: Result<Address, &str>,
        headers: &[(String, String)],
        options: Options,
    ) -> Result<Settings> {
        let address = address.map_err(invalid)?;
        let instance = &options.instance;
        let is_unfit = |part: &str| part.is_empty() || RESERVED_WORDS.contains(&part);
        if !instance.is_empty() && instance.split('/').any(is_unfit) {
            return Err(invalid(format_args!(
                "its instance name `{instance}` has a part that is empty or reserved"
            )));
        }
        if !address.is_encrypted && (options.identity.is_some() || !options.authorities.is_empty())
        {
            return Err(invalid("a certificate needs a grpcs:// URL"));
        }
        let is_pem = |pem: &Certificate| {
            memchr::memmem::find(pem.get_ref(), b"-----BEGIN CERTIFICATE-----").is_some()
        };
        if !options.authorities.iter().all(is_pem) {
            return Err(invalid("its CA certificate must be PEM text"));
        }
        // The last word too, which is the token in `Bearer TOKEN`.
        let mut secrets: Vec<_> = (headers.iter())
            .flat_map(|(_, value)| {
                [value.trim()].into_iter().chain(value.split_whitespace().last())
            })
            .filter(|secret| secret.len() >= SHORTEST_SECRET)
            .map(String::from)
            .collect();
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));

        let settings = Settings { address, headers: metadata(headers)?, options, secrets };
        settings
            .endpoint_with(ClientTlsConfig::new())
            .map_err(|error| invalid(innermost(&error)))?;
        Ok(settings)
    }

    /// Reads the system's certificates, if it needs them.
    pub fn endpoint(&self) -> Result<Endpoint, tonic::transport::Error> {
        self.endpoint_with(match self.options.authorities[..] {
            [] => ClientTlsConfig::new().with_native_roots(),
            _ => ClientTlsConfig::new(),
        })
    }

    fn endpoint_with(&self, tls: ClientTlsConfig) -> Result<Endpoint, tonic::transport::Error> {
        let Address { is_encrypted, authority } = &self.address;
        let scheme = if *is_encrypted { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"))?
            .user_agent(concat!("restamp/", env!("CARGO_PKG_VERSION")))?
            // So that a router does not forget the connection of an idle watch.
            .tcp_keepalive(Some(Duration::from_secs(60)))
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(4 * WINDOW_BYTES);
        if !is_encrypted {
            return Ok(endpoint);
        }
        let tls = tls.ca_certificates(self.options.authorities.iter().cloned());
        endpoint
            .tls_config(self.options.identity.iter().cloned().fold(tls, ClientTlsConfig::identity))
    }

    /// Makes text from a server fit to show: one short line, with no header that it echoed.
    pub fn scrub(&self, text: &str) -> String {
        let hide = |text: String, secret| text.replace(secret, "<hidden>");
        let text = self.secrets.iter().fold(text.to_owned(), hide);
        text.chars().take(MAX_CAUSE).map(|it| if it.is_control() { ' ' } else { it }).collect()
    }
}

fn metadata(headers: &[(String, String)]) -> Result<MetadataMap> {
    let mut map = MetadataMap::new();
    for (number, (name, value)) in (1..).zip(headers) {
        let unfit = |part, rule| invalid(format_args!("the {part} of header {number} must {rule}"));
        let name: AsciiMetadataKey = (name.parse())
            .map_err(|_| unfit("name", "be letters, digits and dashes, and not end in -bin"))?;
        let mut value: AsciiMetadataValue =
            (value.trim().parse().ok().filter(|_| value.is_ascii()))
                .ok_or_else(|| unfit("value", "be printable ASCII"))?;
        value.set_sensitive(true);
        map.append(name, value);
    }
    Ok(map)
}

fn invalid(cause: impl Display) -> Error {
    Error::new(ErrorKind::Remote, format_args!("cannot use the remote cache: {cause}"))
}
