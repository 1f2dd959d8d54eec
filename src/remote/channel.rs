//! One HTTP/2 connection that counts its progress, and recognises an answer that is not gRPC.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::{Request, Response, StatusCode, header::CONTENT_TYPE};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_util::io::{InspectReader, InspectWriter};
use tonic::body::Body;
use tonic::codegen::StdError;
use tonic::transport::Endpoint;
use tonic::{Code, Status};
use tower::ServiceExt;
use tower::util::BoxCloneSyncService;

use crate::network::MIN_PROGRESS_BYTES;
use crate::network::fault::Fault;

/// It connects on its first request, and again on the first after the connection breaks.
pub type Channel = BoxCloneSyncService<Request<Body>, Response<Body>, StdError>;

/// This must be called inside a tokio runtime.
pub fn open(endpoint: &Endpoint, progress: Arc<AtomicU64>) -> Channel {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    // Without this, a router would forget the connection of an idle watch.
    connector.set_keepalive(Some(Duration::from_secs(60)));
    // If a router has forgotten it all the same, a request fails in time to be retried on another.
    #[cfg(target_os = "linux")]
    connector.set_tcp_user_timeout(Some(Duration::from_secs(20)));

    let counter = progress.clone();
    let count = move |bytes: &[u8]| _ = counter.fetch_add(bytes.len() as u64, Relaxed);
    let connector = connector.map_response(move |socket: TokioIo<TcpStream>| {
        let socket = InspectReader::new(socket.into_inner(), count.clone());
        TokioIo::new(InspectWriter::new(socket, count))
    });
    let check = move |response: Result<Response<Body>, tonic::transport::Error>| {
        let response = response?;
        let code = response.headers().get(Status::GRPC_STATUS);
        let code = code.map(|code| Code::from_bytes(code.as_bytes()));
        // tonic would decode a proxy's HTML page as gRPC, and report what it made of that.
        if code.is_none() && !is_grpc(&response) {
            return Err(Fault::from(response.status()).into());
        }
        if code != Some(Code::Unavailable) {
            progress.fetch_add(MIN_PROGRESS_BYTES, Relaxed);
        }
        Ok(response)
    };
    Channel::new(endpoint.connect_with_connector_lazy(connector).map_result(check))
}

fn is_grpc(response: &Response<Body>) -> bool {
    let content_type = response.headers().get(CONTENT_TYPE);
    response.status() == StatusCode::OK
        && content_type.is_none_or(|it| it.as_bytes().starts_with(b"application/grpc"))
}
