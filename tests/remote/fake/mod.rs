//! A server on loopback, in this process. It is stricter than BuildGrid, and misbehaves on request.

mod services;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStreamServer;
use restamp::remote::RemoteCacheBuilder;
use sha2::{Digest, Sha256};
use tokio::runtime::{self, Runtime};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::Response;
use tonic::metadata::MetadataMap;
use tonic::transport::{Server, ServerTlsConfig, server::TcpIncoming};
use tower::util::MapResponseLayer;

use crate::builds::Build;
use crate::support::{client, patient};
pub use bazel_remote_apis::build::bazel::remote::execution::v2 as api;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Call {
    Capabilities,
    GetResult,
    PutResult,
    FindMissing,
    ReadBatch,
    WriteBatch,
    Read,
    Write,
}

#[derive(Clone)]
pub enum Trouble {
    Fails(Status),
    /// Until the trouble is taken away.
    Hangs,
    /// The call is answered after this time.
    Delays(Duration),
}

#[derive(Default)]
pub struct State {
    pub blobs: HashMap<api::Digest, Vec<u8>>,
    pub results: HashMap<api::Digest, api::ActionResult>,
    pub offer: api::CacheCapabilities,
    pub instance: String,
    /// For a call: what goes wrong, and how many more times.
    pub troubles: HashMap<Call, (Trouble, usize)>,
    /// Each is how one streamed read ends, after its first chunk.
    pub cuts: Vec<Result<(), Status>>,
    pub inlines_files: bool,
    /// A larger batch is refused with a proxy's HTTP 413, and counted in `refused_bodies`.
    pub max_body_bytes: Option<usize>,
    pub refused_bodies: usize,
    /// A limit on batches that is not advertised, with the answer to a larger one.
    pub hidden_limit: Option<(usize, Status)>,
    /// Makes a batch succeed while its blobs fail, and a stream keep nothing.
    pub is_full: bool,
    /// Answers a streamed write at once, as when another client has just sent the blob.
    pub has_every_stream: bool,
    pub calls: Vec<Call>,
    pub headers: Vec<MetadataMap>,
    pub read_offsets: Vec<i64>,
    pub received: Vec<api::Digest>,
}

pub struct Fake {
    pub url: String,
    service: Service,
    _runtime: Runtime,
}

#[derive(Clone)]
struct Service(Arc<Mutex<State>>);

impl Fake {
    pub fn start() -> Fake {
        Fake::serve("grpc", Server::builder())
    }

    pub fn with_tls(tls: ServerTlsConfig) -> Fake {
        Fake::serve("grpcs", Server::builder().tls_config(tls).unwrap())
    }

    fn serve(scheme: &str, server: Server) -> Fake {
        use api::action_cache_server::ActionCacheServer;
        use api::capabilities_server::CapabilitiesServer;
        use api::content_addressable_storage_server::ContentAddressableStorageServer;

        let offer = api::CacheCapabilities {
            digest_functions: vec![api::digest_function::Value::Sha256.into()],
            action_cache_update_capabilities: Some(api::ActionCacheUpdateCapabilities {
                update_enabled: true,
            }),
            ..Default::default()
        };
        let service = Service(Arc::new(Mutex::new(State { offer, ..State::default() })));
        let runtime = runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.unwrap();
        let _inside = runtime.enter();
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let url = format!("{scheme}://{}", incoming.local_addr().unwrap());
        let router = server
            .layer(MapResponseLayer::new(as_proxy_would))
            .add_service(CapabilitiesServer::new(service.clone()))
            .add_service(ActionCacheServer::new(service.clone()))
            .add_service(ContentAddressableStorageServer::new(service.clone()))
            .add_service(ByteStreamServer::new(service.clone()));
        runtime.spawn(router.serve_with_incoming(incoming.with_nodelay(Some(true))));
        Fake { url, service, _runtime: runtime }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.service.state()
    }

    /// A new checkout.
    pub fn client(&self) -> Build {
        client(self.settings())
    }

    pub fn settings(&self) -> RemoteCacheBuilder {
        patient(&self.url)
    }

    /// Those since the last time. `Capabilities` races with the first look-up, and is put first.
    pub fn calls(&self) -> Vec<Call> {
        let mut calls = std::mem::take(&mut self.state().calls);
        calls.sort_by_key(|call| *call != Call::Capabilities);
        calls
    }

    pub fn always(&self, call: Call, trouble: Trouble) {
        self.state().troubles.insert(call, (trouble, usize::MAX));
    }

    pub fn recover(&self) {
        self.state().troubles.clear();
    }
}

impl State {
    pub fn add(&mut self, content: Vec<u8>) -> api::Digest {
        let digest = digest_of(&content);
        self.blobs.insert(digest.clone(), content);
        digest
    }

    /// The only one.
    pub fn result(&mut self) -> &mut api::ActionResult {
        assert_eq!(self.results.len(), 1);
        self.results.values_mut().next().unwrap()
    }
}

impl Service {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Notes a call, and gives its request unless there is to be trouble.
    async fn begin<T>(&self, call: Call, request: tonic::Request<T>) -> Result<T, Status> {
        self.state().calls.push(call);
        self.state().headers.push(request.metadata().clone());
        loop {
            let (pause, is_over) = match self.state().troubles.get_mut(&call) {
                None | Some((_, 0)) => return Ok(request.into_inner()),
                Some((Trouble::Hangs, _)) => (Duration::from_millis(10), false),
                Some((Trouble::Delays(time), times)) => {
                    *times -= 1;
                    (*time, true)
                }
                Some((Trouble::Fails(status), times)) => {
                    *times -= 1;
                    return Err(status.clone());
                }
            };
            tokio::time::sleep(pause).await;
            if is_over {
                return Ok(request.into_inner());
            }
        }
    }
}

/// A status that reaches the client as a proxy's HTML page with this HTTP status.
pub fn http_error(code: u16) -> Status {
    let mut status = Status::unknown("");
    status.metadata_mut().insert("http-status", code.into());
    status
}

fn as_proxy_would(response: Response<Body>) -> Response<Body> {
    let Some(code) = response.headers().get("http-status") else { return response };
    let page = Body::new(String::from("<html><body>The proxy says no.</body></html>"));
    let builder = Response::builder().status(code.as_bytes()).header("content-type", "text/html");
    builder.body(page).unwrap()
}

pub fn digest_of(content: &[u8]) -> api::Digest {
    let hash = Sha256::digest(content).iter().map(|byte| format!("{byte:02x}")).collect();
    api::Digest { hash, size_bytes: content.len() as i64 }
}
