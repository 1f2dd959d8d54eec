//! Files and the links between them, in flat arrays that are stored as they are.

use bytes::Bytes;

use crate::stamp::{ByteList, ByteListBuilder};

/// What a file is to a source. The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Product = 0,
    Reference = 1,
    Lookup = 2,
}

/// The other end of a link, as an index of [`Graph::files`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Link {
    pub file: usize,
    pub role: Role,
}

impl Link {
    const BYTES: usize = 5;

    fn to_bytes(self) -> [u8; Link::BYTES] {
        let [a, b, c, d] = (self.file as u32).to_le_bytes();
        [a, b, c, d, self.role as u8]
    }

    fn from_bytes(&[a, b, c, d, role]: &[u8; Link::BYTES]) -> Link {
        let role = match role {
            0 => Role::Product,
            1 => Role::Reference,
            _ => Role::Lookup,
        };
        Link { file: u32::from_le_bytes([a, b, c, d]) as usize, role }
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Graph {
    /// The sources and all that they link to, sorted.
    pub files: ByteList,
    /// For each file, its links in one string, ascending.
    links: ByteList,
    /// For each file, the links to it.
    backlinks: ByteList,
}

impl Graph {
    /// `links` are pairs of a source and one of its links. Those of one source ascend.
    pub fn new(files: ByteList, links: &[(usize, Link)]) -> Graph {
        let reversed = links.iter().map(|&(file, link)| (link.file, Link { file, ..link }));
        Graph {
            links: group(files.len(), links.iter().copied()),
            backlinks: group(files.len(), reversed),
            files,
        }
    }

    pub fn links(&self, source: usize) -> impl Iterator<Item = Link> + use<'_> {
        decode(self.links.get(source))
    }

    pub fn backlinks(&self, file: usize) -> impl Iterator<Item = Link> + use<'_> {
        decode(self.backlinks.get(file))
    }

    pub fn write(&self, sections: &mut Vec<Bytes>) {
        [&self.files, &self.links, &self.backlinks].iter().for_each(|keys| keys.write(sections));
    }

    /// Takes from the front of `sections` what [`Graph::write`] added.
    pub fn read(sections: &mut &[Bytes]) -> Option<Graph> {
        let files = ByteList::read(sections)?;
        let is_sound = |lists: &ByteList| {
            lists.len() == files.len()
                && lists.iter().flat_map(decode).all(|to| to.file < files.len())
        };
        let links = ByteList::read(sections).filter(is_sound)?;
        let backlinks = ByteList::read(sections).filter(is_sound)?;
        files.iter().is_sorted_by(|a, b| a < b).then_some(Graph { files, links, backlinks })
    }
}

fn decode(list: &[u8]) -> impl Iterator<Item = Link> {
    list.as_chunks().0.iter().map(Link::from_bytes)
}

/// One string of links for each of `files`, by a counting sort.
fn group(files: usize, pairs: impl Iterator<Item = (usize, Link)> + Clone) -> ByteList {
    let mut next = vec![0; files];
    pairs.clone().for_each(|(file, _)| next[file] += 1);
    let total = next.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    let mut sorted = vec![[0; Link::BYTES]; total];
    for (file, link) in pairs {
        sorted[next[file]] = link.to_bytes();
        next[file] += 1;
    }
    let mut lists = ByteListBuilder::with_capacity(files, total * Link::BYTES);
    let starts = std::iter::once(&0).chain(&next);
    starts.zip(&next).for_each(|(&start, &end)| lists.push(sorted[start..end].as_flattened()));
    lists.finish()
}
