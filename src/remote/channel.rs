//! One HTTP/2 connection that counts its progress, and recognises an answer that is not gRPC.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::{Request, Response, StatusCode, header::CONTENT_TYPE};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, StdError};
use tonic::transport::Endpoint;
use tonic::{Code, Status};
use tower::{Service, ServiceExt};

use crate::network::MIN_PROGRESS_BYTES;
use crate::network::fault::Fault;

/// It connects on its first request, and again on the first after the connection breaks.
#[derive(Clone)]
pub struct Channel {
    inner: tonic::transport::Channel,
    progress: Arc<AtomicU64>,
}

impl Channel {
    /// This must be called inside a tokio runtime.
    pub fn new(endpoint: &Endpoint, progress: Arc<AtomicU64>) -> Channel {
        let mut connector = HttpConnector::new();
        connector.enforce_http(false);
        connector.set_nodelay(true);
        // Without this, a router would forget the connection of an idle watch.
        connector.set_keepalive(Some(Duration::from_secs(60)));
        // If a router has forgotten it all the same, a request fails in time to be retried on
        // another.
        #[cfg(target_os = "linux")]
        connector.set_tcp_user_timeout(Some(Duration::from_secs(20)));

        let counter = progress.clone();
        let connector = connector.map_response(move |socket: TokioIo<TcpStream>| {
            TokioIo::new(CountingSocket { socket: socket.into_inner(), bytes: counter })
        });
        Channel { inner: endpoint.connect_with_connector_lazy(connector), progress }
    }
}

impl Service<Request<Body>> for Channel {
    type Response = Response<Body>;
    type Error = StdError;
    type Future = BoxFuture<Response<Body>, StdError>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), StdError>> {
        self.inner.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let response = self.inner.call(request);
        let progress = self.progress.clone();
        Box::pin(async move {
            let response = response.await?;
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
        })
    }
}

fn is_grpc(response: &Response<Body>) -> bool {
    let content_type = response.headers().get(CONTENT_TYPE);
    response.status() == StatusCode::OK
        && content_type.is_none_or(|it| it.as_bytes().starts_with(b"application/grpc"))
}

struct CountingSocket {
    socket: TcpStream,
    bytes: Arc<AtomicU64>,
}

impl CountingSocket {
    fn count(&self, bytes: usize) -> usize {
        self.bytes.fetch_add(bytes as u64, Relaxed);
        bytes
    }
}

impl AsyncRead for CountingSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        self.count(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for CountingSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(context, slices);
        written.map_ok(|bytes| self.count(bytes))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
