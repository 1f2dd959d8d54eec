//! A result as an `ActionResult` with a manifest, and the checks on one that a server sends.

use bytes::Bytes;
use prost::Message;

use super::action::{MANIFEST, OUTPUTS};
use super::tree;
use crate::remote::api;
use crate::remote::digest::Sha256;
use crate::remote::fault::{Kind, Result};
use crate::store::record;
use crate::task::Entry;

const MAX_MANIFEST_BYTES: u64 = 256 << 20;

/// An entry, and the server's digest of each of its files, in order.
pub struct Manifest {
    pub entry: Entry,
    pub digests: Vec<Sha256>,
}

impl Manifest {
    /// Returns the result and the blobs that describe it: the manifest first, then the `Tree`, then
    /// each `Directory` in the tree. buildbox-casd reports a miss unless those are blobs too.
    pub fn encode(&self) -> Result<(api::ActionResult, Vec<Vec<u8>>)> {
        let hashes: Bytes = self.digests.iter().flat_map(|digest| digest.hash).collect();
        let manifest = Vec::from(record::pack(&(Bytes::from(self.entry.to_bytes()), hashes)));
        check_manifest_size(manifest.len() as u64)?;
        let tree = tree::build(&self.entry, &self.digests)?;
        let encoded_tree = tree.encode_to_vec();
        let result = api::ActionResult {
            output_files: vec![api::OutputFile {
                path: MANIFEST.into(),
                digest: Some(Sha256::of(&manifest).to_api()),
                ..Default::default()
            }],
            output_directories: vec![api::OutputDirectory {
                path: OUTPUTS.into(),
                tree_digest: Some(Sha256::of(&encoded_tree).to_api()),
                ..Default::default()
            }],
            ..Default::default()
        };
        let directories = tree.root.iter().chain(&tree.children).map(Message::encode_to_vec);
        Ok((result, [manifest, encoded_tree].into_iter().chain(directories).collect()))
    }

    /// Checks `result` and its manifest, which `read` fetches unless it came inline. Neither is
    /// trusted.
    pub fn decode(
        result: api::ActionResult,
        max_size: u64,
        read: impl FnOnce(Sha256) -> Result<Vec<u8>>,
    ) -> Result<Manifest> {
        let wrong = |cause| Kind::Failed.because(cause);
        if result.exit_code != 0 {
            return Err(wrong("it sent the result of a failure"));
        }
        let (manifest, inlined, tree) =
            outputs_of(result).ok_or_else(|| wrong("it sent a result that is not restamp's"))?;
        check_manifest_size(manifest.size)?;
        let bytes = if inlined.is_empty() { read(manifest)? } else { inlined };
        if Sha256::of(&bytes) != manifest {
            return Err(wrong("it sent a manifest that does not match its digest"));
        }
        let malformed = || wrong("it sent a malformed manifest");
        let (entry, hashes): (Bytes, Bytes) = record::unpack(&bytes).ok_or_else(malformed)?;
        let entry = Entry::from_bytes(&entry).map_err(|error| Kind::Failed.because(error))?;
        if hashes.len() != 32 * entry.files().count() {
            return Err(malformed());
        }
        check_size(&entry, max_size)?;
        let digests: Vec<_> = (entry.files().zip(hashes.as_chunks().0))
            .map(|((_, blob), &hash)| Sha256 { hash, size: blob.size })
            .collect();
        if Sha256::of(&tree::build(&entry, &digests)?.encode_to_vec()) != tree {
            return Err(wrong("it sent a tree that is not the one in the manifest"));
        }
        Ok(Manifest { entry, digests })
    }
}

/// The manifest's digest, its content if that came inline, and the tree's digest.
fn outputs_of(result: api::ActionResult) -> Option<(Sha256, Vec<u8>, Sha256)> {
    let [file] = result.output_files.try_into().ok()?;
    let [directory] = result.output_directories.try_into().ok()?;
    let manifest = Sha256::parse(&file.digest?)?;
    let tree = Sha256::parse(&directory.tree_digest?)?;
    (file.path == MANIFEST && directory.path == OUTPUTS && result.output_symlinks.is_empty())
        .then_some((manifest, file.contents, tree))
}

/// Files with equal content each count towards the limit, since each is restored.
pub fn check_size(entry: &Entry, max_size: u64) -> Result<()> {
    let size = entry.files().fold(0u64, |sum, (_, blob)| sum.saturating_add(blob.size));
    check_limit("its outputs have", size, max_size)
}

fn check_manifest_size(size: u64) -> Result<()> {
    check_limit("its value, messages and list of files have", size, MAX_MANIFEST_BYTES)
}

pub fn check_limit(subject: &str, size: u64, limit: u64) -> Result<()> {
    if size <= limit {
        return Ok(());
    }
    Err(Kind::Unshareable.because(format_args!("{subject} {size} bytes, and the limit is {limit}")))
}
