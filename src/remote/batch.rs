//! Dividing blobs among requests within a server's limits, and deciding how many are in flight.

use super::api::{self, digest_function, symlink_absolute_path_strategy};
use super::digest::Sha256;
use crate::network::fault::{FaultKind, Result};

/// A limit on a batch's size must also cover the instance name, and each blob's digest and status.
const BATCH_FRAMING: u64 = 2048;
pub const BLOB_FRAMING: u64 = 128;
const MAX_BLOBS_PER_BATCH: usize = 1000;
/// A larger blob is streamed, so that it is never in memory as a whole.
const MAX_BATCHED_BLOB_BYTES: u64 = 1 << 20;
const MIN_REQUESTS_IN_FLIGHT: u64 = 4;
/// Servers and proxies commonly allow 100 streams on a connection.
const MAX_REQUESTS_IN_FLIGHT: u64 = 64;

/// gRPC refuses a message over 4 MiB by default, whatever a server advertises, and buildbox-casd
/// keeps 64 KiB of that for itself.
pub const DOWNLOADS: Limits =
    Limits { batch_bytes: (4 << 20) - (64 << 10), bytes_in_flight: 16 << 20 };
/// nginx refuses a request over 1 MiB by default. Fewer bytes are in flight than for downloads,
/// because bytes that wait in the network's buffers show no progress, and an uplink is often slow.
pub const UPLOADS: Limits = Limits { batch_bytes: 1 << 20, bytes_in_flight: 4 << 20 };

pub const SHA256: i32 = digest_function::Value::Sha256 as i32;

/// What a server says that it can do.
pub struct Capabilities {
    pub accepts_results: bool,
    pub accepts_absolute_symlinks: bool,
    pub max_blob_bytes: u64,
    pub max_batch_bytes: u64,
}

impl Capabilities {
    pub fn parse(answer: api::ServerCapabilities) -> Result<Capabilities> {
        if answer.low_api_version.is_some_and(|version| version.major > 2) {
            return Err(FaultKind::Refused.because("it does not speak version 2 of the protocol"));
        }
        let cache = answer.cache_capabilities.filter(|it| it.digest_functions.contains(&SHA256));
        let cache =
            cache.ok_or_else(|| FaultKind::Refused.because("it has no cache for SHA-256"))?;
        // The protocol writes "no limit" as zero.
        let limit = |bytes: i64| bytes.try_into().ok().filter(|it| *it > 0).unwrap_or(u64::MAX);
        let updates = cache.action_cache_update_capabilities;
        Ok(Capabilities {
            accepts_results: updates.is_some_and(|it| it.update_enabled),
            accepts_absolute_symlinks: cache.symlink_absolute_path_strategy
                != symlink_absolute_path_strategy::Value::Disallowed as i32,
            max_blob_bytes: limit(cache.max_cas_blob_size_bytes),
            max_batch_bytes: limit(cache.max_batch_total_size_bytes),
        })
    }
}

/// The limits for one direction.
pub struct Limits {
    batch_bytes: u64,
    pub bytes_in_flight: u64,
}

/// The blobs of one request, each with what its caller knows about it.
pub enum Request<T> {
    Batch(Vec<(Sha256, T)>),
    Stream(Sha256, T),
}

impl Limits {
    fn batch_capacity(&self, server: &Capabilities) -> u64 {
        self.batch_bytes.min(server.max_batch_bytes).saturating_sub(BATCH_FRAMING)
    }

    pub fn fits_in_batch(&self, server: &Capabilities, blob: Sha256) -> bool {
        blob.size <= MAX_BATCHED_BLOB_BYTES && framed_size(blob) <= self.batch_capacity(server)
    }

    pub fn divide<T>(&self, server: &Capabilities, blobs: Vec<(Sha256, T)>) -> Vec<Request<T>> {
        let mut requests = Vec::new();
        let mut batch = Vec::new();
        let mut bytes = 0;
        for (digest, item) in blobs {
            if !self.fits_in_batch(server, digest) {
                requests.push(Request::Stream(digest, item));
                continue;
            }
            let size = framed_size(digest);
            if bytes + size > self.batch_capacity(server) || batch.len() == MAX_BLOBS_PER_BATCH {
                requests.push(Request::Batch(std::mem::take(&mut batch)));
                bytes = 0;
            }
            batch.push((digest, item));
            bytes += size;
        }
        requests.extend((!batch.is_empty()).then_some(Request::Batch(batch)));
        requests
    }

    /// How much of `bytes_in_flight` a request takes up. The clamp turns that one limit on bytes
    /// into limits on the number of requests too.
    pub fn weight<T>(&self, request: &Request<T>) -> u64 {
        let bytes = match request {
            Request::Batch(blobs) => blobs.iter().map(|(digest, _)| framed_size(*digest)).sum(),
            Request::Stream(digest, _) => digest.size,
        };
        let all = self.bytes_in_flight;
        bytes.clamp(all / MAX_REQUESTS_IN_FLIGHT, all / MIN_REQUESTS_IN_FLIGHT)
    }

    /// How many of `requests` to make at once. Small ones need to be many to keep the network busy.
    pub fn concurrency<T>(&self, requests: &[Request<T>]) -> usize {
        let total: u64 = requests.iter().map(|request| self.weight(request)).sum();
        (self.bytes_in_flight * requests.len() as u64).checked_div(total).unwrap_or(1) as usize
    }
}

pub fn framed_size(blob: Sha256) -> u64 {
    blob.size + BLOB_FRAMING
}
