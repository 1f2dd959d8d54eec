//! What can go wrong, sorted by what is to be done about it.

use std::error::Error;
use std::fmt::Display;
use std::time::Duration;

use bazel_remote_apis::google::{protobuf, rpc};
use prost::Message;
use tonic::{Code, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Worth another attempt, after the delay if the server named one.
    Transient(Option<Duration>),
    /// The server is unreachable or too slow.
    Down,
    /// It will not serve this client, or cannot.
    Refused,
    /// It failed, or sent what is not right. The next result may fare better.
    Wrong,
    /// It lacks a blob.
    Missing,
    /// This result cannot be shared, through no fault of the server.
    Unfit,
    /// The store on disk failed.
    Local,
    /// The work has lost its point, which is nothing to tell anyone.
    Moot,
}

#[derive(Debug)]
pub struct Fault {
    pub kind: Kind,
    pub cause: String,
}

pub type Result<T> = std::result::Result<T, Fault>;

impl Kind {
    pub fn because(self, cause: impl Display) -> Fault {
        Fault { kind: self, cause: cause.to_string() }
    }
}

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
        let (code, delay) = (Code::from_i32(status.code), retry_delay(&status.details));
        let kind = match code {
            Code::NotFound => Kind::Missing,
            Code::Unauthenticated | Code::PermissionDenied | Code::Unimplemented => Kind::Refused,
            Code::Unavailable | Code::Aborted | Code::DeadlineExceeded => Kind::Transient(delay),
            _ if delay.is_some() => Kind::Transient(delay),
            _ => Kind::Wrong,
        };
        kind.because(format!("it answered {code:?}: {}", status.message).trim_end_matches(": "))
    }
}

impl From<Status> for Fault {
    fn from(status: Status) -> Fault {
        // Only one that was made on this side, of a broken connection, has a source.
        if status.source().is_some() {
            return Kind::Transient(None).because(innermost(&status));
        }
        let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
        rpc::Status { code: status.code().into(), message: status.message().into(), details }.into()
    }
}

/// The status of one blob in a batch.
pub fn check(status: Option<rpc::Status>) -> Result<()> {
    status.filter(|status| status.code != 0).map_or(Ok(()), |status| Err(status.into()))
}

/// The errors around it say no more than "transport error".
pub fn innermost<'a>(error: &'a (dyn Error + 'static)) -> &'a dyn Error {
    error.source().map_or(error, innermost)
}
