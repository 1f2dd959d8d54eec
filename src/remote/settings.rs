//! The checked settings of a gRPC server, and its URL in the forms that Bazel and sbt accept.
//!
//! No error here quotes a URL, since it may hold a secret.

use std::fmt;
use std::sync::Arc;

use http::Uri;
use prost::Message;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::transport::{ClientTlsConfig, Endpoint, Identity};
use uuid::Uuid;

use super::api;
use super::digest::Sha256;
use crate::error::Result;
use crate::network::fault::innermost;
use crate::network::{NetworkOptions, Verifier, invalid};
use crate::platform;

const REQUEST_METADATA: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";
const EXPECTED_FORM: &str = "its URL must be grpc://HOST:PORT, grpcs://HOST:PORT or HOST:PORT";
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
/// HTTP/2 lets a server send this much for each round trip, on one stream and on all together.
const STREAM_WINDOW_BYTES: u32 = 8 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;

pub struct GrpcSettings {
    pub url: ServerUrl,
    pub instance: String,
    headers: MetadataMap,
    /// The server groups calls by this.
    invocation_id: Uuid,
    identity: Option<Identity>,
    verifier: Option<Verifier>,
}

impl GrpcSettings {
    pub fn new(
        url: Result<ServerUrl, &str>,
        instance: &str,
        identity: Option<Identity>,
        options: &NetworkOptions,
    ) -> Result<GrpcSettings> {
        let url = url.map_err(invalid)?;
        let instance = instance_name(&url, instance)?;
        let has_certificate = identity.is_some() || !options.authorities.is_empty();
        if has_certificate && !url.is_encrypted {
            return Err(invalid("a certificate needs a grpcs:// URL"));
        }
        let verifier = options.verifier()?;
        let headers = MetadataMap::from_headers(options.header_map()?);
        let settings =
            GrpcSettings { url, instance, headers, invocation_id: random_id(), identity, verifier };
        // This finds a bad client certificate now, without reading the system's certificates.
        settings.endpoint_with(ClientTlsConfig::new()).map_err(|it| invalid(innermost(&it)))?;
        Ok(settings)
    }

    /// The user's headers, and the `RequestMetadata` by which a server knows who calls and for what.
    pub fn headers(&self, action: Sha256) -> MetadataMap {
        let metadata = api::RequestMetadata {
            tool_details: Some(api::ToolDetails {
                tool_name: "restamp".into(),
                tool_version: env!("CARGO_PKG_VERSION").into(),
            }),
            action_id: action.to_api().hash,
            tool_invocation_id: self.invocation_id.to_string(),
            ..Default::default()
        };
        let mut headers = self.headers.clone();
        headers.insert_bin(REQUEST_METADATA, MetadataValue::from_bytes(&metadata.encode_to_vec()));
        headers
    }

    /// Reads the system's certificates, unless the builder was given others.
    pub fn endpoint(&self) -> Result<Endpoint, tonic::transport::Error> {
        self.endpoint_with(match self.verifier {
            None => ClientTlsConfig::new().with_native_roots(),
            Some(_) => ClientTlsConfig::new(),
        })
    }

    fn endpoint_with(&self, tls: ClientTlsConfig) -> Result<Endpoint, tonic::transport::Error> {
        let ServerUrl { is_encrypted, authority, .. } = &self.url;
        let scheme = if *is_encrypted { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"))?
            .user_agent(concat!("restamp/", env!("CARGO_PKG_VERSION")))?
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        if !is_encrypted {
            return Ok(endpoint);
        }
        let tls = self.identity.iter().cloned().fold(tls, ClientTlsConfig::identity);
        match self.verifier.clone() {
            Some(verifier) => endpoint.tls_config_with_verifier(tls, Arc::new(verifier)),
            None => endpoint.tls_config(tls),
        }
    }
}

pub fn random_id() -> Uuid {
    let random = || u128::from(platform::unique_number());
    uuid::Builder::from_random_bytes((random() << 64 | random()).to_le_bytes()).into_uuid()
}

fn instance_name(url: &ServerUrl, setting: &str) -> Result<String> {
    let bad = |shown: &str, fault| invalid(format_args!("its instance name {shown} {fault}"));
    let (name, shown) = match (&url.path[..], setting) {
        ("", name) => (name, format!("`{name}`")),
        (path, name) if name.is_empty() || name == path => (path, "in the URL".into()),
        (_, name) => return Err(bad(&format!("`{name}`"), "is not the one in its URL")),
    };
    let is_forbidden = |part: &str| part.is_empty() || RESERVED_WORDS.contains(&part);
    if !name.is_empty() && name.split('/').any(is_forbidden) {
        return Err(bad(&shown, "has a part that is empty or reserved"));
    }
    Ok(name.into())
}

#[derive(Clone)]
pub struct ServerUrl {
    pub is_encrypted: bool,
    pub authority: String,
    /// The instance name in the URL, or else empty.
    pub path: String,
}

impl ServerUrl {
    pub fn parse(url: &str) -> Result<ServerUrl, &'static str> {
        let has_scheme = url.contains("://");
        let uri = if has_scheme { url.parse() } else { format!("grpcs://{url}").parse() };
        let uri: Uri = uri.map_err(|_| EXPECTED_FORM)?;
        let is_encrypted = match uri.scheme_str() {
            Some("grpc") => false,
            Some("grpcs") => true,
            _ => return Err(EXPECTED_FORM),
        };
        let authority = uri.authority().filter(|it| !it.host().is_empty()).ok_or(EXPECTED_FORM)?;
        if url.contains('@') {
            return Err("its URL must hold no user or password: send those in a header");
        }
        // With neither a scheme nor a port, any stray word would be taken for a host.
        if authority.port().is_none() && !has_scheme {
            return Err(EXPECTED_FORM);
        }
        if authority.port().is_none() && authority.as_str() != authority.host() {
            return Err("the port in its URL must be a number up to 65535");
        }
        if url.contains(['?', '#']) {
            return Err("its URL must end after the port or the instance name");
        }
        if uri.path().contains('%') {
            return Err(
                "an instance name that needs escapes must be a setting, and not in the URL",
            );
        }
        let path = uri.path().trim_matches('/').into();
        Ok(ServerUrl { is_encrypted, authority: authority.to_string(), path })
    }
}

/// The path is left out, since a mistaken URL may have a secret there.
impl fmt::Display for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "grpc{}://{}", if self.is_encrypted { "s" } else { "" }, self.authority)
    }
}
