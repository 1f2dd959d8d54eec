//! Files and the edges between them, in flat arrays that are stored as they are.

use std::path::Path;

use bytes::Bytes;

use crate::platform;
use crate::stamp::{ByteList, ByteListBuilder};

/// What a file is to a source. The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Product = 0,
    Reference = 1,
    Lookup = 2,
}

/// The other end of an edge, as an index of [`EdgeTable::files`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Edge {
    pub file: usize,
    pub role: Role,
}

impl Edge {
    const BYTES: usize = 5;

    fn to_bytes(self) -> [u8; Edge::BYTES] {
        let [a, b, c, d] = (self.file as u32).to_le_bytes();
        [a, b, c, d, self.role as u8]
    }

    fn from_bytes(&[a, b, c, d, role]: &[u8; Edge::BYTES]) -> Edge {
        let role = match role {
            0 => Role::Product,
            1 => Role::Reference,
            _ => Role::Lookup,
        };
        Edge { file: u32::from_le_bytes([a, b, c, d]) as usize, role }
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct EdgeTable {
    /// The sources and every file that one has an edge to, sorted.
    pub files: ByteList,
    /// For each file, its edges, ascending and packed into one byte string.
    edges: ByteList,
    /// For each file, the edges that lead to it.
    back_edges: ByteList,
}

impl EdgeTable {
    /// `edges` are pairs of a source and one of its edges. The edges of each source must ascend.
    pub fn new(files: ByteList, edges: &[(usize, Edge)]) -> EdgeTable {
        let reversed = edges.iter().map(|&(file, edge)| (edge.file, Edge { file, ..edge }));
        EdgeTable {
            edges: group(files.len(), edges.iter().copied()),
            back_edges: group(files.len(), reversed),
            files,
        }
    }

    pub fn path(&self, file: usize) -> &Path {
        platform::as_path(self.files.get(file))
    }

    /// Each source with each of its edges.
    pub fn all_edges(&self) -> impl Iterator<Item = (usize, Edge)> {
        (0..self.files.len()).flat_map(|source| self.edges(source).map(move |edge| (source, edge)))
    }

    pub fn edges(&self, source: usize) -> impl Iterator<Item = Edge> + use<'_> {
        decode(self.edges.get(source))
    }

    pub fn back_edges(&self, file: usize) -> impl Iterator<Item = Edge> + use<'_> {
        decode(self.back_edges.get(file))
    }

    pub fn write(&self, sections: &mut Vec<Bytes>) {
        [&self.files, &self.edges, &self.back_edges].iter().for_each(|list| list.write(sections));
    }

    /// Reads what [`EdgeTable::write`] added, and advances `sections` past it.
    pub fn read(sections: &mut &[Bytes]) -> Option<EdgeTable> {
        let files = ByteList::read(sections)?;
        let is_sound = |lists: &ByteList| {
            lists.len() == files.len()
                && lists.iter().flat_map(decode).all(|to| to.file < files.len())
        };
        let edges = ByteList::read(sections).filter(is_sound)?;
        let back_edges = ByteList::read(sections).filter(is_sound)?;
        files.iter().is_sorted_by(|a, b| a < b).then_some(EdgeTable { files, edges, back_edges })
    }
}

fn decode(list: &[u8]) -> impl Iterator<Item = Edge> {
    list.as_chunks().0.iter().map(Edge::from_bytes)
}

/// Packs the edges of each of `files` into one byte string, by a counting sort.
fn group(files: usize, pairs: impl Iterator<Item = (usize, Edge)> + Clone) -> ByteList {
    let mut next = vec![0; files];
    pairs.clone().for_each(|(file, _)| next[file] += 1);
    let total = next.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    let mut sorted = vec![[0; Edge::BYTES]; total];
    for (file, edge) in pairs {
        sorted[next[file]] = edge.to_bytes();
        next[file] += 1;
    }
    let mut lists = ByteListBuilder::with_capacity(files, total * Edge::BYTES);
    let starts = std::iter::once(&0).chain(&next);
    starts.zip(&next).for_each(|(&start, &end)| lists.push(sorted[start..end].as_flattened()));
    lists.finish()
}
