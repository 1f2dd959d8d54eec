//! How a result lies on a server. It is a stored format, which `docs/remote.md` describes.
//!
//! A download is planned from the manifest, whose entry is checked as any other is. The `Tree` must
//! be the very one that the manifest gives, so none is ever decoded.

use bytes::Bytes;
use prost::Message;

use super::digest::Sha256;
use super::fault::{Kind, Result};
use super::{api, tree};
use crate::store::record;
use crate::task::Entry;
use crate::value::Digest;

pub const MANIFEST: &str = "manifest";
const OUTPUTS: &str = "outputs";
const LARGEST_MANIFEST: u64 = 256 << 20;

/// The messages that stand for a key, encoded.
pub struct Action {
    pub digest: Sha256,
    /// The input root, the `Command` and the `Action`.
    pub blobs: [Vec<u8>; 3],
}

impl Action {
    pub fn new(key: Digest) -> Action {
        let input_root = api::Directory::default().encode_to_vec();
        let command = api::Command {
            arguments: vec!["restamp".into(), "1".into(), key.to_string()],
            output_paths: vec![MANIFEST.into(), OUTPUTS.into()],
            ..Default::default()
        };
        let command = command.encode_to_vec();
        let action = api::Action {
            command_digest: Some(Sha256::of(&command).to_api()),
            input_root_digest: Some(Sha256::of(&input_root).to_api()),
            ..Default::default()
        };
        let action = action.encode_to_vec();
        Action { digest: Sha256::of(&action), blobs: [input_root, command, action] }
    }
}

/// An entry, and the name on the server of each of its files, in order.
pub struct Manifest {
    pub entry: Entry,
    pub digests: Vec<Sha256>,
}

impl Manifest {
    /// The result, and the two blobs that it names: the manifest and the tree.
    pub fn encode(&self) -> Result<(api::ActionResult, [Vec<u8>; 2])> {
        let hashes: Bytes = self.digests.iter().flat_map(|digest| digest.hash).collect();
        let manifest = Vec::from(record::pack(&(Bytes::from(self.entry.to_bytes()), hashes)));
        check_manifest_size(manifest.len() as u64)?;
        let tree = tree::encode(&self.entry, &self.digests)?;
        let result = api::ActionResult {
            output_files: vec![api::OutputFile {
                path: MANIFEST.into(),
                digest: Some(Sha256::of(&manifest).to_api()),
                ..Default::default()
            }],
            output_directories: vec![api::OutputDirectory {
                path: OUTPUTS.into(),
                tree_digest: Some(Sha256::of(&tree).to_api()),
                ..Default::default()
            }],
            ..Default::default()
        };
        Ok((result, [manifest, tree]))
    }

    /// Trusts neither `result` nor what `read` gives for a digest.
    pub fn decode(
        result: api::ActionResult,
        max_size: u64,
        read: impl FnOnce(Sha256) -> Result<Vec<u8>>,
    ) -> Result<Manifest> {
        let wrong = |cause| Kind::Wrong.because(cause);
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
        let entry = Entry::from_bytes(&entry).map_err(|error| Kind::Wrong.because(error))?;
        if hashes.len() != 32 * entry.files().count() {
            return Err(malformed());
        }
        check_size(&entry, max_size)?;
        let digests: Vec<_> = (entry.files().zip(hashes.as_chunks().0))
            .map(|((_, blob), &hash)| Sha256 { hash, size: blob.size })
            .collect();
        if Sha256::of(&tree::encode(&entry, &digests)?) != tree {
            return Err(wrong("it sent a tree that is not the one in the manifest"));
        }
        Ok(Manifest { entry, digests })
    }
}

/// The manifest's digest, its content if that came inline, and the tree's digest.
fn outputs_of(result: api::ActionResult) -> Option<(Sha256, Vec<u8>, Sha256)> {
    let [file] = result.output_files.try_into().ok()?;
    let [directory] = result.output_directories.try_into().ok()?;
    let digests = (Sha256::parse(&file.digest?)?, Sha256::parse(&directory.tree_digest?)?);
    (file.path == MANIFEST && directory.path == OUTPUTS && result.output_symlinks.is_empty())
        .then_some((digests.0, file.contents, digests.1))
}

/// Equal files count each time, since each is restored.
pub fn check_size(entry: &Entry, max_size: u64) -> Result<()> {
    let size = entry.files().fold(0u64, |sum, (_, blob)| sum.saturating_add(blob.size));
    within("its outputs have", size, max_size)
}

fn check_manifest_size(size: u64) -> Result<()> {
    within("its value, messages and list of files have", size, LARGEST_MANIFEST)
}

pub fn within(subject: &str, size: u64, limit: u64) -> Result<()> {
    if size <= limit {
        return Ok(());
    }
    Err(Kind::Unfit.because(format_args!("{subject} {size} bytes, and the limit is {limit}")))
}
