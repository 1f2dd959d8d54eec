//! Sending one HTTP request, counting its progress, and sorting its answer into a fault.
//!
//! `object_store` sends through here too. Its own client would need a TLS provider installed for the
//! whole process, and would read an error's page of any size into memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{io, str};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Method, Response, StatusCode};
use http_body_util::BodyExt;
use object_store::client::{HttpClient, HttpConnector, HttpError, HttpErrorKind};
use object_store::client::{HttpRequest, HttpResponse, HttpResponseBody, HttpService};
use object_store::{ClientConfigKey, ClientOptions};
use reqwest::{Body, Client, RequestBuilder, redirect};
use rustls::{ClientConfig, RootCertStore};

use crate::network::fault::{Fault, FaultKind, Result, from_transport};
use crate::network::{MIN_PROGRESS_BYTES, Traffic, Verifier, crypto_provider};

/// The end of every object's name, which tells its download from a request for credentials.
pub const OBJECT_SUFFIX: &str = "zst";
/// An upload is handed over in pieces of this size, so that its progress can be seen.
pub const PIECE_BYTES: usize = 64 << 10;
/// Of an answer that is not an object, no more than this is read.
const MAX_PAGE_BYTES: usize = 64 << 10;

#[derive(Clone, Debug)]
pub struct Transport {
    pub client: Client,
    traffic: Traffic,
}

impl Transport {
    pub fn new(
        verifier: Option<&Verifier>,
        headers: &HeaderMap,
        uses_proxy: bool,
        traffic: &Traffic,
    ) -> Result<Transport> {
        let tls = ClientConfig::builder_with_provider(crypto_provider());
        let tls = tls.with_safe_default_protocol_versions();
        let tls = tls.map_err(|error| FaultKind::Refused.because(error))?;
        let tls = match verifier {
            Some(it) => tls.dangerous().with_custom_certificate_verifier(Arc::new(it.clone())),
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                tls.with_root_certificates(roots)
            }
        };
        let client = (if uses_proxy { Client::builder() } else { Client::builder().no_proxy() })
            .tls_backend_preconfigured(tls.with_no_client_auth())
            .user_agent(concat!("restamp/", env!("CARGO_PKG_VERSION")))
            .default_headers(headers.clone())
            // A redirect would take the headers to a host that the user did not name.
            .redirect(redirect::Policy::none())
            // With HTTP/1 each request has a connection to itself, so none can hold up a probe.
            .http1_only()
            .pool_idle_timeout(Duration::from_secs(15))
            .build();
        Ok(Transport { client: client.map_err(broken)?, traffic: traffic.clone() })
    }

    /// Gives `request` a body of `length` bytes, which count as progress as they are taken.
    pub fn with_body(
        &self,
        request: RequestBuilder,
        length: u64,
        pieces: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> RequestBuilder {
        let sent = self.traffic.transfers.clone();
        let body = Body::wrap_stream(pieces.inspect_ok(move |piece| count(&sent, piece)));
        request.headers(HeaderMap::from_iter([(CONTENT_LENGTH, length.into())])).body(body)
    }

    /// Gives an answer only if it is a success. An object that is absent is the fault `NotFound`.
    pub async fn send(&self, request: RequestBuilder) -> Result<HttpResponse> {
        let request = request.build().map_err(broken)?;
        let is_get = request.method() == Method::GET;
        let is_download = is_get && request.url().path().ends_with(OBJECT_SUFFIX);
        let response = self.client.execute(request).await.map_err(broken)?;
        let (head, mut body) = Response::<Body>::from(response).into_parts();
        if !FaultKind::of_http(head.status).0.is_unreachable() {
            let answers = if is_get { &self.traffic.lookups } else { &self.traffic.transfers };
            answers.fetch_add(MIN_PROGRESS_BYTES, Relaxed);
        }
        if is_download && head.status.is_success() {
            let received = self.traffic.transfers.clone();
            let body = body.map_err(|error| wrapped(broken(error))).map_frame(move |frame| {
                frame.data_ref().inspect(|data| count(&received, data));
                frame
            });
            return Ok(Response::from_parts(head, HttpResponseBody::new(body)));
        }
        let mut page = Vec::new();
        while page.len() < MAX_PAGE_BYTES
            && let Some(frame) = body.frame().await
        {
            page.extend(frame.map_err(broken)?.into_data().unwrap_or_default());
        }
        match head.status.is_success() {
            true => Ok(Response::from_parts(head, page.into())),
            false => Err(refusal(head.status, error_code(&page), is_download)),
        }
    }
}

fn count(progress: &AtomicU64, bytes: &Bytes) {
    progress.fetch_add(bytes.len() as u64, Relaxed);
}

fn broken(error: reqwest::Error) -> Fault {
    from_transport(&error, "if the server does not use TLS, start its URL with http://")
}

fn wrapped(fault: Fault) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, fault)
}

/// The word by which each cloud names an error. The rest of its page may quote a credential.
fn error_code(page: &[u8]) -> Option<&str> {
    let start = memchr::memmem::find(page, b"<Code>")? + "<Code>".len();
    let length = page[start..].iter().take(64).position(|it| !it.is_ascii_alphanumeric())?;
    str::from_utf8(&page[start..][..length]).ok()
}

fn refusal(status: StatusCode, code: Option<&str>, is_download: bool) -> Fault {
    use FaultKind::{Busy, NotFound, Refused};
    let (kind, advice) = match (status.as_u16(), code.unwrap_or_default()) {
        (404, "NoSuchBucket" | "ContainerNotFound") => (Refused, "the bucket does not exist"),
        // S3 denies an absent key to a reader who may not list. Wrong credentials have other codes.
        (404 | 410, _) | (403, "AccessDenied") if is_download => (NotFound, "it is absent"),
        (_, "SlowDown" | "ServerBusy" | "RequestTimeout") => (Busy, "the bucket is overloaded"),
        (_, "RequestTimeTooSkewed") => (Refused, "check this machine's clock"),
        (_, "PermanentRedirect" | "AuthorizationHeaderMalformed") => (Refused, "check the region"),
        (300..400, _) => (Refused, "a redirect is not followed, so give the URL that it leads to"),
        (400 | 401 | 403 | 407, _) => (Refused, "check the credentials, and what they allow"),
        _ => {
            let (kind, advice) = FaultKind::of_http(status);
            (kind, advice.unwrap_or("check that the URL leads to a place that takes GET and PUT"))
        }
    };
    let code = code.map(|code| format!(" ({code})")).unwrap_or_default();
    kind.because(format_args!("it answered HTTP {status}{code}: {advice}"))
}

/// Gives `object_store` its HTTP clients.
#[derive(Debug)]
pub struct Connector {
    pub transport: Transport,
    /// There is none unless the caller has turned the metadata service on.
    pub for_metadata: Option<Transport>,
}

impl Connector {
    /// `object_store` adds a time limit for connecting to these options when, and only when, it wants
    /// a client for a metadata service. That is how [`Connector::connect`] knows such a client.
    pub fn options() -> ClientOptions {
        ClientOptions::new().with_connect_timeout_disabled()
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(match options.get_config_value(&ClientConfigKey::ConnectTimeout) {
            None => CloudTransport(Some(self.transport.clone())),
            Some(_) => CloudTransport(self.for_metadata.clone()),
        }))
    }
}

#[derive(Debug)]
struct CloudTransport(Option<Transport>);

#[async_trait::async_trait]
impl HttpService for CloudTransport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let Some(transport) = &self.0 else {
            let cause = "its variables hold no credentials, and asking a metadata service is off";
            return Err(wrapped(FaultKind::Refused.because(cause)));
        };
        let (head, body) = request.into_parts();
        let mut request = transport.client.request(head.method, head.uri.to_string());
        request = request.headers(head.headers);
        if let length @ 1.. = body.content_length() {
            let mut rest = body.collect().await?.to_bytes();
            let pieces = std::iter::from_fn(move || {
                (!rest.is_empty()).then(|| Ok(rest.split_to(rest.len().min(PIECE_BYTES))))
            });
            request = transport.with_body(request, length as u64, stream::iter(pieces));
        }
        transport.send(request).await.map_err(wrapped)
    }
}
