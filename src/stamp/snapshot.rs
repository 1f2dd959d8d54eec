//! The stamps of a set of files, kept as the very bytes that a record holds.

use bytes::Bytes;

use super::{ByteList, DirtyReason, Stamp, Style};
use crate::platform::Buffer;
use crate::store::record;

/// Sorted paths, each with a stamp. A clone shares the memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    pub paths: ByteList,
    stamps: Bytes,
}

impl Table {
    /// `stamps` must yield exactly one stamp for each path.
    pub fn new(paths: ByteList, stamps: impl Iterator<Item = Stamp>) -> Table {
        let mut bytes = Buffer::with_capacity(paths.len() * Stamp::BYTES);
        stamps.for_each(|stamp| bytes.extend_from_slice(&stamp.to_bytes()));
        Table::of_bytes(paths, bytes.freeze())
    }

    /// `stamps` must hold exactly one encoded stamp for each path.
    pub fn of_bytes(paths: ByteList, stamps: Bytes) -> Table {
        debug_assert_eq!(stamps.len(), paths.len() * Stamp::BYTES);
        Table { paths, stamps }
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

    /// A copy with some stamps replaced. If there are no patches, it shares this table's memory.
    pub fn patched(&self, patches: impl IntoIterator<Item = (usize, Stamp)>) -> Table {
        let mut copy: Option<Buffer> = None;
        for (index, stamp) in patches {
            let copy = copy.get_or_insert_with(|| self.stamps[..].into());
            copy.as_chunks_mut().0[index] = stamp.to_bytes();
        }
        let stamps = copy.map_or_else(|| self.stamps.clone(), Buffer::freeze);
        Table { paths: self.paths.clone(), stamps }
    }

    pub fn write(&self, sections: &mut Vec<Bytes>) {
        self.paths.write(sections);
        sections.push(self.stamps.clone());
    }

    pub fn read(sections: &mut &[Bytes]) -> Option<Table> {
        let paths = ByteList::read(sections)?;
        let stamps = sections.split_off_first()?.clone();
        (paths.len().checked_mul(Stamp::BYTES) == Some(stamps.len()))
            .then_some(Table { paths, stamps })
    }
}

/// The stamps of the listed paths, and of everything below those that are directories.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub style: Style,
    pub listed: Table,
    /// The table of what is below each listed directory, by the directory's index, ascending. Its
    /// paths are whole, not relative to the directory. Each directory `d` in it, the listed one
    /// too, appears as the entry `d/.`.
    pub below: Vec<(usize, Table)>,
}

/// All that a snapshot holds for one listed file.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Row {
    pub stamp: Stamp,
    pub below: Option<Table>,
}

impl Row {
    /// The file at `path` with its stamp, or the directory there and all that is below it.
    pub fn entries<'a>(&'a self, path: &'a [u8]) -> impl Iterator<Item = (&'a [u8], Stamp)> {
        let below = self.below.iter().flat_map(Table::iter);
        let below = below.map(|(entry, stamp)| (entry.strip_suffix(b"/.").unwrap_or(entry), stamp));
        below.chain(self.below.is_none().then_some((path, self.stamp)))
    }

    /// The stamp, and for a directory the sections of its table, each with its length before it.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = self.stamp.to_bytes().to_vec();
        let mut sections = Vec::new();
        self.below.iter().for_each(|table| table.write(&mut sections));
        sections.iter().for_each(|section| bytes.extend(record::pack_to_vec(section)));
        bytes
    }

    pub fn from_bytes(bytes: &Bytes) -> Option<Row> {
        let (stamp, mut rest) = bytes.split_first_chunk()?;
        let sections = Vec::from_iter(std::iter::from_fn(|| {
            let section;
            (section, rest) = postcard::take_from_bytes(rest).ok()?;
            Some(bytes.slice_ref(section))
        }));
        let below = if sections.is_empty() { None } else { Some(Table::read(&mut &sections[..])?) };
        Some(Row { stamp: Stamp::from_bytes(stamp), below })
    }

    pub fn marked_dirty(mut self, dirty: DirtyReason) -> Row {
        self.stamp.dirty = Some(dirty);
        self
    }
}

impl Default for Snapshot {
    fn default() -> Snapshot {
        Snapshot::empty(Style::Hash)
    }
}

impl From<Table> for Snapshot {
    /// The snapshot of files that were stamped by content, with nothing below them.
    fn from(listed: Table) -> Snapshot {
        Snapshot { listed, ..Snapshot::default() }
    }
}

impl Snapshot {
    pub fn empty(style: Style) -> Snapshot {
        Snapshot { style, listed: Table::default(), below: Vec::new() }
    }

    /// A copy with some rows replaced. Their indices ascend.
    pub fn with_rows(&self, rows: Vec<(usize, Row)>) -> Snapshot {
        let stamps = rows.iter().map(|(index, row)| (*index, row.stamp));
        let patches = stamps.filter(|(index, stamp)| self.listed.stamp(*index) != *stamp);
        let listed = self.listed.patched(patches);
        let is_kept = |(index, _): &&(usize, Table)| {
            rows.binary_search_by_key(index, |(index, _)| *index).is_err()
        };
        let mut below: Vec<_> = self.below.iter().filter(is_kept).cloned().collect();
        below.extend(rows.into_iter().filter_map(|(index, row)| Some((index, row.below?))));
        below.sort_by_key(|(index, _)| *index);
        Snapshot { style: self.style, listed, below }
    }

    pub fn row(&self, index: usize) -> Row {
        Row { stamp: self.listed.stamp(index), below: self.below(index).cloned() }
    }

    /// `rows` must yield exactly one row for each path.
    pub fn from_rows(style: Style, paths: ByteList, rows: impl Iterator<Item = Row>) -> Snapshot {
        let mut below = Vec::new();
        let stamps = rows.enumerate().map(|(index, row)| {
            below.extend(row.below.map(|table| (index, table)));
            row.stamp
        });
        Snapshot { style, listed: Table::new(paths, stamps), below }
    }

    /// A snapshot by content of those of the sorted `paths` that have a row.
    pub fn gather<'p>(
        paths: impl Iterator<Item = &'p [u8]>,
        mut row_of: impl FnMut(&[u8]) -> Option<Row>,
    ) -> Snapshot {
        let rows = Vec::from_iter(paths.filter_map(|path| Some((path, row_of(path)?))));
        let known = rows.iter().map(|(path, _)| path).collect();
        Snapshot::from_rows(Style::Hash, known, rows.into_iter().map(|(_, row)| row))
    }

    /// A copy in which `change` has been applied to each table.
    pub fn map_tables(&self, change: impl Fn(&Table) -> Table) -> Snapshot {
        let below = self.below.iter().map(|(index, table)| (*index, change(table))).collect();
        Snapshot { style: self.style, listed: change(&self.listed), below }
    }

    /// The snapshot of some of the listed files. `indices` must ascend, to keep the paths sorted.
    pub fn select(&self, indices: &[usize]) -> Snapshot {
        let paths = indices.iter().map(|&index| self.listed.paths.get(index)).collect();
        Snapshot::from_rows(self.style, paths, indices.iter().map(|&index| self.row(index)))
    }

    /// The table of the listed paths, and those of the directories among them.
    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        [&self.listed].into_iter().chain(self.below.iter().map(|(_, table)| table))
    }

    pub fn below(&self, index: usize) -> Option<&Table> {
        let position = self.below.binary_search_by_key(&index, |(listed, _)| *listed).ok()?;
        Some(&self.below[position].1)
    }

    /// Makes these listed files count as changed in the next scan.
    pub fn mark_dirty(&mut self, indices: &[usize], dirty: DirtyReason) {
        let dirtied = |&index| (index, Stamp { dirty: Some(dirty), ..self.listed.stamp(index) });
        self.listed = self.listed.patched(indices.iter().map(dirtied));
    }

    pub fn write(&self, sections: &mut Vec<Bytes>) {
        let directories: Vec<usize> = self.below.iter().map(|(index, _)| *index).collect();
        sections.push(record::pack(&(self.style, directories)));
        self.listed.write(sections);
        self.below.iter().for_each(|(_, table)| table.write(sections));
    }

    /// Reads what [`Snapshot::write`] added, and advances `sections` past it.
    pub fn read(sections: &mut &[Bytes]) -> Option<Snapshot> {
        let (style, directories): (Style, Vec<usize>) =
            record::unpack(sections.split_off_first()?)?;
        let listed = Table::read(sections)?;
        if !directories.iter().chain([&listed.len()]).is_sorted_by(|a, b| a < b) {
            return None;
        }
        let below = directories.into_iter().map(|index| Some((index, Table::read(sections)?)));
        Some(Snapshot { style, listed, below: below.collect::<Option<_>>()? })
    }
}
