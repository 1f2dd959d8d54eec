//! Fetching one result into the store on disk. No output is touched here.

use std::collections::HashMap;
use std::io::Read;

use crate::parallel::threads;
use crate::remote::digest::Sha256;
use crate::remote::fault::{Fault, Kind, Result};
use crate::remote::layout::{Action, Manifest};
use crate::remote::protocol::{Client, DOWNLOADS, Request, Server, stream};
use crate::task::storage::BlobCheck;
use crate::task::storage::blobs::BUFFER_BYTES;
use crate::task::storage::entry::Blob;
use crate::task::{DiskStore, Entry};
use crate::value::Digest;

pub fn download(server: &Server, key: Digest, local: &DiskStore) -> Result<Option<Entry>> {
    let client = Client::new(server, Action::new(key).digest);
    let Some(result) = client.get_result()? else { return Ok(None) };
    let max_size = server.connection.settings.options.max_result_size;
    let manifest = Manifest::decode(result, max_size, |digest| read_whole(&client, digest))?;

    let requests = DOWNLOADS.divide(client.capabilities()?, missing_blobs(&manifest, local)?);
    let fetch = |buffer: &mut Vec<u8>, index: usize| match &requests[index] {
        Request::Stream(digest, blob) => {
            stream::read(&client, *digest, |content| store_blob(local, *blob, content, buffer))
        }
        Request::Batch(blobs) => {
            let contents = client.read_batch(&Vec::from_iter(blobs.iter().map(|it| it.0)))?;
            (blobs.iter().zip(contents))
                .try_for_each(|((_, blob), content)| store_blob(local, *blob, &content[..], buffer))
        }
    };
    let workers = DOWNLOADS.concurrency(&requests);
    threads::map(requests.len(), workers, || vec![0; BUFFER_BYTES], fetch)?;
    Ok(Some(manifest.entry))
}

/// Lists once each blob that must be fetched. The empty blob is stored here, without a request.
fn missing_blobs(manifest: &Manifest, local: &DiskStore) -> Result<Vec<(Sha256, Blob)>> {
    let mut seen = HashMap::new();
    let mut missing = Vec::new();
    let check = BlobCheck::default();
    for (&digest, (_, blob)) in manifest.digests.iter().zip(manifest.entry.files()) {
        match seen.insert(digest, blob) {
            Some(other) if other != blob => return Err(not_as_listed()),
            None if local.has(blob, &check) => {}
            None if digest.size == 0 => store_blob(local, blob, &[][..], &mut [0])?,
            None => missing.push((digest, blob)),
            Some(_) => {}
        }
    }
    Ok(missing)
}

fn read_whole(client: &Client, digest: Sha256) -> Result<Vec<u8>> {
    if DOWNLOADS.fits_in_batch(client.capabilities()?, digest) {
        return Ok(client.read_batch(&[digest])?.concat());
    }
    stream::read(client, digest, |content| {
        let mut bytes = Vec::new();
        content.read_to_end(&mut bytes).map_err(|error| Kind::Local.because(error))?;
        Ok(bytes)
    })
}

fn store_blob(local: &DiskStore, blob: Blob, content: impl Read, buffer: &mut [u8]) -> Result<()> {
    match local.add_blob_through(content, buffer) {
        Ok(hash) if hash == blob.hash => Ok(()),
        Ok(_) => Err(not_as_listed()),
        Err(error) => Err(Kind::Local.because(error)),
    }
}

fn not_as_listed() -> Fault {
    Kind::Failed.because("it sent a file that is not the one in the manifest")
}
