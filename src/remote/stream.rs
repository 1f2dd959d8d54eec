//! Blobs of any size in constant memory, through the ByteStream service.

use std::io::Read;

use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{ReadRequest, ReadResponse, WriteRequest};
use tokio::sync::mpsc;
use tonic::Streaming;

use super::channel::Channel;
use super::client::{Client, MAX_ANSWER_BYTES};
use super::digest::{Hasher, Sha256};
use super::settings::random_id;
use crate::network::fault::{FaultKind, Result};
use crate::network::read_download;

const WRITE_CHUNK_BYTES: u64 = 1 << 20;

/// Lets `consume` read the blob. The reader reaches its end only if the blob matches its digest.
pub fn read<T>(
    client: &Client,
    digest: Sha256,
    consume: impl FnOnce(&mut dyn Read) -> Result<T>,
) -> Result<T> {
    let mut open: Option<Streaming<ReadResponse>> = None;
    let mut received = Hasher::default();
    // A fault drops the stream, and the next call opens another at the offset where that one broke.
    let receive = async || {
        // Some servers reject a read that starts at the end of a blob.
        if open.is_none() && received.size() < digest.size {
            let request = client.request(ReadRequest {
                resource_name: resource_name(client, "", digest),
                read_offset: received.size() as i64,
                read_limit: 0,
            });
            open = Some(service(client).read(request).await?.into_inner());
        }
        if let Some(mut stream) = open.take()
            && let Some(message) = stream.message().await?
        {
            open = Some(stream);
            received.update(&message.data);
            let fits = received.size() <= digest.size;
            return if fits { Ok(Some(message.data)) } else { Err(digest.mismatch()) };
        }
        digest.verify(received.digest()).map(|()| None)
    };
    read_download(client.connection(), receive, consume)
}

/// Uploads a blob, whose bytes `read` returns for an offset and a length. A retry starts over,
/// since few servers can resume a write.
pub fn write(
    client: &Client,
    digest: Sha256,
    read: impl Fn(u64, usize) -> Result<Vec<u8>>,
) -> Result<()> {
    let answer = client.connection().transfer(async || {
        let (sender, mut receiver) = mpsc::channel(1);
        let chunks = futures_util::stream::poll_fn(move |context| receiver.poll_recv(context));
        let mut service = service(client);
        let mut call = std::pin::pin!(service.write(client.request(chunks)));
        tokio::select! {
            // A server that already has the blob may answer before all of it is sent.
            answer = &mut call => Ok(answer?),
            sent = send_chunks(client, digest, &read, sender) => {
                sent?;
                Ok(call.await?)
            }
        }
    })?;
    let committed = answer.into_inner().committed_size;
    let cut_short =
        || FaultKind::Failed.because(format!("it kept {committed} bytes of the blob {digest}"));
    if committed == digest.size as i64 { Ok(()) } else { Err(cut_short()) }
}

async fn send_chunks(
    client: &Client<'_>,
    digest: Sha256,
    read: impl Fn(u64, usize) -> Result<Vec<u8>>,
    sender: mpsc::Sender<WriteRequest>,
) -> Result<()> {
    let resource_name = resource_name(client, &format!("uploads/{}/", random_id()), digest);
    for offset in (0..digest.size.max(1)).step_by(WRITE_CHUNK_BYTES as usize) {
        let length = WRITE_CHUNK_BYTES.min(digest.size - offset);
        let request = WriteRequest {
            resource_name: resource_name.clone(),
            write_offset: offset as i64,
            finish_write: offset + length == digest.size,
            data: read(offset, length as usize)?,
        };
        if sender.send(request).await.is_err() {
            break;
        }
    }
    Ok(())
}

fn service(client: &Client) -> ByteStreamClient<Channel> {
    ByteStreamClient::new(client.server.transfers.clone())
        .max_decoding_message_size(MAX_ANSWER_BYTES)
}

fn resource_name(client: &Client, upload: &str, digest: Sha256) -> String {
    let instance = client.instance();
    format!("{instance}{}{upload}blobs/{digest}", if instance.is_empty() { "" } else { "/" })
}
