//! Fetching one result into the store on disk. No output is touched here.

use std::collections::HashMap;
use std::io::Read;

use super::digest::Sha256;
use super::fault::{Fault, Kind, Result};
use super::layout::{Action, Manifest};
use super::server::{Load, PARALLEL_REQUESTS, Server};
use super::stream;
use crate::parallel::threads;
use crate::task::storage::blobs::BUFFER_BYTES;
use crate::task::storage::entry::Blob;
use crate::task::{DiskStore, Entry};
use crate::value::Digest;

pub fn download(server: &Server, key: Digest, local: &DiskStore) -> Result<Option<Entry>> {
    let Some(result) = server.get_result(Action::new(key).digest)? else { return Ok(None) };
    let max_size = server.connection.settings.options.max_result_size;
    let Manifest { entry, digests } =
        Manifest::decode(result, max_size, |digest| read_whole(server, digest))?;

    let mut named = HashMap::new();
    let mut wanted = Vec::new();
    for (digest, (_, blob)) in digests.into_iter().zip(entry.files()) {
        match named.insert(digest, blob) {
            Some(other) if other != blob => return Err(not_as_listed()),
            None if local.has(blob) => {}
            None if digest.size == 0 => keep(local, blob, &[][..], &mut [0])?,
            None => wanted.push((digest, blob)),
            Some(_) => {}
        }
    }
    let loads = server.loads(wanted);
    let fetch = |buffer: &mut Vec<u8>, index: usize| match &loads[index] {
        Load::Stream(digest, blob) => {
            stream::read(&server.connection, *digest, |content| keep(local, *blob, content, buffer))
        }
        Load::Batch(blobs) => {
            let contents = server.read_batch(&Vec::from_iter(blobs.iter().map(|it| it.0)))?;
            (blobs.iter().zip(contents))
                .try_for_each(|((_, blob), content)| keep(local, *blob, &content[..], buffer))
        }
    };
    threads::map(loads.len(), PARALLEL_REQUESTS, || vec![0; BUFFER_BYTES], fetch)?;
    Ok(Some(entry))
}

fn read_whole(server: &Server, digest: Sha256) -> Result<Vec<u8>> {
    if server.is_small(digest) {
        return Ok(server.read_batch(&[digest])?.concat());
    }
    stream::read(&server.connection, digest, |content| {
        let mut bytes = Vec::new();
        content.read_to_end(&mut bytes).map_err(|error| Kind::Local.because(error))?;
        Ok(bytes)
    })
}

fn keep(local: &DiskStore, blob: Blob, content: impl Read, buffer: &mut [u8]) -> Result<()> {
    match local.add_blob_through(content, buffer) {
        Ok(hash) if hash == blob.hash => Ok(()),
        Ok(_) => Err(not_as_listed()),
        Err(error) => Err(Kind::Local.because(error)),
    }
}

fn not_as_listed() -> Fault {
    Kind::Wrong.because("it sent a file that is not the one in the manifest")
}
