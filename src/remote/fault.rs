//! What can go wrong, sorted by what is to be done about it.

use std::error::Error;
use std::fmt::Display;
use std::time::Duration;
use std::{io, iter};

use bazel_remote_apis::google::{protobuf, rpc};
use prost::Message;
use rustls::CertificateError;
use tonic::codegen::http::StatusCode;
use tonic::{Code, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// The connection broke, or could not be made. The request is retried for about three seconds.
    Disconnected,
    /// The server or a proxy says that the service is away. The request is retried just as long.
    Unavailable,
    /// The server failed this request, but may not fail it again. It is retried for under a second.
    Busy,
    /// A proxy refuses a request of this size. A batch is sent again in smaller parts.
    TooLarge,
    /// One look-up ran out of time, though the server answers others.
    Slow,
    /// Transfers stopped making progress, though the server answers look-ups.
    Stalled,
    /// The server answers nothing.
    Down,
    /// The server will not serve this client, or cannot.
    Refused,
    /// The server failed this request for good, or sent something invalid.
    Failed,
    /// The server does not have the result or the blob.
    NotFound,
    /// This result cannot be shared, through no fault of the server.
    Unshareable,
    /// The store on disk failed.
    Local,
    /// The work is no longer needed, which deserves no warning.
    Cancelled,
}

impl Kind {
    pub fn because(self, cause: impl Display) -> Fault {
        Fault { kind: self, cause: cause.to_string(), retry_delay: None }
    }

    /// Whether the request may never have reached the server.
    pub fn is_unreachable(self) -> bool {
        matches!(self, Kind::Disconnected | Kind::Unavailable)
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Fault {
    pub kind: Kind,
    pub cause: String,
    /// How long the server asks the client to wait before a retry.
    pub retry_delay: Option<Duration>,
}

pub type Result<T> = std::result::Result<T, Fault>;

/// `google.rpc.RetryInfo`.
#[derive(Message)]
struct RetryInfo {
    #[prost(message, optional, tag = "1")]
    retry_delay: Option<protobuf::Duration>,
}

fn retry_delay(details: &[protobuf::Any]) -> Option<Duration> {
    let info = details.iter().find(|any| any.type_url.ends_with("/google.rpc.RetryInfo"))?;
    let delay = RetryInfo::decode(&info.value[..]).ok()?.retry_delay?;
    let seconds = Duration::from_secs(delay.seconds.try_into().ok()?);
    Some(seconds.saturating_add(Duration::from_nanos(delay.nanos.try_into().ok()?)))
}

impl From<rpc::Status> for Fault {
    fn from(status: rpc::Status) -> Fault {
        let code = Code::from_i32(status.code);
        let retry_delay = retry_delay(&status.details);
        let kind = match code {
            Code::NotFound => Kind::NotFound,
            Code::Unauthenticated | Code::PermissionDenied | Code::Unimplemented => Kind::Refused,
            Code::Unavailable => Kind::Unavailable,
            Code::Aborted
            | Code::Cancelled
            | Code::DeadlineExceeded
            | Code::Internal
            | Code::ResourceExhausted
            | Code::Unknown => Kind::Busy,
            _ if retry_delay.is_some() => Kind::Busy,
            _ => Kind::Failed,
        };
        let cause = format!("it answered {code:?}: {}", status.message);
        Fault { kind, cause: cause.trim_end_matches(": ").into(), retry_delay }
    }
}

impl From<Status> for Fault {
    fn from(status: Status) -> Fault {
        // A status has a source only if this side made it, because no gRPC answer came.
        if let Some(source) = status.source() {
            return from_transport(innermost(source));
        }
        let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
        rpc::Status { code: status.code().into(), message: status.message().into(), details }.into()
    }
}

/// An answer that is plain HTTP and not gRPC, which usually comes from a proxy.
impl From<StatusCode> for Fault {
    fn from(status: StatusCode) -> Fault {
        let (kind, advice) = match status.as_u16() {
            401 | 403 | 407 => (Kind::Refused, "check the key or token that is sent as a header"),
            413 => (
                Kind::TooLarge,
                "raise the proxy's limit on a request's body (in nginx, `client_max_body_size 0`)",
            ),
            408 | 429 => (Kind::Busy, "the server or its proxy is overloaded"),
            502..=504 => (Kind::Unavailable, "check that the cache behind the proxy is running"),
            500.. => (Kind::Busy, "see the log of the server or its proxy"),
            400 => (Kind::Refused, "check the URL, and whether a client certificate is needed"),
            _ => (Kind::Refused, "check that the URL leads to a gRPC cache"),
        };
        kind.because(format_args!("it answered HTTP {status}: {advice}"))
    }
}

fn from_transport(error: &(dyn Error + 'static)) -> Fault {
    if let Some(fault) = error.downcast_ref::<Fault>() {
        return fault.clone();
    }
    let tls_error =
        error.downcast_ref().and_then(io::Error::get_ref).and_then(|it| it.downcast_ref());
    match tls_error.and_then(tls_advice) {
        Some(advice) => Kind::Refused.because(format_args!("{error}: {advice}")),
        None => Kind::Disconnected.because(error),
    }
}

/// Says what to do about a TLS error, if it is one that no retry can mend.
fn tls_advice(error: &rustls::Error) -> Option<&'static str> {
    use CertificateError::{NotValidForName, NotValidForNameContext, UnknownIssuer};
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    Some(match error {
        _ if is_ca_used_as_server(error) => {
            "to trust a self-signed certificate, give that very certificate as the CA certificate"
        }
        InvalidCertificate(UnknownIssuer) => "give its issuer's certificate as the CA certificate",
        InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "the certificate must list the URL's host, as one does that is made by \
             `openssl req -x509 -addext subjectAltName=DNS:HOST` (or `IP:ADDRESS`)"
        }
        InvalidCertificate(_) => "the server needs a valid certificate",
        InvalidMessage(_) => "if the server does not use TLS, start its URL with grpc://",
        AlertReceived(rustls::AlertDescription::CertificateRequired) => "give a client certificate",
        _ => return None,
    })
}

/// rustls has no variant of its own for this error, so it is recognised by its name.
pub fn is_ca_used_as_server(error: &rustls::Error) -> bool {
    matches!(error, rustls::Error::InvalidCertificate(CertificateError::Other(other))
        if format!("{other:?}").contains("CaUsedAsEndEntity"))
}

/// Turns the status of one blob in a batch into a result.
pub fn check(status: Option<rpc::Status>) -> Result<()> {
    status.filter(|status| status.code != 0).map_or(Ok(()), |status| Err(status.into()))
}

/// Finds the root cause, since the errors that wrap it say no more than "transport error".
pub fn innermost<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error)
}
