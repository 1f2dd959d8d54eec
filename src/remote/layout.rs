//! How a result is laid out on a server. `docs/internals/format.md` has this stored format.
//!
//! A download is planned from the manifest alone, whose entry is checked like any other. The `Tree`
//! is there for the server's sake: a download builds it again from the manifest and compares
//! digests, so no tree is ever decoded.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use prost::Message;

use super::api;
use super::digest::Sha256;
use crate::network::fault::{FaultKind, Result};
use crate::network::{MAX_ENTRY_BYTES, check_entry_size, check_size};
use crate::store::record;
use crate::task::storage::entry::{Content, Entry, MAX_NODES};
use crate::value::Digest;

/// The names of the two outputs that every action declares.
pub const MANIFEST: &str = "manifest";
pub const OUTPUTS: &str = "outputs";

/// The encoded messages that stand for a task's shared key.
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
        check_entry_size(manifest.len() as u64, MAX_ENTRY_BYTES)?;
        let tree = build_tree(&self.entry, &self.digests)?;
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
        let wrong = |cause| FaultKind::Failed.because(cause);
        if result.exit_code != 0 {
            return Err(wrong("it sent the result of a failure"));
        }
        let (manifest, inlined, tree) =
            outputs_of(result).ok_or_else(|| wrong("it sent a result that is not restamp's"))?;
        check_entry_size(manifest.size, MAX_ENTRY_BYTES)?;
        let bytes = if inlined.is_empty() { read(manifest)? } else { inlined };
        if Sha256::of(&bytes) != manifest {
            return Err(wrong("it sent a manifest that does not match its digest"));
        }
        let malformed = || wrong("it sent a malformed manifest");
        let (entry, hashes): (Bytes, Bytes) = record::unpack(&bytes).ok_or_else(malformed)?;
        let entry = Entry::from_bytes(&entry).map_err(|error| FaultKind::Failed.because(error))?;
        if hashes.len() != 32 * entry.files().count() {
            return Err(malformed());
        }
        check_size(&entry, max_size)?;
        let digests: Vec<_> = (entry.files().zip(hashes.as_chunks().0))
            .map(|((_, blob), &hash)| Sha256 { hash, size: blob.size })
            .collect();
        if Sha256::of(&build_tree(&entry, &digests)?.encode_to_vec()) != tree {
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

/// `digests` has one for each file of `entry`, in order.
fn build_tree(entry: &Entry, digests: &[Sha256]) -> Result<api::Tree> {
    let mut directories = list(entry, digests)?;
    // A parent needs its children's digests. A child sorts after its parent, so going through the
    // paths from the last to the first completes every child before its parent.
    let mut complete = Vec::new();
    while let Some((path, mut directory)) = directories.pop_last() {
        directory.directories.reverse();
        let digest = Sha256::of(&directory.encode_to_vec());
        let (parent, name) = split(path);
        if let Some(parent) = directories.get_mut(parent) {
            let digest = Some(digest.to_api());
            parent.directories.push(api::DirectoryNode { name: name.into(), digest });
        }
        complete.push((digest, directory));
    }
    let mut seen = HashSet::new();
    let mut distinct =
        complete.into_iter().rev().filter_map(|(digest, it)| seen.insert(digest).then_some(it));
    Ok(api::Tree { root: distinct.next(), children: distinct.collect() })
}

/// Lists every directory by its path, with its files and symlinks. The outputs' ancestors count.
fn list<'a>(entry: &'a Entry, digests: &[Sha256]) -> Result<BTreeMap<&'a str, api::Directory>> {
    let mut directories = BTreeMap::from([("", api::Directory::default())]);
    let mut digests = digests.iter();
    for node in entry.nodes() {
        let path = text(&node.path)?;
        let (parent, name) = split(path);
        let mut ancestor = if node.content == Content::Dir { path } else { parent };
        while !directories.contains_key(ancestor) {
            directories.insert(ancestor, api::Directory::default());
            ancestor = split(ancestor).0;
        }
        if directories.len() > MAX_NODES {
            let cause = format!("it has more than {MAX_NODES} directories");
            return Err(FaultKind::Unshareable.because(cause));
        }
        let directory = directories.entry(parent).or_default();
        let name = name.to_owned();
        match &node.content {
            Content::Dir => {}
            Content::File { is_executable, .. } => directory.files.push(api::FileNode {
                name,
                digest: digests.next().map(|digest| digest.to_api()),
                is_executable: *is_executable,
                node_properties: None,
            }),
            Content::Symlink { target } => directory.symlinks.push(api::SymlinkNode {
                name,
                target: text(target)?.into(),
                node_properties: None,
            }),
        }
    }
    Ok(directories)
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

fn text(path: &[u8]) -> Result<&str> {
    let cause = || format!("the path {} is not UTF-8", path.escape_ascii());
    str::from_utf8(path).map_err(|_| FaultKind::Unshareable.because(cause()))
}
