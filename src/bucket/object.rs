//! A result as one object. `docs/internals/format.md` has this stored format.
//!
//! An object is a zstd stream of a header, the entry, and the content of each distinct file. Each
//! part vouches for the next: the MAC covers the header, which has the entry's hash, and the entry
//! has those of the files. So an unsigned object is refused before anything is allocated for it.

use std::collections::HashSet;
use std::io::{self, BufReader, Read, Take, Write};

use serde::{Deserialize, Serialize};
use zstd::stream::{read::Decoder, write::Encoder};

use crate::network::fault::{Fault, FaultKind, Result, local_fault};
use crate::network::{CheckWanted, MAX_ENTRY_BYTES, Upload, check_entry_size, check_size};
use crate::store::record;
use crate::task::storage::blobs::BUFFER_BYTES;
use crate::task::storage::entry::Blob;
use crate::task::storage::{BlobBatch, Hash};
use crate::task::{DiskStore, Entry};
use crate::value::Digest;

const MAGIC: [u8; 16] = *b"restamp object 1";
const HEADER_BYTES: usize = 120;
const LEVEL: i32 = 3;
/// An object may make the decoder keep 8 MiB, which is what zstd's level 19 needs.
const MAX_WINDOW_LOG: u32 = 23;
/// The decoder may read this far ahead of what it has yielded.
const SLACK_BYTES: u64 = 1 << 20;
/// However low `max_result_size` is, an entry may have this size.
const MIN_ENTRY_LIMIT: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub struct MacKey([u8; 32]);

impl MacKey {
    pub fn of(secret: &[u8]) -> MacKey {
        MacKey(blake3::derive_key("restamp bucket object 1", secret))
    }
}

/// Every field has a fixed size, and their order is part of the stored format.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct ObjectHeader {
    magic: [u8; 16],
    key: Hash,
    entry_size: [u8; 8],
    entry_hash: Hash,
    /// It is zeros if there is no secret.
    mac: Hash,
}

impl ObjectHeader {
    fn mac_with(self, key: MacKey) -> blake3::Hash {
        blake3::keyed_hash(&key.0, &record::pack(&ObjectHeader { mac: [0; 32], ..self }))
    }
}

/// The start of an object before it is compressed: the header for `entry`, which is in bytes.
pub fn header(key: Digest, entry: &[u8], mac_key: Option<MacKey>) -> Vec<u8> {
    let mut header = ObjectHeader {
        magic: MAGIC,
        key: *key.padded(),
        entry_size: (entry.len() as u64).to_le_bytes(),
        entry_hash: blake3::hash(entry).into(),
        mac: [0; 32],
    };
    header.mac = mac_key.map_or([0; 32], |key| header.mac_with(key).into());
    record::pack(&header).into()
}

pub fn write(
    object: impl Write,
    upload: &Upload,
    mac_key: Option<MacKey>,
    max_size: u64,
    check_wanted: &CheckWanted,
) -> Result<()> {
    let entry = upload.entry.to_bytes();
    check_size(&upload.entry, max_size)?;
    check_entry_size(entry.len() as u64, entry_limit(max_size))?;
    let files = distinct_files(&upload.entry);
    let size = (HEADER_BYTES + entry.len()) as u64 + files.iter().map(|it| it.1.size).sum::<u64>();
    let mut encoder = Encoder::new(object, LEVEL).map_err(local_fault)?;
    // Both sides then need only small tables for a small result.
    encoder.set_pledged_src_size(Some(size)).map_err(local_fault)?;
    encoder.write_all(&header(upload.key, &entry, mac_key)).map_err(local_fault)?;
    encoder.write_all(&entry).map_err(local_fault)?;
    let mut buffer = buffer_for(&files);
    for (path, blob) in files {
        check_wanted()?;
        upload.copy(path, blob, &mut encoder, &mut buffer)?;
    }
    encoder.finish().map(drop).map_err(local_fault)
}

/// Checks the untrusted `object`, adds its files to `local`, and gives its entry.
pub fn read(
    object: impl Read,
    key: Digest,
    mac_key: Option<MacKey>,
    max_size: u64,
    local: &DiskStore,
) -> Result<Entry> {
    let mut decoder = Decoder::new(object.take(SLACK_BYTES)).map_err(local_fault)?;
    decoder.window_log_max(MAX_WINDOW_LOG).map_err(local_fault)?;
    let mut unpacker = Unpacker { decoder, has_failed: false };

    let header: Option<ObjectHeader> = record::unpack(&unpacker.next(HEADER_BYTES as u64)?);
    let header = header.filter(|it| it.magic == MAGIC).ok_or_else(|| bad("is not restamp's"))?;
    if header.key != *key.padded() {
        return Err(bad("belongs to another key"));
    }
    // Comparing with a `blake3::Hash` takes constant time, so timing tells a forger nothing.
    if mac_key.is_some_and(|key| header.mac_with(key) != header.mac) {
        return Err(bad("is not signed with this secret"));
    }
    let entry_size = u64::from_le_bytes(header.entry_size);
    check_entry_size(entry_size, entry_limit(max_size))?;
    let entry = unpacker.next(entry_size)?;
    if blake3::hash(&entry) != header.entry_hash {
        return Err(damaged());
    }
    let entry = Entry::from_bytes(&entry).map_err(|error| FaultKind::Unshareable.because(error))?;
    check_size(&entry, max_size)?;

    let files = distinct_files(&entry);
    let (mut buffer, batch) = (buffer_for(&files), BlobBatch::new(local, &entry));
    for (_, blob) in files {
        let mut content = (&mut unpacker).take(blob.size);
        let stored = match batch.has(blob) {
            true => io::copy(&mut content, &mut io::sink()).map(|_| blob.hash).map_err(Into::into),
            false => batch.add(blob, &mut content, &mut buffer),
        };
        let is_whole = content.limit() == 0;
        match stored {
            Ok(hash) if is_whole && hash == blob.hash => {}
            Err(error) if !unpacker.has_failed => return Err(local_fault(error)),
            _ => return Err(damaged()),
        }
    }
    match unpacker.read(&mut [0]) {
        Ok(0) => batch.commit().map_err(local_fault).map(|()| entry),
        Ok(_) => Err(bad("holds more than it lists")),
        Err(_) => Err(damaged()),
    }
}

/// Decompresses, and takes in little more than it yields. Otherwise an endless stream of empty
/// blocks would hold a task for ever.
struct Unpacker<R> {
    decoder: Decoder<'static, BufReader<Take<R>>>,
    /// This tells a fault of the object from one of the disk that it is copied to.
    has_failed: bool,
}

impl<R: Read> Unpacker<R> {
    /// Memory is taken as the bytes arrive, and not on the object's word.
    fn next(&mut self, size: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let count = self.take(size).read_to_end(&mut bytes);
        if count.is_ok_and(|count| count as u64 == size) { Ok(bytes) } else { Err(damaged()) }
    }
}

impl<R: Read> Read for Unpacker<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer).inspect_err(|_| self.has_failed = true)?;
        let input = self.decoder.get_mut().get_mut();
        input.set_limit(input.limit().saturating_add(2 * count as u64));
        Ok(count)
    }
}

fn entry_limit(max_size: u64) -> u64 {
    max_size.clamp(MIN_ENTRY_LIMIT, MAX_ENTRY_BYTES)
}

fn distinct_files(entry: &Entry) -> Vec<(&[u8], Blob)> {
    let mut seen = HashSet::new();
    entry.files().filter(|(_, blob)| seen.insert(*blob)).collect()
}

fn buffer_for(files: &[(&[u8], Blob)]) -> Vec<u8> {
    let largest = files.iter().map(|(_, blob)| blob.size).max().unwrap_or(0);
    vec![0; largest.min(BUFFER_BYTES as u64) as usize + 1]
}

/// A bad object must not count against the server. After a change of the secret every object is
/// bad, and a bucket that was then left alone would never get the uploads that replace them.
fn bad(fault: &str) -> Fault {
    FaultKind::Unshareable.because(format_args!("its object {fault}"))
}

fn damaged() -> Fault {
    bad("is damaged or cut short")
}
