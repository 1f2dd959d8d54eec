//! A server's URL, in the forms that Bazel and sbt accept.

use std::fmt;

use tonic::codegen::http::Uri;

const EXPECTED_FORM: &str = "its URL must be grpc://HOST:PORT, grpcs://HOST:PORT or HOST:PORT";

#[derive(Clone)]
pub struct Address {
    pub is_encrypted: bool,
    pub authority: String,
    /// The instance name in the URL, or else empty.
    pub path: String,
}

impl Address {
    pub fn parse(url: &str) -> Result<Address, &'static str> {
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
        Ok(Address { is_encrypted, authority: authority.to_string(), path })
    }
}

/// The path is left out, since a mistaken URL may have a secret there.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "grpc{}://{}", if self.is_encrypted { "s" } else { "" }, self.authority)
    }
}
