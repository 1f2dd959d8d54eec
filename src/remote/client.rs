//! The connection to a server, and the calls that take one message each way.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};
use tonic::metadata::MetadataMap;
use tonic::{Extensions, Request};

use super::api::action_cache_client::ActionCacheClient;
use super::api::capabilities_client::CapabilitiesClient;
use super::api::content_addressable_storage_client::ContentAddressableStorageClient;
use super::batch::{self, BLOB_FRAMING, Capabilities, SHA256, UPLOADS, framed_size};
use super::channel::{self, Channel};
use super::digest::Sha256;
use super::layout::MANIFEST;
use super::settings::GrpcSettings;
use super::{api, status};
use crate::network::fault::{Fault, FaultKind, Result, innermost};
use crate::network::{Connection, LivenessProbe, NetworkOptions};

/// This is twice the largest batch, since the error for a blob may be longer than the blob.
pub const MAX_ANSWER_BYTES: usize = 8 << 20;
const MAX_DIGESTS_PER_QUERY: usize = 10_000;

/// What the calls for all results share: the connection, and what is known about the server.
pub struct GrpcServer {
    pub connection: Connection,
    settings: Arc<GrpcSettings>,
    /// Look-ups have their own channel, so that they do not queue behind blobs.
    lookups: Channel,
    pub transfers: Channel,
    capabilities: OnceCell<Capabilities>,
    /// The sizes of batch that the server and its proxy are thought to allow, up and down. Each falls
    /// when a batch is refused.
    max_request_bytes: AtomicU64,
    max_answer_bytes: AtomicU64,
    /// It has a permit for each byte that the uploads of all results may have in flight.
    upload_budget: Semaphore,
}

impl GrpcServer {
    /// Nothing is sent until the first call.
    pub fn new(settings: Arc<GrpcSettings>, options: Arc<NetworkOptions>) -> Result<GrpcServer> {
        let endpoint =
            settings.endpoint().map_err(|it| FaultKind::Refused.because(innermost(&it)))?;
        let ([lookups, transfers], connection) = Connection::new(options, |traffic| {
            let [lookups, transfers, probes] =
                [&traffic.lookups, &traffic.transfers, &traffic.lookups]
                    .map(|progress| channel::open(&endpoint, progress.clone()));
            Ok(([lookups, transfers], probe(&settings, probes)))
        })?;
        Ok(GrpcServer {
            connection,
            settings,
            lookups,
            transfers,
            capabilities: OnceCell::new(),
            max_request_bytes: AtomicU64::new(u64::MAX),
            max_answer_bytes: AtomicU64::new(u64::MAX),
            upload_budget: Semaphore::new(UPLOADS.bytes_in_flight as usize),
        })
    }

    /// Waits until `request` may be sent. It counts as in flight until the permit is dropped.
    pub fn reserve_upload<T>(&self, request: &batch::Request<T>) -> Result<SemaphorePermit<'_>> {
        let permit = self.upload_budget.acquire_many(UPLOADS.weight(request) as u32);
        (self.connection)
            .block_on(async { permit.await.map_err(|it| FaultKind::Cancelled.because(it)) })
    }
}

/// The probe is a look-up on a channel of its own. A proxy answers an HTTP/2 ping, and may answer for
/// capabilities, with a dead server behind it. gRPC servers also hang up on a client that pings this
/// often.
fn probe(settings: &GrpcSettings, channel: Channel) -> LivenessProbe {
    let headers = settings.headers(Sha256::of_no_action());
    let message = api::GetActionResultRequest {
        instance_name: settings.instance.clone(),
        action_digest: Some(Sha256::of_no_action().to_api()),
        ..Default::default()
    };
    Box::new(move || {
        let request = Request::from_parts(headers.clone(), Extensions::new(), message.clone());
        let mut service = ActionCacheClient::new(channel.clone());
        Box::pin(async move { Ok(service.get_action_result(request).await.map(drop)?) })
    })
}

/// Makes the calls for one action, that is, for the result of one task.
pub struct Client<'a> {
    pub server: &'a GrpcServer,
    action: Sha256,
    headers: MetadataMap,
}

impl<'a> Client<'a> {
    pub fn new(server: &'a GrpcServer, action: Sha256) -> Client<'a> {
        Client { server, action, headers: server.settings.headers(action) }
    }

    pub fn connection(&self) -> &'a Connection {
        &self.server.connection
    }

    pub fn instance(&self) -> String {
        self.server.settings.instance.clone()
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.headers.clone(), Extensions::new(), message)
    }

    /// Only the first call for a server makes a request.
    pub fn capabilities(&self) -> Result<&'a Capabilities> {
        self.connection().block_on(self.get_capabilities())
    }

    async fn get_capabilities(&self) -> Result<&'a Capabilities> {
        let connection = self.connection();
        // Asking on the transfers' channel opens that connection before the first blob needs it.
        let attempt = async || {
            let request = api::GetCapabilitiesRequest { instance_name: self.instance() };
            let mut service = CapabilitiesClient::new(self.server.transfers.clone());
            Ok(service.get_capabilities(self.request(request)).await?.into_inner())
        };
        let ask = async || match connection.lookup(attempt).await {
            Ok(answer) => Capabilities::parse(answer),
            Err(fault) if fault.kind == FaultKind::Down => Err(fault),
            // Nothing can be done without the capabilities, so the server must be left alone.
            Err(fault) => Err(Fault { kind: FaultKind::Refused, ..fault }),
        };
        self.server.capabilities.get_or_try_init(ask).await
    }

    pub fn get_result(&self) -> Result<Option<api::ActionResult>> {
        let connection = self.connection();
        let attempt = async || {
            let request = self.request(api::GetActionResultRequest {
                instance_name: self.instance(),
                action_digest: Some(self.action.to_api()),
                inline_output_files: vec![MANIFEST.into()],
                digest_function: SHA256,
                ..Default::default()
            });
            let mut service = ActionCacheClient::new(self.server.lookups.clone())
                .max_decoding_message_size(MAX_ANSWER_BYTES);
            Ok(service.get_action_result(request).await?.into_inner())
        };
        // The first look-up does not wait for the capabilities, which saves a round trip.
        let answer = connection.block_on(async {
            let lookup = async { Ok(connection.lookup(attempt).await) };
            tokio::try_join!(self.get_capabilities(), lookup).map(|(_, answer)| answer)
        })?;
        match answer {
            Err(Fault { kind: FaultKind::NotFound, .. }) => Ok(None),
            answer => answer.map(Some),
        }
    }

    pub fn put_result(&self, result: api::ActionResult) -> Result<()> {
        let mut service = ActionCacheClient::new(self.server.transfers.clone());
        self.connection().transfer(async || {
            let request = self.request(api::UpdateActionResultRequest {
                instance_name: self.instance(),
                action_digest: Some(self.action.to_api()),
                action_result: Some(result.clone()),
                results_cache_policy: None,
                digest_function: SHA256,
            });
            service.update_action_result(request).await?;
            Ok(())
        })
    }

    pub fn find_missing(&self, digests: &[Sha256]) -> Result<HashSet<Sha256>> {
        let find = async |digests: &[Sha256]| {
            let request = self.request(api::FindMissingBlobsRequest {
                instance_name: self.instance(),
                blob_digests: digests.iter().map(|digest| digest.to_api()).collect(),
                digest_function: SHA256,
            });
            let answer = self.storage().find_missing_blobs(request).await;
            let answer = answer.map_err(status::of_batch)?.into_inner();
            Ok(answer.missing_blob_digests.iter().filter_map(Sha256::parse).collect())
        };
        let (mut missing, max_bytes) = (HashSet::new(), &self.server.max_request_bytes);
        for digests in digests.chunks(MAX_DIGESTS_PER_QUERY) {
            missing.extend(self.in_parts(digests, max_bytes, |_| BLOB_FRAMING, find)?);
        }
        Ok(missing)
    }

    /// Returns the content of each of the distinct `digests`, in order and checked against them.
    pub fn read_batch(&self, digests: &[Sha256]) -> Result<Vec<Vec<u8>>> {
        let read = async |digests: &[Sha256]| {
            let request = self.request(api::BatchReadBlobsRequest {
                instance_name: self.instance(),
                digests: digests.iter().map(|digest| digest.to_api()).collect(),
                acceptable_compressors: Vec::new(),
                digest_function: SHA256,
            });
            let answers = self.storage().batch_read_blobs(request).await;
            let answers = answers.map_err(status::of_batch)?.into_inner().responses;
            let mut answer_for = by_digest(answers, |answer| &answer.digest);
            let content = |digest: &Sha256| {
                let answer = answer_for(*digest)?;
                status::check(answer.status)?;
                digest.verify(Sha256::of(&answer.data)).map(|()| answer.data)
            };
            digests.iter().map(content).collect()
        };
        self.in_parts(digests, &self.server.max_answer_bytes, |digest| framed_size(*digest), read)
    }

    /// `content` is called again for each attempt, so that no copy need be kept.
    pub fn write_batch<T>(
        &self,
        blobs: &[(Sha256, T)],
        content: impl Fn(Sha256, &T) -> Result<Vec<u8>>,
    ) -> Result<()> {
        let message = |(digest, source): &(Sha256, T)| {
            Ok(api::batch_update_blobs_request::Request {
                digest: Some(digest.to_api()),
                data: content(*digest, source)?,
                compressor: 0,
            })
        };
        let write = async |blobs: &[(Sha256, T)]| {
            let request = self.request(api::BatchUpdateBlobsRequest {
                instance_name: self.instance(),
                requests: blobs.iter().map(message).collect::<Result<_>>()?,
                digest_function: SHA256,
            });
            let answers = self.storage().batch_update_blobs(request).await;
            let answers = answers.map_err(status::of_batch)?.into_inner().responses;
            let mut answer_for = by_digest(answers, |answer| &answer.digest);
            blobs.iter().map(|(digest, _)| status::check(answer_for(*digest)?.status)).collect()
        };
        let max_bytes = &self.server.max_request_bytes;
        self.in_parts(blobs, max_bytes, |(digest, _)| framed_size(*digest), write).map(drop)
    }

    /// Calls `send` with all of `items` if that works, and otherwise with smaller parts of them in
    /// order. `size_of` says how many bytes an item adds to a batch.
    ///
    /// A part is halved when its size is refused, and `max_bytes` remembers that. It is also halved
    /// when the connection breaks, since a batch cannot be resumed, and a smaller one may get through
    /// before the next break.
    fn in_parts<I, T>(
        &self,
        mut items: &[I],
        max_bytes: &AtomicU64,
        size_of: impl Fn(&I) -> u64,
        send: impl AsyncFn(&[I]) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        let bytes_of = |part: &[I]| part.iter().map(&size_of).sum::<u64>();
        let mut answers = Vec::new();
        let mut count = items.len();
        while !items.is_empty() {
            let sent = self.connection().transfer(async || {
                while count > 1 && bytes_of(&items[..count]) > max_bytes.load(Relaxed) {
                    count = count.div_ceil(2);
                }
                send(&items[..count]).await.inspect_err(|fault| {
                    if fault.kind == FaultKind::Disconnected {
                        count = count.div_ceil(2);
                    }
                })
            });
            match sent {
                Err(fault) if fault.kind == FaultKind::TooLarge && count > 1 => {
                    max_bytes.fetch_min(bytes_of(&items[..count]) * 3 / 4, Relaxed);
                }
                sent => {
                    answers.extend(sent?);
                    items = &items[count..];
                    count = (2 * count).min(items.len());
                }
            }
        }
        Ok(answers)
    }

    fn storage(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.server.transfers.clone())
            .max_decoding_message_size(MAX_ANSWER_BYTES)
    }
}

/// Gives out the answers to a batch by their digests, since a server may send them in any order.
fn by_digest<A>(
    answers: Vec<A>,
    digest_of: fn(&A) -> &Option<api::Digest>,
) -> impl FnMut(Sha256) -> Result<A> {
    let keyed = |answer| Some((Sha256::parse(digest_of(&answer).as_ref()?)?, answer));
    let mut answers: HashMap<_, _> = answers.into_iter().filter_map(keyed).collect();
    let unanswered =
        |blob| FaultKind::Failed.because(format!("it said nothing of the blob {blob}"));
    move |digest| answers.remove(&digest).ok_or_else(|| unanswered(digest))
}
