//! Sending one result: the action, then the blobs that the server lacks, and the result last.

use std::collections::{HashMap, HashSet};
use std::io;

use super::digest::{Hasher, Sha256};
use super::fault::{Fault, Kind, Result};
use super::layout::{self, Action, Manifest};
use super::server::{Load, PARALLEL_REQUESTS, Server};
use super::stream;
use crate::parallel::threads;
use crate::platform;
use crate::task::storage::blobs::{self, BUFFER_BYTES};
use crate::task::storage::entry::{Blob, Content};
use crate::task::{DiskStore, Entry};
use crate::value::Digest;

pub struct Upload {
    pub key: Digest,
    pub entry: Entry,
    pub local: DiskStore,
}

enum Source<'a> {
    Memory(&'a [u8]),
    Disk(Blob),
}

impl Upload {
    /// `is_wanted` is asked between steps.
    pub fn send(self, server: &Server, is_wanted: &(dyn Fn() -> bool + Sync)) -> Result<()> {
        let go_on = || if is_wanted() { Ok(()) } else { Err(Kind::Moot.because("dropped")) };
        let Upload { key, entry, local } = self;
        check_fit(&entry, server)?;
        let manifest = Manifest { digests: digests_of(&entry, &local, go_on)?, entry };
        let (action, (result, listings)) = (Action::new(key), manifest.encode()?);

        let messages = action.blobs.iter().chain(&listings);
        let files = manifest.entry.files().map(|(_, blob)| Source::Disk(blob));
        let mut seen = HashSet::new();
        let mut blobs: Vec<_> = (messages.map(|bytes| (Sha256::of(bytes), Source::Memory(bytes))))
            .chain(manifest.digests.iter().copied().zip(files))
            .filter(|(digest, _)| seen.insert(*digest))
            .collect();
        for (digest, _) in &blobs {
            layout::within("a blob for the server has", digest.size, server.largest_blob)?;
        }
        let missing = server.find_missing(&Vec::from_iter(blobs.iter().map(|blob| blob.0)))?;
        blobs.retain(|(digest, _)| missing.contains(digest));

        let read = |source: &Source, offset, length| {
            go_on().and_then(|()| source.read(&local, offset, length))
        };
        let loads = server.loads(blobs);
        let send = |(): &mut (), index: usize| match &loads[index] {
            Load::Batch(blobs) => {
                server.write_batch(blobs, |digest, source| read(source, 0, digest.size as usize))
            }
            Load::Stream(digest, source) => {
                stream::write(&server.connection, *digest, |at, length| read(source, at, length))
            }
        };
        threads::map(loads.len(), PARALLEL_REQUESTS, || (), send)?;
        go_on()?;
        server.put_result(action.digest, result)
    }
}

fn check_fit(entry: &Entry, server: &Server) -> Result<()> {
    if !server.takes_results {
        return Err(Kind::Refused.because("it takes no results from this client"));
    }
    let is_refused = |content: &Content| {
        matches!(content, Content::Link { target } if platform::is_absolute(target))
            && !server.takes_absolute_links
    };
    if let Some(node) = entry.nodes().iter().find(|node| is_refused(&node.content)) {
        let path = platform::as_path(&node.path).display();
        return Err(Kind::Unfit.because(format!("the server takes no absolute link, as {path} is")));
    }
    layout::check_size(entry, server.connection.settings.options.max_result_size)
}

/// Reads each distinct file once, and checks it, so that damage on this disk does not spread.
fn digests_of(
    entry: &Entry,
    local: &DiskStore,
    go_on: impl Fn() -> Result<()>,
) -> Result<Vec<Sha256>> {
    let (mut known, mut buffer) = (HashMap::new(), vec![0; BUFFER_BYTES]);
    let digest_of = |(path, blob): (&[u8], Blob)| {
        if let Some(digest) = known.get(&blob) {
            return Ok(*digest);
        }
        go_on()?;
        let mut hasher = Hasher::default();
        let poured =
            blobs::copy_and_hash(open(local, blob)?, &mut hasher, &mut buffer, Some(blob.size));
        if !poured.is_ok_and(|hash| hash == blob.hash) {
            let path = platform::as_path(path).display();
            return Err(Kind::Local.because(format!("the stored copy of {path} is damaged")));
        }
        Ok(*known.entry(blob).or_insert(hasher.digest()))
    };
    entry.files().map(digest_of).collect()
}

impl Source<'_> {
    fn read(&self, local: &DiskStore, offset: u64, length: usize) -> Result<Vec<u8>> {
        let blob = match self {
            Source::Memory(bytes) => return Ok(bytes[offset as usize..][..length].to_vec()),
            Source::Disk(blob) => *blob,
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
    // A collection or a clean took it, which they may.
    if platform::is_absent(&error) { Kind::Moot } else { Kind::Local }.because(error)
}
