//! An entry's files as the protocol's `Tree`.

use std::collections::{BTreeMap, HashSet};

use prost::Message;

use crate::remote::api;
use crate::remote::digest::Sha256;
use crate::remote::fault::{Kind, Result};
use crate::task::storage::entry::{Content, Entry, MAX_NODES};

/// `digests` has one for each file of `entry`, in order.
pub fn build(entry: &Entry, digests: &[Sha256]) -> Result<api::Tree> {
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

/// Lists every directory by its path, with its files and symlinks. The outputs' ancestors are
/// included.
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
            return Err(
                Kind::Unshareable.because(format!("it has more than {MAX_NODES} directories"))
            );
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
    str::from_utf8(path).map_err(|_| {
        Kind::Unshareable.because(format_args!("the path {} is not UTF-8", path.escape_ascii()))
    })
}
