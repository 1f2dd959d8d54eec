//! Sorting the statuses of gRPC into faults.

use std::error::Error;
use std::time::Duration;

use bazel_remote_apis::google::{protobuf, rpc};
use http::StatusCode;
use prost::Message;
use tonic::{Code, Status};

use crate::network::fault::{Fault, FaultKind, Result, from_transport};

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
            Code::NotFound => FaultKind::NotFound,
            Code::Unauthenticated | Code::PermissionDenied | Code::Unimplemented => {
                FaultKind::Refused
            }
            Code::Unavailable => FaultKind::Unavailable,
            Code::Aborted
            | Code::Cancelled
            | Code::DeadlineExceeded
            | Code::Internal
            | Code::ResourceExhausted
            | Code::Unknown => FaultKind::Busy,
            _ if retry_delay.is_some() => FaultKind::Busy,
            _ => FaultKind::Failed,
        };
        let cause = format!("it answered {code:?}: {}", status.message);
        Fault { kind, cause: cause.trim_end_matches(": ").into(), retry_delay }
    }
}

impl From<Status> for Fault {
    fn from(status: Status) -> Fault {
        // A status has a source only if this side made it, because no gRPC answer came.
        if let Some(source) = status.source() {
            let if_not_tls = "if the server does not use TLS, start its URL with grpc://";
            return from_transport(source, if_not_tls);
        }
        let details = rpc::Status::decode(status.details()).unwrap_or_default().details;
        rpc::Status { code: status.code().into(), message: status.message().into(), details }.into()
    }
}

/// An answer that is plain HTTP and not gRPC, which usually comes from a proxy.
impl From<StatusCode> for Fault {
    fn from(status: StatusCode) -> Fault {
        let (kind, advice) = FaultKind::of_http(status);
        let advice = advice.unwrap_or(match status.as_u16() {
            401 | 403 | 407 => "check the key or token that is sent as a header",
            400 => "check the URL, and whether a client certificate is needed",
            _ => "check that the URL leads to a gRPC cache",
        });
        kind.because(format_args!("it answered HTTP {status}: {advice}"))
    }
}

/// Sorts the refusal of a whole batch. A server need not advertise its limit on a batch's size, and
/// the protocol has it answer `INVALID_ARGUMENT` beyond that. gRPC libraries enforce a limit of their
/// own with `OUT_OF_RANGE` or `RESOURCE_EXHAUSTED`, and only the words tell the last from a busy server.
pub fn of_batch(status: Status) -> Fault {
    const WORDS: [&str; 3] = ["larger than", "too large", "exceeds maximum size"];
    let speaks_of_size = WORDS.iter().any(|words| status.message().contains(words));
    let is_too_large = matches!(status.code(), Code::InvalidArgument | Code::OutOfRange)
        || (status.code() == Code::ResourceExhausted && speaks_of_size);
    let fault = Fault::from(status);
    if is_too_large { Fault { kind: FaultKind::TooLarge, ..fault } } else { fault }
}

/// Turns the status of one blob in a batch into a result.
pub fn check(status: Option<rpc::Status>) -> Result<()> {
    status.filter(|status| status.code != 0).map_or(Ok(()), |status| Err(status.into()))
}
