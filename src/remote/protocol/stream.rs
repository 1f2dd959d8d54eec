//! Blobs of any size in constant memory, through the ByteStream service.

use std::io::{self, Cursor, Read};

use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{ReadRequest, ReadResponse, WriteRequest};
use tokio::sync::mpsc;
use tonic::Streaming;

use super::client::{Client, MAX_ANSWER_BYTES};
use super::server::random_id;
use crate::remote::digest::{Hasher, Sha256};
use crate::remote::fault::{Fault, Kind, Result};
use crate::remote::transport::Channel;

const WRITE_CHUNK_BYTES: u64 = 1 << 20;
/// Each chunk that is read gets its own retries and time limit. A chunk has at least this size, so
/// that a server cannot keep a download alive with a byte now and then.
const MIN_READ_CHUNK_BYTES: usize = 16 << 10;

/// Lets `consume` read the blob. The reader reaches its end only if the blob matches its digest.
pub fn read<T>(
    client: &Client,
    digest: Sha256,
    consume: impl FnOnce(&mut dyn Read) -> Result<T>,
) -> Result<T> {
    let mut reader = BlobReader {
        client,
        digest,
        stream: None,
        chunk: Cursor::default(),
        received: Hasher::default(),
        is_complete: false,
        fault: None,
    };
    let consumed = consume(&mut reader);
    reader.fault.map_or(consumed, Err)
}

struct BlobReader<'a> {
    client: &'a Client<'a>,
    digest: Sha256,
    stream: Option<Streaming<ReadResponse>>,
    chunk: Cursor<Vec<u8>>,
    received: Hasher,
    is_complete: bool,
    /// The cause of a failed read is kept here, since `Read` can only return an `io::Error`.
    fault: Option<Fault>,
}

impl BlobReader<'_> {
    fn next_chunk(&mut self) -> Result<Vec<u8>> {
        let mut chunk = Vec::new();
        self.client.connection().transfer(async || {
            while chunk.len() < MIN_READ_CHUNK_BYTES && !self.is_complete {
                match self.receive().await? {
                    data if chunk.is_empty() => chunk = data,
                    data => chunk.extend(data),
                }
            }
            Ok(())
        })?;
        Ok(chunk)
    }

    /// A fault drops the stream, and the next call opens another at the offset where that one
    /// broke.
    async fn receive(&mut self) -> Result<Vec<u8>> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            // Some servers reject a read that starts at the end of a blob.
            None if self.received.size() == self.digest.size => return self.complete(),
            None => {
                let request = self.client.request(ReadRequest {
                    resource_name: resource_name(self.client, "", self.digest),
                    read_offset: self.received.size() as i64,
                    read_limit: 0,
                });
                service(self.client).read(request).await?.into_inner()
            }
        };
        let Some(message) = stream.message().await? else { return self.complete() };
        self.stream = Some(stream);
        self.received.update(&message.data);
        if self.received.size() > self.digest.size {
            return Err(self.digest.mismatch());
        }
        Ok(message.data)
    }

    fn complete(&mut self) -> Result<Vec<u8>> {
        self.digest.verify(self.received.digest())?;
        self.is_complete = true;
        Ok(Vec::new())
    }
}

impl Read for BlobReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 && !self.is_complete {
            match self.next_chunk() {
                Ok(chunk) => self.chunk = Cursor::new(chunk),
                Err(fault) => {
                    self.fault = Some(fault);
                    return Err(io::ErrorKind::Other.into());
                }
            }
        }
        self.chunk.read(buffer)
    }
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
    if committed != digest.size as i64 {
        return Err(Kind::Failed.because(format!("it kept {committed} bytes of the blob {digest}")));
    }
    Ok(())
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
    ByteStreamClient::new(client.connection().transfers.clone())
        .max_decoding_message_size(MAX_ANSWER_BYTES)
}

fn resource_name(client: &Client, upload: &str, digest: Sha256) -> String {
    let instance = client.instance();
    format!("{instance}{}{upload}blobs/{digest}", if instance.is_empty() { "" } else { "/" })
}
