//! The stamps of a set of files, kept as the very bytes that a record holds.

use bytes::Bytes;

use super::{ByteList, DirtyReason, Stamp, Style};
use crate::platform::Buffer;
use crate::store::record;

/// Sorted keys, each with a stamp. A clone shares the memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    pub paths: ByteList,
    stamps: Bytes,
}

impl Table {
    /// `stamps` gives one for each key.
    pub fn new(paths: ByteList, stamps: impl Iterator<Item = Stamp>) -> Table {
        let mut bytes = Buffer::with_capacity(paths.len() * Stamp::BYTES);
        stamps.for_each(|stamp| bytes.extend_from_slice(&stamp.to_bytes()));
        debug_assert_eq!(bytes.len(), paths.len() * Stamp::BYTES);
        Table { paths, stamps: bytes.freeze() }
    }

    pub fn len(&self) -> usize {
        self.paths.len()
    }

    #[inline]
    pub fn stamp(&self, index: usize) -> Stamp {
        Stamp::from_bytes(&self.stamps.as_chunks().0[index])
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], Stamp)> {
        (0..self.len()).map(|index| (self.paths.get(index), self.stamp(index)))
    }

    /// A copy with some stamps replaced. With none it copies nothing.
    pub fn patched(&self, patches: impl IntoIterator<Item = (usize, Stamp)>) -> Table {
        let mut copy: Option<Buffer> = None;
        for (index, stamp) in patches {
            copy.get_or_insert_with(|| self.stamps[..].into()).as_chunks_mut().0[index] =
                stamp.to_bytes();
        }
        Table {
            paths: self.paths.clone(),
            stamps: copy.map_or_else(|| self.stamps.clone(), Buffer::freeze),
        }
    }

    pub fn write(&self, sections: &mut Vec<Bytes>) {
        self.paths.write(sections);
        sections.push(self.stamps.clone());
    }

    pub fn read(sections: &mut &[Bytes]) -> Option<Table> {
        let (paths, stamps) = (ByteList::read(sections)?, sections.split_off_first()?.clone());
        (paths.len().checked_mul(Stamp::BYTES) == Some(stamps.len()))
            .then_some(Table { paths, stamps })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub style: Style,
    pub listed: Table,
    /// What is below each listed directory, by its index, ascending. Keys are whole, and each
    /// directory there, the listed one too, appears as its own entry `.`.
    pub below: Vec<(usize, Table)>,
}

impl Snapshot {
    pub fn below(&self, index: usize) -> Option<&Table> {
        let position = self.below.binary_search_by_key(&index, |(listed, _)| *listed).ok()?;
        Some(&self.below[position].1)
    }

    /// Makes these listed files count as changed in the next scan.
    pub fn mark_dirty(&mut self, indices: &[usize], dirty: DirtyReason) {
        let doubted = |&index| (index, Stamp { dirty: Some(dirty), ..self.listed.stamp(index) });
        self.listed = self.listed.patched(indices.iter().map(doubted));
    }

    pub fn write(&self, sections: &mut Vec<Bytes>) {
        let directories: Vec<usize> = self.below.iter().map(|(index, _)| *index).collect();
        sections.push(record::pack(&(self.style, directories)));
        self.listed.write(sections);
        self.below.iter().for_each(|(_, table)| table.write(sections));
    }

    /// Takes from the front of `sections` what [`Snapshot::write`] added.
    pub fn read(sections: &mut &[Bytes]) -> Option<Snapshot> {
        let (style, directories): (Style, Vec<usize>) =
            record::unpack(sections.split_off_first()?)?;
        let listed = Table::read(sections)?;
        if !directories.is_sorted_by(|a, b| a < b)
            || directories.last().is_some_and(|&last| last >= listed.len())
        {
            return None;
        }
        let below = directories.into_iter().map(|index| Some((index, Table::read(sections)?)));
        Some(Snapshot { style, listed, below: below.collect::<Option<_>>()? })
    }
}
