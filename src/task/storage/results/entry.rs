//! One stored result.
//!
//! Every `Entry` is made by [`Entry::new`], which checks that its files form a tree below the root.
//! A restore relies on that, since the bytes may come from an untrusted store.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, Result};
use crate::platform::{self, Privacy};
use crate::stamp::ByteList;
use crate::store::Kind;
use crate::store::record::{self, Record};
use crate::task::paths;
use crate::value::Digest;

pub type Hash = [u8; 32];

pub const MAX_NODES: usize = 1_000_000;
pub const MAX_MESSAGES: usize = 1_000_000;
pub const MAX_DEPTH: usize = 128;
pub const MAX_PATH: usize = 4096;

/// One result of a task, as a [`Store`](super::Store) keeps it: the value, the messages and a list
/// of the output files. The files' contents are separate blobs, named by their BLAKE3 digests.
#[doc(alias = "action_result")]
#[derive(Clone)]
pub struct Entry {
    pub(crate) label: Label,
    pub(crate) value: Bytes,
    /// Sorted by path.
    nodes: Vec<OutputNode>,
}

/// Which run an entry is the result of. The order of the fields is part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Label {
    pub id: String,
    pub key: Hash,
    /// How long the work took.
    pub cost: Duration,
    pub messages: Vec<String>,
}

/// One file, directory or symlink among a result's outputs.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct OutputNode {
    /// Relative to the root, with `/`.
    pub path: Vec<u8>,
    pub content: Content,
    /// This varies with the umask, so it is no part of the output hash. It has a section of its
    /// own.
    #[serde(skip)]
    pub privacy: Privacy,
}

/// The order of the variants is part of the stored format.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    Dir,
    File { blob: Blob, is_executable: bool },
    Symlink { target: Vec<u8> },
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Blob {
    pub hash: Hash,
    pub size: u64,
}

impl Entry {
    /// Sorts `nodes`, and refuses them unless they are a tree that stays below the root.
    pub(crate) fn new(label: Label, value: Bytes, mut nodes: Vec<OutputNode>) -> Result<Entry> {
        if nodes.len() > MAX_NODES {
            return Err(malformed(format_args!("it has more than {MAX_NODES} files")));
        }
        if label.messages.len() > MAX_MESSAGES {
            return Err(malformed(format_args!("it has more than {MAX_MESSAGES} messages")));
        }
        nodes.sort_by(|a, b| a.path.cmp(&b.path));
        for (index, node) in nodes.iter().enumerate() {
            if let Some(why) = why_invalid(node, &nodes[..index]) {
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
        Entry::from_record(&Record::parse(Bytes::copy_from_slice(bytes)).map_err(malformed)?)
    }

    /// The digest of each output file's content. Equal files repeat.
    pub fn blobs(&self) -> impl Iterator<Item = Digest> {
        self.files().map(|(_, blob)| Digest::blake3(blob.hash))
    }

    pub(crate) fn nodes(&self) -> &[OutputNode] {
        &self.nodes
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = (&[u8], Blob)> {
        self.nodes.iter().filter_map(|node| match node.content {
            Content::File { blob, .. } => Some((&node.path[..], blob)),
            _ => None,
        })
    }

    /// Who may read the file at `path`, given the directories above it among the outputs too.
    pub(crate) fn privacy_of(&self, path: &[u8]) -> Privacy {
        let way = paths::ancestors(path).chain([path]).filter_map(|it| find_node(&self.nodes, it));
        way.map(|node| node.privacy).max().unwrap_or_default()
    }

    /// The top-level outputs: the nodes whose parent is not in the entry.
    pub(crate) fn top_paths(&self) -> ByteList {
        let is_top = |path: &&[u8]| {
            paths::parent(path).is_none_or(|parent| find(&self.nodes, parent).is_none())
        };
        self.nodes.iter().map(|node| &node.path[..]).filter(is_top).collect()
    }

    pub(super) fn to_record(&self) -> Record {
        let mut sections =
            vec![record::pack(&self.label), self.value.clone(), record::pack(&self.nodes)];
        if self.nodes.iter().any(|node| node.privacy != Privacy::Public) {
            sections.push(self.nodes.iter().map(|node| node.privacy as u8).collect());
        }
        Record::plain(Kind::TaskEntry, sections)
    }

    pub(crate) fn from_record(record: &Record) -> Result<Entry> {
        if let [label, value, nodes, rest @ ..] = &record.sections[..]
            && record.is(Kind::TaskEntry)
            && is_within_limits(label, nodes)
            && let Some(label) = record::unpack(label)
            && let Some(nodes) = record::unpack(nodes).and_then(|nodes| with_privacy(nodes, rest))
        {
            return Entry::new(label, value.clone(), nodes);
        }
        Err(malformed("it is not a task's result, or lists too much"))
    }
}

/// `sections` is empty if every node is public. Otherwise it is one, with a byte for each node.
fn with_privacy(mut nodes: Vec<OutputNode>, sections: &[Bytes]) -> Option<Vec<OutputNode>> {
    match sections {
        [] => {}
        [bytes] if bytes.len() == nodes.len() => {
            for (node, &byte) in nodes.iter_mut().zip(bytes) {
                node.privacy = Privacy::from_byte(byte)?;
            }
        }
        _ => return None,
    }
    Some(nodes)
}

/// Reads only the lists' lengths. This comes before decoding, since a decoded list takes many times
/// the memory of its bytes.
fn is_within_limits(label: &[u8], nodes: &[u8]) -> bool {
    let messages = postcard::from_bytes::<(&str, Hash, Duration, usize)>(label);
    messages.is_ok_and(|(.., count)| count <= MAX_MESSAGES)
        && postcard::from_bytes::<usize>(nodes).is_ok_and(|count| count <= MAX_NODES)
}

pub fn find<'a>(nodes: &'a [OutputNode], path: &[u8]) -> Option<&'a Content> {
    find_node(nodes, path).map(|node| &node.content)
}

pub fn find_node<'a>(nodes: &'a [OutputNode], path: &[u8]) -> Option<&'a OutputNode> {
    nodes.binary_search_by_key(&path, |node| &node.path).ok().map(|index| &nodes[index])
}

pub fn digest(fields: &impl Serialize) -> Hash {
    blake3::hash(&record::pack_to_vec(fields)).into()
}

/// The output hash: a digest of a result's value and files.
pub fn output_hash(value: &[u8], nodes: &[OutputNode]) -> Hash {
    blake3::keyed_hash(blake3::hash(value).as_bytes(), &record::pack(nodes)).into()
}

fn malformed(cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Value, format_args!("cannot use a cache entry: {cause}"))
}

/// Why `node` cannot follow the sorted nodes `earlier`. In particular no node may lie below a
/// symlink, since a restore would write through it.
fn why_invalid(node: &OutputNode, earlier: &[OutputNode]) -> Option<&'static str> {
    let is_name = |name: &[u8]| {
        (1..=MAX_PATH).contains(&name.len()) && !name.contains(&0) && platform::representable(name)
    };
    if !is_name(&node.path) || paths::ancestors(&node.path).count() >= MAX_DEPTH {
        return Some("its path is empty, too long, too deep or no file's name");
    }
    if earlier.last().is_some_and(|last| last.path == node.path) {
        return Some("it is listed twice");
    }
    if matches!(&node.content, Content::Symlink { target } if !is_name(target)) {
        return Some("no symlink can have its target");
    }
    let mut above = paths::ancestors(&node.path).rev().map(|parent| find(earlier, parent));
    match above.next().flatten() {
        Some(Content::Dir) => {}
        None if above.all(|found| found.is_none()) => {}
        _ => return Some("its parent is not listed as a directory"),
    }
    paths::why_never_an_output(&node.path, &[])
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (task, files) = (&self.label.id, &self.nodes.len());
        f.debug_struct("Entry").field("task", task).field("files", files).finish_non_exhaustive()
    }
}
