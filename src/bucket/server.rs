//! Getting and putting the object of one result.

use std::fs::File;
use std::io::Seek;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, LocalBoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, StatusCode, header::RANGE};
use object_store::path::Path;
use object_store::{GetOptions, GetRange, ObjectStoreExt};

use super::location::{BucketUrl, CloudClient, Variables};
use super::object::{self, MacKey};
use super::transport::{Connector, PIECE_BYTES, Transport};
use crate::network::fault::{Fault, FaultKind, Result, innermost, local_fault};
use crate::network::{
    CheckWanted, Connection, NetworkOptions, Server, Upload, Verifier, read_at, read_download,
};
use crate::parallel::threads;
use crate::task::{DiskStore, Entry};
use crate::value::Digest;

/// A cloud takes a larger object in parts of this size, each of which is in memory while it is sent.
const PART_BYTES: u64 = 8 << 20;
const PARTS_IN_FLIGHT: usize = 2;
/// S3 and Google take no more parts than this, so those of a huge object are larger.
const MAX_PARTS: u64 = 10_000;

pub struct BucketSettings {
    pub url: BucketUrl,
    pub variables: Variables,
    pub mac_key: Option<MacKey>,
    pub headers: HeaderMap,
    pub verifier: Option<Verifier>,
    pub uses_proxy: bool,
}

pub struct BucketServer {
    objects: Objects,
    connection: Connection,
}

/// A plain HTTP server is asked directly, since `object_store` could not stream an upload to it.
#[derive(Clone)]
struct Objects {
    settings: Arc<BucketSettings>,
    transport: Transport,
    cloud: Option<Arc<dyn CloudClient>>,
}

type Content = LocalBoxStream<'static, Result<Bytes>>;

impl Objects {
    /// Starts to download an object, from `offset` on.
    async fn get(&self, object: &Path, offset: u64) -> Result<Content> {
        if let Some(cloud) = &self.cloud {
            let range = (offset > 0).then_some(GetRange::Offset(offset));
            let answer = cloud.get_opts(object, GetOptions::new().with_range(range)).await?;
            return Ok(answer.into_stream().err_into().boxed_local());
        }
        let mut request = self.transport.client.get(self.settings.url.of(object));
        if offset > 0 {
            request = request.header(RANGE, format!("bytes={offset}-"));
        }
        let answer = self.transport.send(request).await?;
        if offset > 0 && answer.status() != StatusCode::PARTIAL_CONTENT {
            return Err(FaultKind::Failed.because("it cut a download short, and cannot resume it"));
        }
        Ok(answer.into_body().bytes_stream().map_err(|error| fault_in(&error)).boxed_local())
    }

    async fn find(&self, object: &Path) -> Result<Option<Content>> {
        match self.get(object, 0).await {
            Err(Fault { kind: FaultKind::NotFound, .. }) => Ok(None),
            found => found.map(Some),
        }
    }

    async fn find_nothing(self) -> Result<()> {
        self.find(&self.settings.url.object(Digest::blake3([0; 32]))).await.map(drop)
    }
}

impl BucketServer {
    pub fn new(
        settings: &Arc<BucketSettings>,
        options: Arc<NetworkOptions>,
    ) -> Result<BucketServer> {
        let BucketSettings { url, variables, headers, verifier, uses_proxy, .. } = &**settings;
        let (objects, connection) = Connection::new(options, |traffic| {
            let open = |uses_proxy| Transport::new(verifier.as_ref(), headers, uses_proxy, traffic);
            let transport = open(*uses_proxy)?;
            // A proxy would answer with the credentials of its own machine, if at all.
            let for_metadata = variables.asks_metadata_service.then(|| open(false)).transpose()?;
            let cloud =
                url.open(variables, Connector { transport: transport.clone(), for_metadata })?;
            let objects = Objects { settings: settings.clone(), transport, cloud };
            Ok((objects.clone(), Box::new(move || Box::pin(objects.clone().find_nothing()))))
        })?;
        Ok(BucketServer { objects, connection })
    }

    fn put_whole(&self, object: &Path, file: Arc<File>, size: u64) -> Result<()> {
        let Objects { settings, transport, .. } = &self.objects;
        self.connection.transfer(async || {
            let file = file.clone();
            let read = move |at| read_at(&file, at, (size - at).min(PIECE_BYTES as u64) as usize);
            let pieces = stream::iter((0..size).step_by(PIECE_BYTES)).map(read).map_ok(Bytes::from);
            let request = transport.client.put(settings.url.of(object));
            transport.send(transport.with_body(request, size, pieces)).await.map(drop)
        })
    }

    fn put_in_parts(
        &self,
        cloud: &dyn CloudClient,
        object: &Path,
        (file, size): (&File, u64),
        check_wanted: &CheckWanted,
    ) -> Result<()> {
        let connection = &self.connection;
        let part_bytes = PART_BYTES.max(size.div_ceil(MAX_PARTS));
        let read = |index: usize| {
            check_wanted()?;
            let offset = index as u64 * part_bytes;
            read_at(file, offset, part_bytes.min(size - offset) as usize).map_err(local_fault)
        };
        if size <= part_bytes {
            return connection
                .transfer(async || Ok(cloud.put(object, read(0)?.into()).await.map(drop)?));
        }
        let id = connection.transfer(async || Ok(cloud.create_multipart(object).await?))?;
        let put_part = |(): &mut (), index| {
            connection.transfer(async || {
                Ok(cloud.put_part(object, &id, index, read(index)?.into()).await?)
            })
        };
        let parts =
            threads::map(size.div_ceil(part_bytes) as usize, PARTS_IN_FLIGHT, || (), put_part);
        let completed = parts.and_then(|parts| {
            connection
                .transfer(async || Ok(cloud.complete_multipart(object, &id, parts.clone()).await?))
        });
        // Parts that are left behind cost money. A server that is down is not waited for again.
        if completed.as_ref().is_err_and(|fault| fault.kind != FaultKind::Down) {
            let _ = connection.transfer(async || Ok(cloud.abort_multipart(object, &id).await?));
        }
        completed.map(drop)
    }
}

impl Server for BucketServer {
    fn connection(&self) -> &Connection {
        &self.connection
    }

    fn download(&self, key: Digest, local: &DiskStore) -> Result<Option<Entry>> {
        let BucketServer { objects, connection } = self;
        let name = objects.settings.url.object(key);
        let mut open =
            connection.block_on(connection.lookup(async || objects.find(&name).await))?;
        if open.is_none() {
            return Ok(None);
        }
        let mut offset = 0;
        // A fault drops the download, and the next call starts another where that one broke.
        let receive = async || {
            let mut content = match open.take() {
                Some(content) => content,
                None => objects.get(&name, offset).await?,
            };
            let data = content.try_next().await?;
            offset += data.as_ref().map_or(0, |data| data.len() as u64);
            open = Some(content);
            Ok(data.map(Vec::from))
        };
        let (mac_key, max_size) = (objects.settings.mac_key, connection.options.max_result_size);
        read_download(connection, receive, |content| {
            object::read(content, key, mac_key, max_size, local).map(Some)
        })
    }

    /// The object is packed into a file first. Its length is then known, which many servers insist
    /// on, and a retry need not compress it again.
    fn upload(&self, upload: &Upload, check_wanted: &CheckWanted) -> Result<()> {
        let Objects { settings, cloud, .. } = &self.objects;
        let mut file = upload.local.unnamed_file().map_err(local_fault)?;
        let max_size = self.connection.options.max_result_size;
        object::write(&file, upload, settings.mac_key, max_size, check_wanted)?;
        let size = file.stream_position().map_err(local_fault)?;
        let name = settings.url.object(upload.key);
        match cloud {
            Some(cloud) => self.put_in_parts(&**cloud, &name, (&file, size), check_wanted),
            None => self.put_whole(&name, Arc::new(file), size),
        }
    }

    fn look_up_nothing(&self) -> Result<()> {
        let attempt = async || self.objects.clone().find_nothing().await;
        self.connection.block_on(self.connection.lookup(attempt))
    }
}

/// Finds the fault that `transport.rs` gave, unless `object_store` itself objects to an answer.
fn fault_in(error: &(dyn std::error::Error + 'static)) -> Fault {
    innermost(error).downcast_ref().cloned().unwrap_or_else(|| FaultKind::Failed.because(error))
}

impl From<object_store::Error> for Fault {
    fn from(error: object_store::Error) -> Fault {
        fault_in(&error)
    }
}
