//! What the calls for all results share: the connection, and what is known about the server.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use prost::Message;
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};
use tonic::metadata::{MetadataMap, MetadataValue};
use uuid::Uuid;

use super::batch::{Request, UPLOADS};
use super::capabilities::Capabilities;
use crate::platform;
use crate::remote::api;
use crate::remote::config::Settings;
use crate::remote::digest::Sha256;
use crate::remote::fault::{Kind, Result};
use crate::remote::transport::Connection;

const REQUEST_METADATA: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";

pub struct Server {
    pub connection: Connection,
    pub(super) capabilities: OnceCell<Capabilities>,
    /// The size of request that a proxy is thought to allow. It falls with each that is refused.
    pub(super) max_request_bytes: AtomicU64,
    /// It has a permit for each byte that the uploads of all results may have in flight.
    upload_budget: Semaphore,
    invocation_id: Uuid,
}

impl Server {
    /// Nothing is sent until the first call. The server groups calls by their `invocation_id`.
    pub fn new(settings: Arc<Settings>, invocation_id: Uuid) -> Result<Server> {
        let probe_headers = headers(&settings, invocation_id, Sha256::of_no_action());
        Ok(Server {
            connection: Connection::new(settings, probe_headers)?,
            capabilities: OnceCell::new(),
            max_request_bytes: AtomicU64::new(u64::MAX),
            upload_budget: Semaphore::new(UPLOADS.bytes_in_flight as usize),
            invocation_id,
        })
    }

    pub(super) fn headers_for(&self, action: Sha256) -> MetadataMap {
        headers(&self.connection.settings, self.invocation_id, action)
    }

    /// Waits until `request` may be sent. It counts as in flight until the permit is dropped.
    pub fn reserve_upload<T>(&self, request: &Request<T>) -> Result<SemaphorePermit<'_>> {
        let permit = self.upload_budget.acquire_many(UPLOADS.weight(request) as u32);
        (self.connection).block_on(async { permit.await.map_err(|it| Kind::Cancelled.because(it)) })
    }
}

/// The user's headers, and the `RequestMetadata` by which a server knows who calls and for what.
fn headers(settings: &Settings, invocation_id: Uuid, action: Sha256) -> MetadataMap {
    let metadata = api::RequestMetadata {
        tool_details: Some(api::ToolDetails {
            tool_name: "restamp".into(),
            tool_version: env!("CARGO_PKG_VERSION").into(),
        }),
        action_id: action.to_api().hash,
        tool_invocation_id: invocation_id.to_string(),
        ..Default::default()
    };
    let mut headers = settings.headers.clone();
    headers.insert_bin(REQUEST_METADATA, MetadataValue::from_bytes(&metadata.encode_to_vec()));
    headers
}

pub fn random_id() -> Uuid {
    let random = || u128::from(platform::unique_number());
    uuid::Builder::from_random_bytes((random() << 64 | random()).to_le_bytes()).into_uuid()
}
