//! Taking snapshots apart by listed file, and putting them together again.

use super::{ByteList, DirtyReason, Snapshot, Stamp, Style, Table};

/// All that a snapshot holds for one listed file.
#[derive(Clone, Default)]
pub struct Row {
    pub stamp: Stamp,
    pub below: Option<Table>,
}

impl Row {
    pub fn marked_dirty(mut self, dirty: DirtyReason) -> Row {
        self.stamp.dirty = Some(dirty);
        self
    }
}

impl Snapshot {
    pub fn empty(style: Style) -> Snapshot {
        Snapshot { style, listed: Table::default(), below: Vec::new() }
    }

    pub fn row(&self, index: usize) -> Row {
        Row { stamp: self.listed.stamp(index), below: self.below(index).cloned() }
    }

    /// `rows` gives one for each key.
    pub fn from_rows(style: Style, paths: ByteList, rows: impl Iterator<Item = Row>) -> Snapshot {
        let mut below = Vec::new();
        let stamps = rows.enumerate().map(|(index, row)| {
            below.extend(row.below.map(|table| (index, table)));
            row.stamp
        });
        Snapshot { style, listed: Table::new(paths, stamps), below }
    }

    /// `indices` ascend.
    pub fn select(&self, indices: &[usize]) -> Snapshot {
        let paths = indices.iter().map(|&index| self.listed.paths.get(index)).collect();
        Snapshot::from_rows(self.style, paths, indices.iter().map(|&index| self.row(index)))
    }
}
