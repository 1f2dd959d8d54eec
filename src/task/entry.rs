//! One stored result. Whatever it was read from, an `Entry` is a well-formed tree.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::fingerprint::Hash;
use super::{bounds, tree};
use crate::error::{Error, ErrorKind, Result};
use crate::platform;
use crate::stamp::ByteList;
use crate::store::Kind;
use crate::store::record::{self, Record};
use crate::value::Digest;

pub const MAX_NODES: usize = 1_000_000;
pub const MAX_MESSAGES: usize = 1_000_000;
pub const MAX_DEPTH: usize = 128;
pub const MAX_PATH: usize = 4096;

/// One result of a task, as a [`Store`](super::Store) keeps it: the value, the messages and a list
/// of the output files. The files' contents are separate blobs, named by their BLAKE3 digests.
#[derive(Clone)]
pub struct Entry {
    pub(crate) label: Label,
    pub(crate) value: Bytes,
    /// Sorted by path.
    nodes: Vec<Node>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Label {
    pub id: String,
    pub key: Hash,
    /// How long the work took.
    pub cost: Duration,
    pub messages: Vec<String>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    /// Relative to the root, with `/`.
    pub path: Vec<u8>,
    pub content: Content,
}

/// The order is part of the stored format.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    Dir,
    File { blob: Blob, is_executable: bool },
    Link { target: Vec<u8> },
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Blob {
    pub hash: Hash,
    pub size: u64,
}

impl Entry {
    /// Sorts `nodes`, and refuses them unless they are a tree that stays below the root.
    pub(crate) fn new(label: Label, value: Bytes, mut nodes: Vec<Node>) -> Result<Entry> {
        if nodes.len() > MAX_NODES {
            return Err(malformed(format_args!("it has more than {MAX_NODES} files")));
        }
        if label.messages.len() > MAX_MESSAGES {
            return Err(malformed(format_args!("it has more than {MAX_MESSAGES} messages")));
        }
        nodes.sort_by(|a, b| a.path.cmp(&b.path));
        for (index, node) in nodes.iter().enumerate() {
            if let Some(why) = objection(node, &nodes[..index]) {
                let path = platform::as_path(&node.path);
                return Err(Error::at(ErrorKind::Value, "keep the output", path, why));
            }
        }
        Ok(Entry { label, value, nodes })
    }

    /// The entry in a checksummed form that every later release reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.to_record().to_bytes().into()
    }

    /// Reads what [`to_bytes`](Entry::to_bytes) gave. The bytes need not be trusted.
    ///
    /// # Errors
    /// If they are damaged, name a path that no task may own, or exceed a limit: 1,000,000 files
    /// or messages, 128 levels, 4,096 bytes a path.
    pub fn from_bytes(bytes: &[u8]) -> Result<Entry> {
        Entry::of(&Record::parse(Bytes::copy_from_slice(bytes)).map_err(malformed)?)
    }

    /// The digest of each output file's content. Equal files repeat.
    pub fn blobs(&self) -> impl Iterator<Item = Digest> {
        self.files().map(|(_, blob)| Digest::blake3(blob.hash))
    }

    pub(crate) fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = (&[u8], Blob)> {
        self.nodes.iter().filter_map(|node| match node.content {
            Content::File { blob, .. } => Some((&node.path[..], blob)),
            _ => None,
        })
    }

    /// The outputs themselves: the nodes that are in no other.
    pub(crate) fn roots(&self) -> ByteList {
        let is_root = |path: &&[u8]| {
            tree::parents(path).next_back().is_none_or(|parent| find(&self.nodes, parent).is_none())
        };
        self.nodes.iter().map(|node| &node.path[..]).filter(is_root).collect()
    }

    pub(super) fn to_record(&self) -> Record {
        let sections =
            vec![record::pack(&self.label), self.value.clone(), record::pack(&self.nodes)];
        Record::plain(Kind::TaskEntry, sections)
    }

    pub(crate) fn of(record: &Record) -> Result<Entry> {
        if let [label, value, nodes] = &record.sections[..]
            && record.is(Kind::TaskEntry)
            && is_within_limits(label, nodes)
            && let (Some(label), Some(nodes)) = (record::unpack(label), record::unpack(nodes))
        {
            return Entry::new(label, value.clone(), nodes);
        }
        Err(malformed("it is not a task's result, or lists too much"))
    }
}

/// Goes by the counts alone, since a list takes many times the memory once it is decoded.
fn is_within_limits(label: &[u8], nodes: &[u8]) -> bool {
    let messages = postcard::from_bytes::<(&str, Hash, Duration, usize)>(label);
    messages.is_ok_and(|(.., count)| count <= MAX_MESSAGES)
        && postcard::from_bytes::<usize>(nodes).is_ok_and(|count| count <= MAX_NODES)
}

pub fn find<'a>(nodes: &'a [Node], path: &[u8]) -> Option<&'a Content> {
    nodes.binary_search_by_key(&path, |node| &node.path).ok().map(|index| &nodes[index].content)
}

/// Covers a value and its files.
pub fn output_hash(value: &[u8], nodes: &[Node]) -> Hash {
    blake3::keyed_hash(blake3::hash(value).as_bytes(), &record::pack(nodes)).into()
}

fn malformed(cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Value, format_args!("cannot use a cache entry: {cause}"))
}

fn objection(node: &Node, earlier: &[Node]) -> Option<&'static str> {
    let is_name = |name: &[u8]| {
        (1..=MAX_PATH).contains(&name.len()) && !name.contains(&0) && platform::representable(name)
    };
    if !is_name(&node.path) || tree::parents(&node.path).count() >= MAX_DEPTH {
        return Some("its path is empty, too long, too deep or no file's name");
    }
    if earlier.last().is_some_and(|last| last.path == node.path) {
        return Some("it is listed twice");
    }
    if matches!(&node.content, Content::Link { target } if !is_name(target)) {
        return Some("no link can have its target");
    }
    let mut above = tree::parents(&node.path).rev().map(|parent| find(earlier, parent));
    match above.next().flatten() {
        Some(Content::Dir) => {}
        None if above.all(|found| found.is_none()) => {}
        _ => return Some("its parent is not listed as a directory"),
    }
    bounds::objection(&node.path, &[])
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry")
            .field("task", &self.label.id)
            .field("files", &self.nodes.len())
            .finish_non_exhaustive()
    }
}
