//! Adding one entry's blobs to a store: small public ones to its packs, and the rest as files.

use std::collections::HashMap;
use std::mem;
use std::sync::Mutex;

use super::blobs::{self, BlobCheck, BlobContent, CopyError};
use super::disk_store::{DiskStore, ExistingBlobs, StoreFolder, blob_privacies};
use super::entry::{Blob, Entry, Hash};
use super::packs::{self, MAX_PACKED_BYTES};
use crate::error::{Error, IoContext, Result};
use crate::parallel::threads::lock;
use crate::platform::Privacy;
use crate::store::record::{Kind, Record};

/// This many blobs are appended at once.
const MAX_WAITING: usize = 128;

/// Packed blobs are in the store only after [`BlobBatch::commit`].
pub struct BlobBatch<'a> {
    store: &'a DiskStore,
    entry: &'a Entry,
    privacies: HashMap<Hash, Privacy>,
    check: BlobCheck,
    waiting: Mutex<Vec<Record>>,
}

impl<'a> BlobBatch<'a> {
    pub fn new(store: &'a DiskStore, entry: &'a Entry) -> BlobBatch<'a> {
        let (privacies, check) = (blob_privacies(entry), BlobCheck::default());
        BlobBatch { store, entry, privacies, check, waiting: Mutex::default() }
    }

    fn packs(&self, blob: Blob) -> bool {
        let is_public = self.privacies.get(&blob.hash) == Some(&Privacy::Public);
        self.store.writes_packs && is_public && blob.size <= MAX_PACKED_BYTES
    }

    /// Whether the entry and all its blobs are new enough and small enough to go in one write. No
    /// collection can come between them then.
    pub fn fits_one_write(&self) -> bool {
        let is_new = |blob: Blob| !self.store.packs.is_known(&(Kind::PackedBlob as u8, blob.hash));
        self.store.writes_packs
            && self.privacies.len() < MAX_WAITING
            && self.entry.files().all(|(_, blob)| self.packs(blob) && is_new(blob))
    }

    pub fn has(&self, blob: Blob) -> bool {
        self.store.has(blob, &self.check)
    }

    /// Stores `content`, which should be `blob`, and gives the hash that it really has.
    #[cfg(any(feature = "remote", feature = "bucket"))]
    pub fn add(&self, blob: Blob, content: impl std::io::Read, buffer: &mut [u8]) -> Result<Hash> {
        if !self.packs(blob) {
            return self.store.add_blob_through(content, buffer);
        }
        let mut bytes = Vec::with_capacity(blob.size as usize);
        std::io::Read::read_to_end(&mut content.take(blob.size + 1), &mut bytes)?;
        let hash = blake3::hash(&bytes).into();
        if hash == blob.hash { self.pack(&hash, bytes).map(|()| hash) } else { Ok(hash) }
    }

    fn pack(&self, hash: &Hash, bytes: Vec<u8>) -> Result<()> {
        let frame = packs::frame(Kind::PackedBlob, hash, bytes.into());
        let mut waiting = lock(&self.waiting);
        waiting.push(frame);
        if waiting.len() < MAX_WAITING {
            return Ok(());
        }
        let frames = mem::take(&mut *waiting);
        drop(waiting);
        self.store.packs.append(&frames)
    }

    /// Stores the entry's files. `source` gives each one's path, and its content if that is packed.
    pub fn add_files(
        &self,
        existing: ExistingBlobs,
        source: impl Fn(&[u8], Blob) -> BlobContent + Sync,
    ) -> Result<()> {
        let mut privacies = self.privacies.clone();
        let once = |(path, blob): (_, Blob)| Some(((path, privacies.remove(&blob.hash)?), blob));
        let files: Vec<_> = self.entry.files().filter_map(once).collect();
        let temporary = self.store.folder(StoreFolder::Temporary);
        if !files.iter().all(|(_, blob)| self.packs(*blob)) && !temporary.is_dir() {
            std::fs::create_dir_all(&temporary).cannot("create", &temporary)?;
        }
        blobs::for_each(&files, &self.store.no_reflinks, |copier, &(path, privacy), blob| {
            if existing == ExistingBlobs::Keep && self.has(blob) {
                return Ok(());
            }
            let from = source(path, blob);
            if self.packs(blob) {
                return self
                    .pack(&blob.hash, copier.read(&from, blob).cannot("store", &from.path)?);
            }
            let copied =
                self.store.add_file(|temp| match copier.copy(&from, temp, blob, false, privacy) {
                    Ok(()) => Ok((StoreFolder::Blobs, blob.hash)),
                    Err(CopyError::Source(error)) => Err(Error::io("store", &from.path, error)),
                    Err(CopyError::Target(error)) => Err(Error::io("write", temp, error)),
                });
            copied.map(drop)
        })
    }

    pub fn commit(self) -> Result<()> {
        let frames = lock(&self.waiting);
        if frames.is_empty() { Ok(()) } else { self.store.packs.append(&frames) }
    }

    /// Also stores the entry, under `key`. It goes last, so that a kill leaves no entry without its
    /// blobs.
    pub fn commit_with_entry(self, key: &Hash) -> Result<()> {
        self.store.write_entry_after(mem::take(&mut lock(&self.waiting)), key, self.entry)
    }
}
