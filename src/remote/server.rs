//! A server that has said what it can do, and the requests that take one message each way.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tonic::transport::Channel;

use super::api::action_cache_client::ActionCacheClient;
use super::api::content_addressable_storage_client::ContentAddressableStorageClient;
use super::api::{self, digest_function, symlink_absolute_path_strategy};
use super::connection::{Connection, LARGEST_ANSWER};
use super::digest::Sha256;
use super::fault::{self, Fault, Kind, Result};
use super::layout::MANIFEST;
use super::settings::Settings;
use super::stream::CHUNK_BYTES;

/// What gRPC takes unless it is told otherwise, whatever a server advertises.
const MESSAGE_BYTES: u64 = 4 << 20;
/// Advertised limits leave no room for what surrounds a batch, or each blob in it.
const BATCH_FRAMING: u64 = 1024;
const BLOB_FRAMING: u64 = 128;
const BLOBS_PER_BATCH: usize = 1000;
const DIGESTS_PER_QUERY: usize = 10_000;
/// How many requests one result has under way.
pub const PARALLEL_REQUESTS: usize = 4;

const SHA256: i32 = digest_function::Value::Sha256 as i32;

pub struct Server {
    pub connection: Connection,
    pub takes_results: bool,
    pub takes_absolute_links: bool,
    pub largest_blob: u64,
    batch_bytes: u64,
}

/// The blobs of one request.
pub enum Load<T> {
    Batch(Vec<(Sha256, T)>),
    Stream(Sha256, T),
}

impl Server {
    pub fn connect(settings: Arc<Settings>) -> Result<Server> {
        let connection = Connection::new(settings)?;
        let offer = connection.run(connection.capabilities())?;
        if offer.low_api_version.is_some_and(|version| version.major > 2) {
            return Err(Kind::Refused.because("it does not speak version 2 of the protocol"));
        }
        let cache = offer.cache_capabilities.filter(|it| it.digest_functions.contains(&SHA256));
        let cache = cache.ok_or_else(|| Kind::Refused.because("it has no cache for SHA-256"))?;
        let limit = |bytes: i64| bytes.try_into().ok().filter(|it| *it > 0).unwrap_or(u64::MAX);
        let framing = BATCH_FRAMING + connection.instance().len() as u64;
        Ok(Server {
            connection,
            takes_results: cache
                .action_cache_update_capabilities
                .is_some_and(|it| it.update_enabled),
            takes_absolute_links: cache.symlink_absolute_path_strategy
                != symlink_absolute_path_strategy::Value::Disallowed as i32,
            largest_blob: limit(cache.max_cas_blob_size_bytes),
            batch_bytes: limit(cache.max_batch_total_size_bytes)
                .min(MESSAGE_BYTES)
                .saturating_sub(framing),
        })
    }

    pub fn is_small(&self, blob: Sha256) -> bool {
        blob.size <= CHUNK_BYTES && blob.size + BLOB_FRAMING <= self.batch_bytes
    }

    /// Divides blobs among requests.
    pub fn loads<T>(&self, blobs: impl IntoIterator<Item = (Sha256, T)>) -> Vec<Load<T>> {
        let (mut loads, mut batch, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (digest, item) in blobs {
            if !self.is_small(digest) {
                loads.push(Load::Stream(digest, item));
                continue;
            }
            let size = digest.size + BLOB_FRAMING;
            if bytes + size > self.batch_bytes || batch.len() == BLOBS_PER_BATCH {
                loads.push(Load::Batch(std::mem::take(&mut batch)));
                bytes = 0;
            }
            batch.push((digest, item));
            bytes += size;
        }
        loads.extend((!batch.is_empty()).then_some(Load::Batch(batch)));
        loads
    }

    pub fn get_result(&self, action: Sha256) -> Result<Option<api::ActionResult>> {
        let connection = &self.connection;
        let request = api::GetActionResultRequest {
            instance_name: connection.instance(),
            action_digest: Some(action.to_api()),
            inline_output_files: vec![MANIFEST.into()],
            digest_function: SHA256,
            ..Default::default()
        };
        let mut client = ActionCacheClient::new(connection.questions.clone())
            .max_decoding_message_size(LARGEST_ANSWER);
        let get =
            async || Ok(client.get_action_result(connection.request(request.clone())).await?);
        match connection.run(connection.ask(get)) {
            Err(Fault { kind: Kind::Missing, .. }) => Ok(None),
            answer => Ok(Some(answer?.into_inner())),
        }
    }

    pub fn put_result(&self, action: Sha256, result: api::ActionResult) -> Result<()> {
        let connection = &self.connection;
        let request = api::UpdateActionResultRequest {
            instance_name: connection.instance(),
            action_digest: Some(action.to_api()),
            action_result: Some(result),
            results_cache_policy: None,
            digest_function: SHA256,
        };
        let mut client = ActionCacheClient::new(connection.transfers.clone());
        connection.transfer(async || {
            client.update_action_result(connection.request(request.clone())).await?;
            Ok(())
        })
    }

    pub fn find_missing(&self, digests: &[Sha256]) -> Result<HashSet<Sha256>> {
        let (connection, mut missing) = (&self.connection, HashSet::new());
        for digests in digests.chunks(DIGESTS_PER_QUERY) {
            let answer = connection.transfer(async || {
                let request = connection.request(api::FindMissingBlobsRequest {
                    instance_name: connection.instance(),
                    blob_digests: digests.iter().map(|digest| digest.to_api()).collect(),
                    digest_function: SHA256,
                });
                Ok(self.storage().find_missing_blobs(request).await?.into_inner())
            })?;
            missing.extend(answer.missing_blob_digests.iter().filter_map(Sha256::parse));
        }
        Ok(missing)
    }

    /// The content of each of the distinct `digests`, in their order and checked against them.
    pub fn read_batch(&self, digests: &[Sha256]) -> Result<Vec<Vec<u8>>> {
        let connection = &self.connection;
        connection.transfer(async || {
            let request = connection.request(api::BatchReadBlobsRequest {
                instance_name: connection.instance(),
                digests: digests.iter().map(|digest| digest.to_api()).collect(),
                acceptable_compressors: Vec::new(),
                digest_function: SHA256,
            });
            let answers = self.storage().batch_read_blobs(request).await?.into_inner().responses;
            let mut answers = ByDigest::new(answers, |answer| &answer.digest);
            let content = |digest: &Sha256| {
                let answer = answers.take(*digest)?;
                fault::check(answer.status)?;
                digest.verify(Sha256::of(&answer.data)).map(|()| answer.data)
            };
            digests.iter().map(content).collect()
        })
    }

    /// `content` is asked again for each attempt, so that no copy need be kept.
    pub fn write_batch<T>(
        &self,
        blobs: &[(Sha256, T)],
        content: impl Fn(Sha256, &T) -> Result<Vec<u8>>,
    ) -> Result<()> {
        let connection = &self.connection;
        let part = |(digest, source): &(Sha256, T)| {
            let (digest, data) = (Some(digest.to_api()), content(*digest, source)?);
            Ok(api::batch_update_blobs_request::Request { digest, data, compressor: 0 })
        };
        connection.transfer(async || {
            let request = connection.request(api::BatchUpdateBlobsRequest {
                instance_name: connection.instance(),
                requests: blobs.iter().map(part).collect::<Result<_>>()?,
                digest_function: SHA256,
            });
            let answers = self.storage().batch_update_blobs(request).await?.into_inner().responses;
            let mut answers = ByDigest::new(answers, |answer| &answer.digest);
            blobs.iter().try_for_each(|(digest, _)| fault::check(answers.take(*digest)?.status))
        })
    }

    fn storage(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.connection.transfers.clone())
            .max_decoding_message_size(LARGEST_ANSWER)
    }
}

/// The answers to a batch, which come in any order.
struct ByDigest<A>(HashMap<Sha256, A>);

impl<A> ByDigest<A> {
    fn new(answers: Vec<A>, digest_of: impl Fn(&A) -> &Option<api::Digest>) -> ByDigest<A> {
        let keyed = |answer| Some((Sha256::parse(digest_of(&answer).as_ref()?)?, answer));
        ByDigest(answers.into_iter().filter_map(keyed).collect())
    }

    fn take(&mut self, digest: Sha256) -> Result<A> {
        let unanswered = || Kind::Wrong.because(format!("it said nothing of the blob {digest}"));
        self.0.remove(&digest).ok_or_else(unanswered)
    }
}
