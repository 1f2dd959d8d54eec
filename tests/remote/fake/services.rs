//! The fake's four services. A request that breaks a rule of the protocol is an invalid argument.

use std::vec;

use bazel_remote_apis::google::bytestream::{self as stream, byte_stream_server::ByteStream};
use bazel_remote_apis::google::rpc;
use futures_util::stream::{Empty, Iter, iter};
use prost::Message;
use tonic::{Code, Request, Response, Status, Streaming};

use super::api::action_cache_server::ActionCache;
use super::api::capabilities_server::Capabilities;
use super::api::content_addressable_storage_server::ContentAddressableStorage;
use super::api::{self, batch_read_blobs_response, batch_update_blobs_response};
use super::{Call, Service, State, digest_of, http_error};

type Answer<T> = Result<Response<T>, Status>;

const CHUNK_BYTES: usize = 300_000;
const GRPC_HEAD_BYTES: usize = 5;

fn require(holds: bool, rule: &str) -> Result<(), Status> {
    if holds { Ok(()) } else { Err(Status::invalid_argument(rule)) }
}

fn status(code: Code) -> Option<rpc::Status> {
    Some(rpc::Status { code: code.into(), ..Default::default() })
}

impl State {
    fn check_instance(&self, name: &str) -> Result<(), Status> {
        require(name == self.instance, "no such instance")
    }

    /// Framing counts too.
    fn check_batch(&self, batch: &impl Message) -> Result<(), Status> {
        if let Some((limit, refusal)) = &self.hidden_limit
            && batch.encoded_len() > *limit
        {
            return Err(refusal.clone());
        }
        let limit = self.offer.max_batch_total_size_bytes as usize;
        require(limit == 0 || batch.encoded_len() <= limit, "the batch is too large")
    }

    fn check_body(&mut self, body: &impl Message) -> Result<(), Status> {
        if self.max_body_bytes.is_none_or(|limit| body.encoded_len() + GRPC_HEAD_BYTES <= limit) {
            return Ok(());
        }
        self.refused_bodies += 1;
        Err(http_error(413))
    }

    fn held(&self, digest: &Option<api::Digest>) -> Result<&[u8], Status> {
        let content = digest.as_ref().and_then(|digest| self.blobs.get(digest));
        Ok(content.ok_or(Status::invalid_argument("a result came before one of its blobs"))?)
    }

    fn check_complete(&self, request: &api::UpdateActionResultRequest) -> Result<(), Status> {
        let action = api::Action::decode(self.held(&request.action_digest)?).unwrap();
        self.held(&action.input_root_digest)?;
        let command = api::Command::decode(self.held(&action.command_digest)?).unwrap();
        require(command.output_paths.is_sorted(), "the output paths are not sorted")?;
        let result = request.action_result.as_ref().unwrap();
        for file in &result.output_files {
            require(command.output_paths.contains(&file.path), "an output is not declared")?;
            self.held(&file.digest)?;
        }
        for output in &result.output_directories {
            require(command.output_paths.contains(&output.path), "an output is not declared")?;
            let tree = api::Tree::decode(self.held(&output.tree_digest)?).unwrap();
            let children = tree.children.iter().map(|it| Some(digest_of(&it.encode_to_vec())));
            let children: Vec<_> = children.collect();
            for directory in tree.root.iter().chain(&tree.children) {
                let is_sorted = directory.files.is_sorted_by(|a, b| a.name < b.name)
                    && directory.directories.is_sorted_by(|a, b| a.name < b.name)
                    && directory.symlinks.is_sorted_by(|a, b| a.name < b.name);
                require(is_sorted, "a directory is not sorted")?;
                let is_whole = directory.directories.iter().all(|it| children.contains(&it.digest));
                require(is_whole, "a tree lacks a directory")?;
                self.held(&Some(digest_of(&directory.encode_to_vec())))?;
                directory.files.iter().try_for_each(|file| self.held(&file.digest).map(drop))?;
            }
        }
        Ok(())
    }

    fn blob_named(&self, resource: &str, is_upload: bool) -> Result<api::Digest, Status> {
        let parts: Vec<_> = resource.split('/').collect();
        let instance = match (is_upload, &parts[..]) {
            (true, [instance @ .., "uploads", id, "blobs", _, _]) if id.len() == 36 => instance,
            (false, [instance @ .., "blobs", _, _]) => instance,
            _ => return Err(Status::invalid_argument("a bad resource name")),
        };
        require(!instance.contains(&""), "a stray slash")?;
        self.check_instance(&instance.join("/"))?;
        let [hash, size] = parts.last_chunk().unwrap();
        Ok(api::Digest { hash: (*hash).into(), size_bytes: size.parse().unwrap() })
    }

    fn receive(&mut self, digest: api::Digest, content: Vec<u8>) -> Result<(), Status> {
        require(self.add(content) == digest, "a blob does not match its digest")?;
        self.received.push(digest);
        Ok(())
    }
}

#[tonic::async_trait]
impl Capabilities for Service {
    async fn get_capabilities(
        &self,
        request: Request<api::GetCapabilitiesRequest>,
    ) -> Answer<api::ServerCapabilities> {
        let request = self.begin(Call::Capabilities, request).await?;
        let state = self.state();
        state.check_instance(&request.instance_name)?;
        let cache_capabilities = Some(state.offer.clone());
        Ok(api::ServerCapabilities { cache_capabilities, ..Default::default() }.into())
    }
}

#[tonic::async_trait]
impl ActionCache for Service {
    async fn get_action_result(
        &self,
        request: Request<api::GetActionResultRequest>,
    ) -> Answer<api::ActionResult> {
        let request = self.begin(Call::GetResult, request).await?;
        let state = self.state();
        state.check_instance(&request.instance_name)?;
        let result = state.results.get(&request.action_digest.unwrap()).cloned();
        let mut result = result.ok_or(Status::not_found(""))?;
        for file in &mut result.output_files {
            if state.inlines_files && request.inline_output_files.contains(&file.path) {
                file.contents = state.held(&file.digest)?.to_vec();
            }
        }
        Ok(result.into())
    }

    async fn update_action_result(
        &self,
        request: Request<api::UpdateActionResultRequest>,
    ) -> Answer<api::ActionResult> {
        let request = self.begin(Call::PutResult, request).await?;
        let mut state = self.state();
        state.check_instance(&request.instance_name)?;
        state.check_complete(&request)?;
        let result = request.action_result.unwrap();
        state.results.insert(request.action_digest.unwrap(), result.clone());
        Ok(result.into())
    }
}

#[tonic::async_trait]
impl ContentAddressableStorage for Service {
    async fn find_missing_blobs(
        &self,
        request: Request<api::FindMissingBlobsRequest>,
    ) -> Answer<api::FindMissingBlobsResponse> {
        let request = self.begin(Call::FindMissing, request).await?;
        let state = self.state();
        state.check_instance(&request.instance_name)?;
        let mut missing_blob_digests = request.blob_digests;
        missing_blob_digests.retain(|digest| !state.blobs.contains_key(digest));
        Ok(api::FindMissingBlobsResponse { missing_blob_digests }.into())
    }

    async fn batch_update_blobs(
        &self,
        request: Request<api::BatchUpdateBlobsRequest>,
    ) -> Answer<api::BatchUpdateBlobsResponse> {
        let request = self.begin(Call::WriteBatch, request).await?;
        let mut state = self.state();
        state.check_instance(&request.instance_name)?;
        state.check_body(&request)?;
        state.check_batch(&request)?;
        let mut responses = Vec::new();
        for blob in request.requests.into_iter().rev() {
            let code = match state.is_full {
                true => Code::ResourceExhausted,
                false => {
                    state.receive(blob.digest.clone().unwrap(), blob.data).map(|()| Code::Ok)?
                }
            };
            let digest = blob.digest;
            let status = status(code);
            responses.push(batch_update_blobs_response::Response { digest, status });
        }
        Ok(api::BatchUpdateBlobsResponse { responses }.into())
    }

    async fn batch_read_blobs(
        &self,
        request: Request<api::BatchReadBlobsRequest>,
    ) -> Answer<api::BatchReadBlobsResponse> {
        let request = self.begin(Call::ReadBatch, request).await?;
        let state = self.state();
        state.check_instance(&request.instance_name)?;
        let responses = request.digests.into_iter().rev().map(|digest| {
            let content = state.blobs.get(&digest).cloned();
            batch_read_blobs_response::Response {
                digest: Some(digest),
                status: status(if content.is_some() { Code::Ok } else { Code::NotFound }),
                data: content.unwrap_or_default(),
                compressor: 0,
            }
        });
        let answer = api::BatchReadBlobsResponse { responses: responses.collect() };
        state.check_batch(&answer).map(|()| answer.into())
    }

    type GetTreeStream = Empty<Result<api::GetTreeResponse, Status>>;
    type GetChunkMappingStream = Empty<Result<api::GetChunkMappingResponse, Status>>;

    async fn get_tree(&self, _: Request<api::GetTreeRequest>) -> Answer<Self::GetTreeStream> {
        Err(Status::unimplemented(""))
    }

    async fn split_blob(
        &self,
        _: Request<api::SplitBlobRequest>,
    ) -> Answer<api::SplitBlobResponse> {
        Err(Status::unimplemented(""))
    }

    async fn splice_blob(
        &self,
        _: Request<api::SpliceBlobRequest>,
    ) -> Answer<api::SpliceBlobResponse> {
        Err(Status::unimplemented(""))
    }

    async fn get_chunk_mapping(
        &self,
        _: Request<api::GetChunkMappingRequest>,
    ) -> Answer<Self::GetChunkMappingStream> {
        Err(Status::unimplemented(""))
    }

    async fn register_chunk_mapping(
        &self,
        _: Request<Streaming<api::RegisterChunkMappingRequest>>,
    ) -> Answer<api::RegisterChunkMappingResponse> {
        Err(Status::unimplemented(""))
    }
}

#[tonic::async_trait]
impl ByteStream for Service {
    type ReadStream = Iter<vec::IntoIter<Result<stream::ReadResponse, Status>>>;

    async fn read(&self, request: Request<stream::ReadRequest>) -> Answer<Self::ReadStream> {
        let request = self.begin(Call::Read, request).await?;
        let mut state = self.state();
        state.read_offsets.push(request.read_offset);
        let digest = state.blob_named(&request.resource_name, false)?;
        let content = state.blobs.get(&digest).ok_or(Status::not_found(""))?;
        let chunks = content[request.read_offset as usize..].chunks(CHUNK_BYTES);
        let mut chunks =
            Vec::from_iter(chunks.map(|it| Ok(stream::ReadResponse { data: it.into() })));
        if let Some(ending) = state.cuts.pop() {
            chunks.truncate(1);
            chunks.extend(ending.err().map(Err));
        }
        Ok(iter(chunks).into())
    }

    async fn write(
        &self,
        request: Request<Streaming<stream::WriteRequest>>,
    ) -> Answer<stream::WriteResponse> {
        let mut requests = self.begin(Call::Write, request).await?;
        let mut content = Vec::new();
        while let Some(request) = requests.message().await? {
            let mut state = self.state();
            let digest = state.blob_named(&request.resource_name, true)?;
            let committed_size = if state.is_full { 0 } else { digest.size_bytes };
            require(request.write_offset == content.len() as i64, "a wrong offset")?;
            content.extend(request.data);
            if state.has_every_stream || state.is_full {
                state.blobs.insert(digest, Vec::new());
            } else if request.finish_write {
                state.receive(digest, content)?;
            } else {
                continue;
            }
            return Ok(stream::WriteResponse { committed_size }.into());
        }
        Err(Status::invalid_argument("a write was not finished"))
    }

    async fn query_write_status(
        &self,
        _: Request<stream::QueryWriteStatusRequest>,
    ) -> Answer<stream::QueryWriteStatusResponse> {
        Err(Status::unimplemented(""))
    }
}
