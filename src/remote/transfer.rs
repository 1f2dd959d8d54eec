//! Moving whole results between the store on disk and the server.

use std::collections::{HashMap, HashSet};
use std::io::Read;

use super::batch::{Capabilities, DOWNLOADS, Request, UPLOADS};
use super::client::{Client, GrpcServer};
use super::digest::{Hasher, Sha256};
use super::layout::{Action, Manifest};
use super::stream;
use crate::network::fault::{Fault, FaultKind, Result, local_fault};
use crate::network::{CheckWanted, Connection, Server, Upload, check_limit, check_size};
use crate::parallel::threads;
use crate::platform;
use crate::task::storage::BlobBatch;
use crate::task::storage::blobs::BUFFER_BYTES;
use crate::task::storage::entry::{Blob, Content};
use crate::task::{DiskStore, Entry};
use crate::value::Digest;

impl Server for GrpcServer {
    fn connection(&self) -> &Connection {
        &self.connection
    }

    fn download(&self, key: Digest, local: &DiskStore) -> Result<Option<Entry>> {
        let client = Client::new(self, Action::new(key).digest);
        let Some(result) = client.get_result()? else { return Ok(None) };
        let max_size = self.connection.options.max_result_size;
        let manifest = Manifest::decode(result, max_size, |digest| read_whole(&client, digest))?;

        let batch = BlobBatch::new(local, &manifest.entry);
        let requests = DOWNLOADS.divide(client.capabilities()?, missing_blobs(&manifest, &batch)?);
        let fetch = |buffer: &mut Vec<u8>, index: usize| match &requests[index] {
            Request::Stream(digest, blob) => {
                stream::read(&client, *digest, |content| store_blob(&batch, *blob, content, buffer))
            }
            Request::Batch(blobs) => {
                let contents = client.read_batch(&Vec::from_iter(blobs.iter().map(|it| it.0)))?;
                (blobs.iter().zip(contents)).try_for_each(|((_, blob), content)| {
                    store_blob(&batch, *blob, &content[..], buffer)
                })
            }
        };
        let workers = DOWNLOADS.concurrency(&requests);
        threads::map(requests.len(), workers, || vec![0; BUFFER_BYTES], fetch)?;
        batch.commit().map_err(local_fault)?;
        Ok(Some(manifest.entry))
    }

    /// Sends the action, then the blobs that the server lacks, and the result last.
    fn upload(&self, upload: &Upload, check_wanted: &CheckWanted) -> Result<()> {
        let Upload { key, entry, .. } = upload;
        let action = Action::new(*key);
        let client = Client::new(self, action.digest);
        let capabilities = client.capabilities()?;
        check_accepted(entry, capabilities)?;
        check_size(entry, self.connection.options.max_result_size)?;
        let digests = digests_of(upload, check_wanted)?;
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
            check_limit("a blob for the server has", digest.size, limit)?;
        }
        let missing = client.find_missing(&Vec::from_iter(blobs.iter().map(|blob| blob.0)))?;
        blobs.retain(|(digest, _)| missing.contains(digest));

        let read = |source: &BlobSource, offset, length| {
            check_wanted()?;
            match source {
                BlobSource::Memory(bytes) => Ok(bytes[offset as usize..][..length].to_vec()),
                BlobSource::Disk(blob) => upload.read(*blob, offset, length),
            }
        };
        let requests = UPLOADS.divide(capabilities, blobs);
        let send = |(): &mut (), index: usize| {
            let _reservation = self.reserve_upload(&requests[index])?;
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
        // The result must go last, or another machine could get a hit whose blobs are missing.
        client.put_result(result)
    }

    fn look_up_nothing(&self) -> Result<()> {
        Client::new(self, Sha256::of_no_action()).get_result().map(drop)
    }
}

/// Lists once each blob that must be fetched. The empty blob is stored here, without a request.
fn missing_blobs(manifest: &Manifest, batch: &BlobBatch) -> Result<Vec<(Sha256, Blob)>> {
    let mut seen = HashMap::new();
    let mut missing = Vec::new();
    for (&digest, (_, blob)) in manifest.digests.iter().zip(manifest.entry.files()) {
        match seen.insert(digest, blob) {
            Some(other) if other != blob => return Err(not_as_listed()),
            None if batch.has(blob) => {}
            None if digest.size == 0 => store_blob(batch, blob, &[][..], &mut [0])?,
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
        content.read_to_end(&mut bytes).map_err(local_fault)?;
        Ok(bytes)
    })
}

fn store_blob(batch: &BlobBatch, blob: Blob, content: impl Read, buffer: &mut [u8]) -> Result<()> {
    match batch.add(blob, content, buffer) {
        Ok(hash) if hash == blob.hash => Ok(()),
        Ok(_) => Err(not_as_listed()),
        Err(error) => Err(local_fault(error)),
    }
}

fn not_as_listed() -> Fault {
    FaultKind::Failed.because("it sent a file that is not the one in the manifest")
}

fn check_accepted(entry: &Entry, capabilities: &Capabilities) -> Result<()> {
    if !capabilities.accepts_results {
        return Err(FaultKind::Refused.because("it takes no results from this client"));
    }
    for node in entry.nodes().iter().filter(|_| !capabilities.accepts_absolute_symlinks) {
        if matches!(&node.content, Content::Symlink { target } if platform::is_absolute(target)) {
            let path = platform::as_path(&node.path).display();
            let cause = format!("the server takes no absolute symlink, as {path} is");
            return Err(FaultKind::Unshareable.because(cause));
        }
    }
    Ok(())
}

/// Reads each distinct file once.
fn digests_of(upload: &Upload, check_wanted: &CheckWanted) -> Result<Vec<Sha256>> {
    let mut known = HashMap::new();
    let mut buffer = vec![0; BUFFER_BYTES];
    let digest_of = |(path, blob): (&[u8], Blob)| {
        if let Some(digest) = known.get(&blob) {
            return Ok(*digest);
        }
        check_wanted()?;
        let mut hasher = Hasher::default();
        upload.copy(path, blob, &mut hasher, &mut buffer)?;
        Ok(*known.entry(blob).or_insert(hasher.digest()))
    };
    upload.entry.files().map(digest_of).collect()
}

enum BlobSource<'a> {
    Memory(&'a [u8]),
    Disk(Blob),
}
