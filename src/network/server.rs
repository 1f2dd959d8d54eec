//! What a protocol must provide, and the steps of a transfer that are the same for all protocols.

use std::fs::File;
use std::io::{self, Cursor, Read, Write};

use super::connection::Connection;
use super::fault::{Fault, FaultKind, Result, local_fault};
use crate::platform;
use crate::task::storage::blobs::{self, CopyError};
use crate::task::storage::entry::Blob;
use crate::task::{DiskStore, Entry};
use crate::value::Digest;

pub const MAX_ENTRY_BYTES: u64 = 256 << 20;
/// Each chunk that is read gets its own retries and time limit. A chunk has at least this size, so
/// that a server cannot keep a download alive with a byte now and then.
const MIN_CHUNK_BYTES: usize = 16 << 10;

/// A server that holds results. Its calls block.
pub trait Server: Send + Sync {
    fn connection(&self) -> &Connection;

    /// Gives the entry under `key`, after adding its blobs to `local`. No output is touched.
    fn download(&self, key: Digest, local: &DiskStore) -> Result<Option<Entry>>;

    /// Stops at the next step once `check_wanted` fails.
    fn upload(&self, upload: &Upload, check_wanted: &CheckWanted) -> Result<()>;

    /// Looks up a key that no result has, to learn whether the server can be used again.
    fn look_up_nothing(&self) -> Result<()>;
}

pub type CheckWanted<'a> = dyn Fn() -> Result<()> + Sync + 'a;

pub struct Upload {
    pub key: Digest,
    pub entry: Entry,
    pub local: DiskStore,
}

impl Upload {
    fn open(&self, blob: Blob) -> Result<File> {
        self.local.open_blob(Digest::blake3(blob.hash)).map_err(|error| unreadable(error.into()))
    }

    /// Reads a part of one of the entry's files.
    #[cfg(feature = "remote")]
    pub fn read(&self, blob: Blob, offset: u64, length: usize) -> Result<Vec<u8>> {
        let packed = self.local.content_of(blob, &Default::default()).packed;
        match packed.as_ref().and_then(|it| it.get(offset as usize..)?.get(..length)) {
            Some(part) => Ok(part.to_vec()),
            None => read_at(&self.open(blob)?, offset, length).map_err(unreadable),
        }
    }

    /// Copies one of the entry's files, and checks it, so that damage on this disk does not spread.
    pub fn copy(&self, path: &[u8], blob: Blob, to: impl Write, buffer: &mut [u8]) -> Result<()> {
        let copied = match self.local.content_of(blob, &Default::default()).packed {
            Some(bytes) => blobs::copy_and_hash(&bytes[..], to, buffer, Some(blob.size)),
            None => blobs::copy_and_hash(self.open(blob)?, to, buffer, Some(blob.size)),
        };
        match copied {
            Ok(hash) if hash == blob.hash => Ok(()),
            Err(CopyError::Target(error)) => Err(local_fault(error)),
            _ => {
                let path = platform::as_path(path).display();
                Err(FaultKind::Local.because(format!("the stored copy of {path} is damaged")))
            }
        }
    }
}

pub fn read_at(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    let is_filled = platform::fill_at(file, &mut bytes, offset)? == length;
    if is_filled { Ok(bytes) } else { Err(io::Error::other("a stored file shrank")) }
}

fn unreadable(error: io::Error) -> Fault {
    // `collect` or `clean` may delete a blob before its upload, which deserves no warning.
    if platform::is_absent(&error) { FaultKind::Cancelled } else { FaultKind::Local }.because(error)
}

/// Files with equal content each count towards the limit, since each is restored.
pub fn check_size(entry: &Entry, max_size: u64) -> Result<()> {
    let size = entry.files().fold(0u64, |sum, (_, blob)| sum.saturating_add(blob.size));
    check_limit("its outputs have", size, max_size)
}

pub fn check_entry_size(size: u64, limit: u64) -> Result<()> {
    check_limit("its value, messages and list of files have", size, limit)
}

pub fn check_limit(subject: &str, size: u64, limit: u64) -> Result<()> {
    let cause = || format!("{subject} {size} bytes, and the limit is {limit}");
    if size <= limit { Ok(()) } else { Err(FaultKind::Unshareable.because(cause())) }
}

/// Lets `consume` read a download. `receive` gives its next bytes, or `None` at its end. After a
/// fault that is worth a retry, `receive` is called again and must go on where it broke.
pub fn read_download<T>(
    connection: &Connection,
    mut receive: impl AsyncFnMut() -> Result<Option<Vec<u8>>>,
    consume: impl FnOnce(&mut dyn Read) -> Result<T>,
) -> Result<T> {
    let mut is_complete = false;
    let next_chunk = || {
        let mut chunk = Vec::new();
        let fill = async || {
            while chunk.len() < MIN_CHUNK_BYTES && !is_complete {
                match receive().await? {
                    None => is_complete = true,
                    Some(data) if chunk.is_empty() => chunk = data,
                    Some(data) => chunk.extend(data),
                }
            }
            Ok(())
        };
        connection.transfer(fill).map(|()| chunk)
    };
    let mut reader = ChunkReader { next_chunk, chunk: Cursor::default(), fault: None };
    let consumed = consume(&mut reader);
    reader.fault.map_or(consumed, Err)
}

struct ChunkReader<F> {
    next_chunk: F,
    chunk: Cursor<Vec<u8>>,
    /// The cause of a failed read is kept here, since `Read` can only return an `io::Error`.
    fault: Option<Fault>,
}

impl<F: FnMut() -> Result<Vec<u8>>> Read for ChunkReader<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 {
            let chunk = (self.next_chunk)().map_err(|fault| self.fault = Some(fault));
            self.chunk = Cursor::new(chunk.map_err(|()| io::ErrorKind::Other)?);
        }
        self.chunk.read(buffer)
    }
}
