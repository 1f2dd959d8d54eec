//! Sending one result: the action, then the blobs that the server lacks, and the result last.

use std::collections::{HashMap, HashSet};
use std::io;

use crate::parallel::threads;
use crate::platform;
use crate::remote::digest::{Hasher, Sha256};
use crate::remote::fault::{Fault, Kind, Result};
use crate::remote::layout::{self, Action, Manifest};
use crate::remote::protocol::{Capabilities, Client, Request, Server, UPLOADS, stream};
use crate::task::storage::blobs::{self, BUFFER_BYTES};
use crate::task::storage::entry::{Blob, Content};
use crate::task::{DiskStore, Entry};
use crate::value::Digest;

pub struct Upload {
    pub key: Digest,
    pub entry: Entry,
    pub local: DiskStore,
}

enum BlobSource<'a> {
    Memory(&'a [u8]),
    Disk(Blob),
}

impl Upload {
    /// Stops at the next step once `is_wanted` returns false.
    pub fn send(&self, server: &Server, is_wanted: &(dyn Fn() -> bool + Sync)) -> Result<()> {
        let check_wanted =
            || if is_wanted() { Ok(()) } else { Err(Kind::Cancelled.because("dropped")) };
        let Upload { key, entry, local } = self;
        let action = Action::new(*key);
        let client = Client::new(server, action.digest);
        let capabilities = client.capabilities()?;
        check_accepted(entry, capabilities)?;
        layout::check_size(entry, server.connection.settings.options.max_result_size)?;
        let digests = digests_of(entry, local, check_wanted)?;
        let manifest = Manifest { entry: entry.clone(), digests };
        let (result, listings) = manifest.encode()?;

        let messages = action.blobs.iter().chain(&listings);
        let files = entry.files().map(|(_, blob)| BlobSource::Disk(blob));
        let mut seen = HashSet::new();
        let mut blobs: Vec<_> = (messages.map(|it| (Sha256::of(it), BlobSource::Memory(it))))
            .chain(manifest.digests.iter().copied().zip(files))
            .filter(|(digest, _)| seen.insert(*digest))
            .collect();
        for (digest, _) in &blobs {
            let limit = capabilities.max_blob_bytes;
            layout::check_limit("a blob for the server has", digest.size, limit)?;
        }
        let missing = client.find_missing(&Vec::from_iter(blobs.iter().map(|blob| blob.0)))?;
        blobs.retain(|(digest, _)| missing.contains(digest));

        let read = |source: &BlobSource, offset, length| {
            check_wanted().and_then(|()| source.read(local, offset, length))
        };
        let requests = UPLOADS.divide(capabilities, blobs);
        let send = |(): &mut (), index: usize| {
            let _reservation = server.reserve_upload(&requests[index])?;
            match &requests[index] {
                Request::Batch(blobs) => {
                    client.write_batch(blobs, |digest, it| read(it, 0, digest.size as usize))
                }
                Request::Stream(digest, source) => {
                    stream::write(&client, *digest, |offset, length| read(source, offset, length))
                }
            }
        };
        threads::map(requests.len(), UPLOADS.concurrency(&requests), || (), send)?;
        check_wanted()?;
        // The result must go last, or another machine could get a hit whose blobs are not there
        // yet.
        client.put_result(result)
    }
}

fn check_accepted(entry: &Entry, capabilities: &Capabilities) -> Result<()> {
    if !capabilities.accepts_results {
        return Err(Kind::Refused.because("it takes no results from this client"));
    }
    let is_refused = |content: &Content| {
        matches!(content, Content::Symlink { target } if platform::is_absolute(target))
            && !capabilities.accepts_absolute_symlinks
    };
    if let Some(node) = entry.nodes().iter().find(|node| is_refused(&node.content)) {
        let path = platform::as_path(&node.path).display();
        return Err(Kind::Unshareable
            .because(format!("the server takes no absolute symlink, as {path} is")));
    }
    Ok(())
}

/// Reads each distinct file once, and checks it, so that damage on this disk does not spread.
fn digests_of(
    entry: &Entry,
    local: &DiskStore,
    check_wanted: impl Fn() -> Result<()>,
) -> Result<Vec<Sha256>> {
    let mut known = HashMap::new();
    let mut buffer = vec![0; BUFFER_BYTES];
    let digest_of = |(path, blob): (&[u8], Blob)| {
        if let Some(digest) = known.get(&blob) {
            return Ok(*digest);
        }
        check_wanted()?;
        let mut hasher = Hasher::default();
        let copied =
            blobs::copy_and_hash(open(local, blob)?, &mut hasher, &mut buffer, Some(blob.size));
        if !copied.is_ok_and(|hash| hash == blob.hash) {
            let path = platform::as_path(path).display();
            return Err(Kind::Local.because(format!("the stored copy of {path} is damaged")));
        }
        Ok(*known.entry(blob).or_insert(hasher.digest()))
    };
    entry.files().map(digest_of).collect()
}

impl BlobSource<'_> {
    fn read(&self, local: &DiskStore, offset: u64, length: usize) -> Result<Vec<u8>> {
        let blob = match self {
            BlobSource::Memory(bytes) => return Ok(bytes[offset as usize..][..length].to_vec()),
            BlobSource::Disk(blob) => *blob,
        };
        let mut bytes = vec![0; length];
        match platform::fill_at(&open(local, blob)?, &mut bytes, offset).map_err(unreadable)? {
            filled if filled == length => Ok(bytes),
            _ => Err(Kind::Local.because("a stored file shrank")),
        }
    }
}

fn open(local: &DiskStore, blob: Blob) -> Result<std::fs::File> {
    local.open_blob(Digest::blake3(blob.hash)).map_err(|error| unreadable(error.into()))
}

fn unreadable(error: io::Error) -> Fault {
    // `collect` or `clean` may delete a blob before its upload, which deserves no warning.
    if platform::is_absent(&error) { Kind::Cancelled } else { Kind::Local }.because(error)
}
