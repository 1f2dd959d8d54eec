//! The builder's options with their defaults, and the checks that make settings of them.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue, MetadataMap};
use tonic::transport::{ClientTlsConfig, Endpoint, Identity};

use super::address::Address;
use super::tls::Verifier;
use crate::error::{Error, ErrorKind, Result};
use crate::remote::fault::innermost;

/// Every time limit is capped at a year, so that adding it to a clock cannot overflow.
pub const MAX_WAIT: Duration = Duration::from_secs(365 * 86_400);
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
/// A shorter header value is no secret, and hiding it would garble every message.
const MIN_SECRET_BYTES: usize = 4;
const MAX_CAUSE_CHARS: usize = 500;
/// HTTP/2 lets a server send this much for each round trip, on one stream and on all together.
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;

/// The setters of `RemoteCacheBuilder` explain these fields.
#[derive(Clone)]
pub struct Options {
    pub instance: String,
    /// Each is PEM text.
    pub authorities: Vec<Vec<u8>>,
    pub identity: Option<Identity>,
    pub is_read_only: bool,
    pub timeout: Duration,
    pub lookup_timeout: Duration,
    pub transfer_timeout: Duration,
    pub finish_timeout: Duration,
    pub retry_after: Duration,
    pub retry_after_outage: Duration,
    pub max_result_size: u64,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            instance: String::new(),
            authorities: Vec::new(),
            identity: None,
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

pub struct Settings {
    pub address: Address,
    pub headers: MetadataMap,
    pub options: Options,
    verifier: Option<Verifier>,
    /// The longest comes first, or hiding a part of a secret would leave the rest of it to be seen.
    secrets: Vec<String>,
}

impl Settings {
    pub fn new(
        address: Result<Address, &str>,
        headers: &[(String, String)],
        mut options: Options,
    ) -> Result<Settings> {
        let address = address.map_err(invalid)?;
        options.instance = instance_name(&address, &options.instance)?;
        let has_certificate = options.identity.is_some() || !options.authorities.is_empty();
        if has_certificate && !address.is_encrypted {
            return Err(invalid("a certificate needs a grpcs:// URL"));
        }
        let verifier = match &options.authorities[..] {
            [] => None,
            authorities => Some(Verifier::trusting(authorities).map_err(invalid)?),
        };
        let secrets = secrets(headers);
        let settings =
            Settings { address, headers: metadata(headers)?, options, verifier, secrets };
        // This finds a bad client certificate now, without reading the system's certificates.
        settings
            .endpoint_with(ClientTlsConfig::new())
            .map_err(|error| invalid(innermost(&error)))?;
        Ok(settings)
    }

    /// Reads the system's certificates, unless the builder was given others.
    pub fn endpoint(&self) -> Result<Endpoint, tonic::transport::Error> {
        self.endpoint_with(match self.verifier {
            None => ClientTlsConfig::new().with_native_roots(),
            Some(_) => ClientTlsConfig::new(),
        })
    }

    fn endpoint_with(&self, tls: ClientTlsConfig) -> Result<Endpoint, tonic::transport::Error> {
        let Address { is_encrypted, authority, .. } = &self.address;
        let scheme = if *is_encrypted { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"))?
            .user_agent(concat!("restamp/", env!("CARGO_PKG_VERSION")))?
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        if !is_encrypted {
            return Ok(endpoint);
        }
        let tls = self.options.identity.iter().cloned().fold(tls, ClientTlsConfig::identity);
        match self.verifier.clone() {
            Some(verifier) => endpoint.tls_config_with_verifier(tls, Arc::new(verifier)),
            None => endpoint.tls_config(tls),
        }
    }

    /// Makes text from a server fit to show: one short line, with no header that it echoed.
    pub fn scrub(&self, text: &str) -> String {
        let hide = |text: String, secret| text.replace(secret, "<hidden>");
        let text = self.secrets.iter().fold(text.to_owned(), hide);
        text.chars()
            .take(MAX_CAUSE_CHARS)
            .map(|it| if it.is_control() { ' ' } else { it })
            .collect()
    }
}

fn instance_name(address: &Address, setting: &str) -> Result<String> {
    let (name, shown) = match (&address.path[..], setting) {
        ("", name) => (name, format!("`{name}`")),
        (path, name) if name.is_empty() || name == path => (path, "in the URL".into()),
        (_, name) => {
            return Err(invalid(format_args!(
                "its instance name `{name}` is not the one in its URL"
            )));
        }
    };
    let is_forbidden = |part: &str| part.is_empty() || RESERVED_WORDS.contains(&part);
    if !name.is_empty() && name.split('/').any(is_forbidden) {
        return Err(invalid(format_args!(
            "its instance name {shown} has a part that is empty or reserved"
        )));
    }
    Ok(name.into())
}

/// Each header's value is a secret, and so is its last word, which is the token in `Bearer TOKEN`.
fn secrets(headers: &[(String, String)]) -> Vec<String> {
    let mut secrets: Vec<_> = (headers.iter())
        .flat_map(|(_, value)| [value.trim()].into_iter().chain(value.split_whitespace().last()))
        .filter(|secret| secret.len() >= MIN_SECRET_BYTES)
        .map(String::from)
        .collect();
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    secrets
}

fn metadata(headers: &[(String, String)]) -> Result<MetadataMap> {
    let mut map = MetadataMap::new();
    for (number, (name, value)) in (1..).zip(headers) {
        let malformed =
            |part, rule| invalid(format_args!("the {part} of header {number} must {rule}"));
        let name: AsciiMetadataKey = (name.parse())
            .map_err(|_| malformed("name", "be letters, digits and dashes, and not end in -bin"))?;
        let mut value: AsciiMetadataValue =
            (value.trim().parse().ok().filter(|_| value.is_ascii()))
                .ok_or_else(|| malformed("value", "be printable ASCII"))?;
        value.set_sensitive(true);
        map.append(name, value);
    }
    Ok(map)
}

fn invalid(cause: impl Display) -> Error {
    Error::new(ErrorKind::Remote, format_args!("cannot use the remote cache: {cause}"))
}
