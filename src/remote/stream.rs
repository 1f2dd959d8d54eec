//! Blobs of any size in constant memory, through the ByteStream service.

use std::io::{self, Cursor, Read};
use std::time::Instant;

use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{ReadRequest, ReadResponse, WriteRequest};
use tokio::sync::mpsc;
use tonic::Streaming;
use tonic::transport::Channel;

use super::connection::{Connection, LARGEST_ANSWER};
use super::digest::{Hasher, Sha256};
use super::fault::{Fault, Kind, Result};
use crate::platform;

pub const CHUNK_BYTES: u64 = 1 << 20;

/// Gives `consume` the blob to read. It comes to the end only if all of it was right.
pub fn read<T>(
    connection: &Connection,
    digest: Sha256,
    consume: impl FnOnce(&mut dyn Read) -> Result<T>,
) -> Result<T> {
    let mut download = Download {
        connection,
        digest,
        stream: None,
        chunk: Cursor::default(),
        received: Hasher::default(),
        step_began: Instant::now(),
        failures: 0,
        fault: None,
    };
    let consumed = consume(&mut download);
    download.fault.map_or(consumed, Err)
}

struct Download<'a> {
    connection: &'a Connection,
    digest: Sha256,
    stream: Option<Streaming<ReadResponse>>,
    chunk: Cursor<Vec<u8>>,
    received: Hasher,
    /// When the present MiB was begun, so that a trickle cannot go on for ever.
    step_began: Instant,
    failures: usize,
    /// What `Read` cannot tell.
    fault: Option<Fault>,
}

impl Download<'_> {
    /// Whether there was another.
    async fn next_chunk(&mut self) -> Result<bool> {
        let connection = self.connection;
        let data = loop {
            match connection.in_time(self.step_began, self.receive()).await {
                Ok(Some(data)) => break data,
                Ok(None) => return self.digest.verify(self.received.digest()).map(|()| false),
                Err(fault) => connection.back_off(fault, &mut self.failures).await?,
            }
        };
        let before = self.received.size();
        self.received.update(&data);
        if self.received.size() > self.digest.size {
            return Err(self.digest.mismatch());
        }
        if self.received.size() / CHUNK_BYTES > before / CHUNK_BYTES {
            self.step_began = Instant::now();
        }
        self.chunk = Cursor::new(data);
        Ok(true)
    }

    /// After a fault, it carries on from where the stream broke.
    async fn receive(&mut self) -> Result<Option<Vec<u8>>> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => {
                let request = self.connection.request(ReadRequest {
                    resource_name: resource(self.connection, "", self.digest),
                    read_offset: self.received.size() as i64,
                    read_limit: 0,
                });
                client(self.connection).read(request).await?.into_inner()
            }
        };
        let message = stream.message().await?;
        self.stream = Some(stream);
        Ok(message.map(|message| message.data))
    }
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.position() == self.chunk.get_ref().len() as u64 {
            match self.connection.run(self.next_chunk()) {
                Ok(true) => {}
                Ok(false) => return Ok(0),
                Err(fault) => {
                    self.fault = Some(fault);
                    return Err(io::ErrorKind::Other.into());
                }
            }
        }
        self.chunk.read(buffer)
    }
}

/// Uploads a blob, of which `chunk` gives the bytes at an offset and of a length.
pub fn write(
    connection: &Connection,
    digest: Sha256,
    chunk: impl Fn(u64, usize) -> Result<Vec<u8>>,
) -> Result<()> {
    let committed = connection.run(connection.retry(async || {
        let (sender, mut receiver) = mpsc::channel(1);
        let requests = futures_util::stream::poll_fn(move |context| receiver.poll_recv(context));
        let mut client = client(connection);
        let mut call = std::pin::pin!(client.write(connection.request(requests)));
        let answer = tokio::select! {
            // A server that has the blob may answer before the end.
            answer = &mut call => answer?,
            fed = feed(connection, digest, &chunk, sender) => {
                fed?;
                connection.in_time(Instant::now(), async { Ok(call.await?) }).await?
            }
        };
        Ok(answer.into_inner().committed_size)
    }))?;
    if committed != digest.size as i64 {
        return Err(Kind::Wrong.because(format!("it kept {committed} bytes of the blob {digest}")));
    }
    Ok(())
}

async fn feed(
    connection: &Connection,
    digest: Sha256,
    chunk: impl Fn(u64, usize) -> Result<Vec<u8>>,
    sender: mpsc::Sender<WriteRequest>,
) -> Result<()> {
    let resource_name = resource(connection, &format!("uploads/{}/", upload_id()), digest);
    for offset in (0..digest.size.max(1)).step_by(CHUNK_BYTES as usize) {
        let length = CHUNK_BYTES.min(digest.size - offset);
        let request = WriteRequest {
            resource_name: resource_name.clone(),
            write_offset: offset as i64,
            finish_write: offset + length == digest.size,
            data: chunk(offset, length as usize)?,
        };
        let send = async { Ok(sender.send(request).await.is_ok()) };
        if !connection.in_time(Instant::now(), send).await? {
            break;
        }
    }
    Ok(())
}

fn client(connection: &Connection) -> ByteStreamClient<Channel> {
    ByteStreamClient::new(connection.transfers.clone()).max_decoding_message_size(LARGEST_ANSWER)
}

fn resource(connection: &Connection, upload: &str, digest: Sha256) -> String {
    let instance = connection.instance();
    format!("{instance}{}{upload}blobs/{digest}", if instance.is_empty() { "" } else { "/" })
}

fn upload_id() -> uuid::Uuid {
    let random = || u128::from(platform::unique_number());
    uuid::Builder::from_random_bytes((random() << 64 | random()).to_le_bytes()).into_uuid()
}
