//! A group: the one file that holds all the records that transactions on a folder have committed.
//!
//! One rename commits them all, and damage to any of them loses them all. The file starts with an
//! index, so that looking for a store that is not in the group stays cheap.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, Result};
use crate::store::disk::address::Folder;
use crate::store::disk::{self, Miss, OpenFile, names};
use crate::store::lock::folder_write;
use crate::store::record::{self, Kind, Record};
use crate::store::settings::Settings;

/// Records that were ever committed together share this number. Each may depend on the others, so
/// when one is cleared they all are.
type CommitSet = u64;

#[derive(Serialize, Deserialize)]
struct IndexRow {
    id: String,
    commit_set: CommitSet,
    checksum: Vec<u8>,
}

/// A group of which only the index has been read.
pub struct Index {
    file: OpenFile,
    rows: Vec<IndexRow>,
    end: u64,
}

impl Index {
    pub fn read(path: &Path) -> Result<Option<Index>, Miss> {
        let Some(file) = OpenFile::open(path)? else { return Ok(None) };
        let record = Record::read_at(&file, 0)?;
        let rows: Vec<IndexRow> = match &record.sections[..] {
            [rows] if record.is(Kind::Group) => record::unpack(rows).ok_or(Miss::Damaged)?,
            _ => return Err(Miss::Damaged),
        };
        // An id becomes a path, so one that could lead out of the cache, such as `..`, is damage.
        let is_id =
            |id: &str| id.split('/').all(|name| name.contains('-') && !name.contains(['\\', ':']));
        if !rows.iter().all(|row| is_id(&row.id)) {
            return Err(Miss::Damaged);
        }
        Ok(Some(Index { file, rows, end: record.length() }))
    }

    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.rows.iter().map(|row| row.id.as_str())
    }

    pub fn holds(&self, id: &str) -> bool {
        self.ids().any(|held| held == id)
    }

    pub fn members(&self) -> Result<Group, Miss> {
        let mut members = BTreeMap::new();
        let mut offset = self.end;
        for row in &self.rows {
            let record = Record::read_at(&self.file, offset)?;
            if record.checksum() != row.checksum {
                return Err(Miss::Damaged);
            }
            offset += record.length();
            members.insert(row.id.clone(), (row.commit_set, record));
        }
        if offset == self.file.length { Ok(Group { members }) } else { Err(Miss::Damaged) }
    }
}

#[derive(Default)]
pub struct Group {
    members: BTreeMap<String, (CommitSet, Record)>,
}

impl Group {
    pub fn get(&self, id: &str) -> Option<&Record> {
        self.members.get(id).map(|(_, record)| record)
    }

    /// Sets or removes records, and merges their commit sets into one.
    pub fn set_together<'a>(
        &mut self,
        records: impl IntoIterator<Item = (&'a str, Option<&'a Record>)>,
    ) {
        let used: BTreeSet<CommitSet> =
            self.members.values().map(|(commit_set, _)| *commit_set).collect();
        let unused = (0..).find(|commit_set| !used.contains(commit_set)).unwrap_or_default();
        let mut joined = BTreeSet::new();
        for (id, record) in records {
            let before = match record {
                Some(record) => self.members.insert(id.to_owned(), (unused, record.clone())),
                None => self.members.remove(id),
            };
            joined.extend(before.map(|(commit_set, _)| commit_set));
        }
        self.members
            .values_mut()
            .filter(|(commit_set, _)| joined.contains(commit_set))
            .for_each(|member| member.0 = unused);
    }

    /// Removes the chosen records, and with them all that were committed together with one.
    pub fn drop_commit_sets(&mut self, chosen: impl Fn(&str) -> bool) {
        let chosen = self.members.iter().filter(|(id, _)| chosen(id));
        let dropped: BTreeSet<CommitSet> = chosen.map(|(_, (commit_set, _))| *commit_set).collect();
        self.members.retain(|_, (commit_set, _)| !dropped.contains(commit_set));
    }

    /// Changes a folder's group in one step. A damaged one counts as empty.
    pub fn edit(
        folder: &Folder,
        settings: &Settings,
        change: impl FnOnce(&mut Group),
    ) -> Result<()> {
        let path = path(folder);
        let _lock = folder_write::lock(folder, settings)?;
        let read =
            Index::read(&path).and_then(|index| index.map(|index| index.members()).transpose());
        let mut group = match read {
            // An unreadable group is not treated as empty: if it became readable again, its old
            // records would come back.
            Err(Miss::Unreadable) => {
                return Err(Error::at(ErrorKind::Io, "update", &path, Miss::Unreadable));
            }
            read => read.ok().flatten().unwrap_or_default(),
        };
        change(&mut group);
        if group.members.is_empty() {
            return disk::remove(&path);
        }
        let rows = group.members.iter().map(|(id, (commit_set, record))| IndexRow {
            id: id.clone(),
            commit_set: *commit_set,
            checksum: record.checksum().to_vec(),
        });
        let index = Record::plain(Kind::Group, vec![record::pack(&rows.collect::<Vec<_>>())]);
        let members = group.members.values().flat_map(|(_, record)| record.parts());
        disk::replace(&path, &folder_write::temp(folder), index.parts().chain(members))
    }
}

pub fn path(folder: &Folder) -> PathBuf {
    folder.file("transactions", names::GROUP)
}
