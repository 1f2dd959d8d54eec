//! What can go wrong, sorted by what is to be done about it.

use std::error::Error;
use std::fmt::Display;
use std::iter;
use std::time::Duration;

use http::StatusCode;

use super::tls;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FaultKind {
    /// The connection broke, or could not be made. The request is retried for about three seconds.
    Disconnected,
    /// The server or a proxy says that the service is away. The request is retried just as long.
    Unavailable,
    /// The server failed this request, but may not fail it again. It is retried for under a second.
    Busy,
    /// The server or a proxy refuses a request of this size. A batch is sent again in smaller parts.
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
    /// This result cannot be shared or used, through no fault of the server.
    Unshareable,
    /// The store on disk failed.
    Local,
    /// The work is no longer needed, which deserves no warning.
    Cancelled,
}

impl FaultKind {
    pub fn because(self, cause: impl Display) -> Fault {
        Fault { kind: self, cause: cause.to_string(), retry_delay: None }
    }

    /// The kind of an HTTP status that is no success, and what a user can do about it if that is
    /// the same for every store.
    pub fn of_http(status: StatusCode) -> (FaultKind, Option<&'static str>) {
        let (kind, advice) = match status.as_u16() {
            413 => (
                FaultKind::TooLarge,
                "raise the proxy's limit on a request's body (in nginx, `client_max_body_size 0`)",
            ),
            408 | 429 => (FaultKind::Busy, "the server or its proxy is overloaded"),
            502..=504 => {
                (FaultKind::Unavailable, "check that the cache behind the proxy is running")
            }
            500.. => (FaultKind::Busy, "see the log of the server or its proxy"),
            _ => return (FaultKind::Refused, None),
        };
        (kind, Some(advice))
    }

    /// Whether the request may never have reached the server.
    pub fn is_unreachable(self) -> bool {
        matches!(self, FaultKind::Disconnected | FaultKind::Unavailable)
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Fault {
    pub kind: FaultKind,
    pub cause: String,
    /// How long the server asks the client to wait before a retry.
    pub retry_delay: Option<Duration>,
}

pub type Result<T, E = Fault> = std::result::Result<T, E>;

pub fn local_fault(error: impl Display) -> Fault {
    FaultKind::Local.because(error)
}

/// Sorts an error of the HTTP client. `if_not_tls` is the advice for a server that has no TLS.
pub fn from_transport(error: &(dyn Error + 'static), if_not_tls: &str) -> Fault {
    let error = innermost(error);
    if let Some(fault) = error.downcast_ref::<Fault>() {
        return fault.clone();
    }
    match tls::advice(error, if_not_tls) {
        Some(advice) => FaultKind::Refused.because(format_args!("{error}: {advice}")),
        None => FaultKind::Disconnected.because(error),
    }
}

/// Finds the root cause, since the errors that wrap it say no more than "transport error".
pub fn innermost<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error)
}
