//! A group: one file that holds records which transactions have committed.
//!
//! One rename commits them all, and damage to any of them loses them all. The file starts with an
//! index, so that looking for a store that is not in the group stays cheap.
//!
//! A folder's first commit set goes in the folder's own group, where every store looks. Each
//! further set gets a group to itself, which is named after one of its stores, the *founder*. Each
//! store's own file then holds a *pointer*: the founder's id. So what a transaction reads and writes
//! does not grow with the number of other transactions.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, Result};
use crate::store::disk::address::{self, Address, Folder};
use crate::store::disk::{self, Miss, OpenFile, names};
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
pub struct GroupIndex {
    file: OpenFile,
    rows: Vec<IndexRow>,
    end: u64,
}

impl GroupIndex {
    pub fn read(path: &Path) -> Result<Option<GroupIndex>, Miss> {
        let Some(file) = OpenFile::open(path)? else { return Ok(None) };
        let record = Record::read_at(&file, 0)?;
        let rows: Vec<IndexRow> = match &record.sections[..] {
            [rows] if record.is(Kind::Group) => record::unpack(rows).ok_or(Miss::Damaged)?,
            _ => return Err(Miss::Damaged),
        };
        if !rows.iter().all(|row| address::is_id(&row.id)) {
            return Err(Miss::Damaged);
        }
        Ok(Some(GroupIndex { file, rows, end: record.length() }))
    }

    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.rows.iter().map(|row| row.id.as_str())
    }

    /// Whether each of the records is `chosen`, or was committed together with one that is.
    pub fn is_all_committed_with(&self, chosen: impl Fn(&str) -> bool) -> bool {
        let chosen = self.rows.iter().filter(|row| chosen(&row.id));
        let sets: BTreeSet<CommitSet> = chosen.map(|row| row.commit_set).collect();
        self.rows.iter().all(|row| sets.contains(&row.commit_set))
    }

    fn members(&self) -> Result<RecordGroup, Miss> {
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
        if offset == self.file.length { Ok(RecordGroup { members }) } else { Err(Miss::Damaged) }
    }
}

#[derive(Default)]
pub struct RecordGroup {
    members: BTreeMap<String, (CommitSet, Record)>,
}

impl RecordGroup {
    pub fn get(&self, id: &str) -> Option<&Record> {
        self.members.get(id).map(|(_, record)| record)
    }

    /// Sets or removes records, and merges their commit sets into one.
    pub fn set_together<'a>(
        &mut self,
        records: impl IntoIterator<Item = (&'a str, Option<&'a Record>)>,
    ) {
        let used = BTreeSet::from_iter(self.members.values().map(|(commit_set, _)| *commit_set));
        let unused = (0..).find(|commit_set| !used.contains(commit_set)).unwrap_or_default();
        let mut joined = BTreeSet::new();
        for (id, record) in records {
            let before = match record {
                Some(record) => self.members.insert(id.to_owned(), (unused, record.clone())),
                None => self.members.remove(id),
            };
            joined.extend(before.map(|(commit_set, _)| commit_set));
        }
        for (commit_set, _) in self.members.values_mut().filter(|it| joined.contains(&it.0)) {
            *commit_set = unused;
        }
    }

    pub fn has_several_sets(&self) -> bool {
        let mut sets = self.members.values().map(|(commit_set, _)| commit_set);
        sets.next().is_some_and(|first| sets.any(|other| other != first))
    }

    /// Removes and returns the chosen records, and all that were committed together with one.
    pub fn take_commit_sets(&mut self, chosen: impl Fn(&str) -> bool) -> Vec<(String, Record)> {
        let chosen = self.members.iter().filter(|(id, _)| chosen(id));
        let sets: BTreeSet<CommitSet> = chosen.map(|(_, (commit_set, _))| *commit_set).collect();
        let all = std::mem::take(&mut self.members).into_iter();
        let taken;
        (taken, self.members) = all.partition(|(_, (commit_set, _))| sets.contains(commit_set));
        taken.into_iter().map(|(id, (_, record))| (id, record)).collect()
    }
}

/// Where a group is.
pub struct GroupFile {
    pub path: PathBuf,
    /// The folder whose lock guards the file.
    folder: Folder,
    /// The id that pointers to the group hold. A folder's own group has none.
    pub founder: Option<String>,
}

impl GroupFile {
    pub fn of_folder(folder: Folder) -> GroupFile {
        GroupFile { path: folder.file("transactions", names::GROUP), folder, founder: None }
    }

    /// The group that is named after the store `founder`. `near` is any folder of the same cache.
    pub fn founded_by(founder: String, near: &Folder) -> GroupFile {
        GroupFile {
            path: near.top.join([&founder, names::GROUP].concat()),
            folder: near.store_by_id(&founder).folder.unwrap_or_else(|| near.clone()),
            founder: Some(founder),
        }
    }

    /// Whether the group holds a store whose id is `chosen`, or cannot be read.
    pub fn may_hold(&self, chosen: impl Fn(&str) -> bool) -> bool {
        GroupIndex::read(&self.path)
            .map_or(true, |index| index.is_some_and(|index| index.ids().any(chosen)))
    }

    /// The whole group, if it holds a store whose id is `chosen`.
    pub fn read_if_holds(
        &self,
        chosen: impl Fn(&str) -> bool,
    ) -> Result<Option<RecordGroup>, Miss> {
        let index = GroupIndex::read(&self.path)?.filter(|index| index.ids().any(chosen));
        let Some(index) = index else { return Ok(None) };
        let mut group = index.members()?;
        let Some(founder) = &self.founder else { return Ok(Some(group)) };
        for id in index.ids() {
            match peek(&self.folder.store_by_id(id))? {
                OwnFile::Pointer(to) if to == *founder => {}
                // A kill left this copy of a record that was on its way in or out.
                OwnFile::Pointer(_) | OwnFile::Record => _ = group.members.remove(id),
                // That store has lost its record, so the others must lose theirs.
                OwnFile::Absent | OwnFile::Damaged => return Err(Miss::Damaged),
            }
        }
        Ok(Some(group))
    }

    /// As `read_if_holds`, but a damaged group counts as empty. An unreadable one does not: if it
    /// became readable again, its old records would come back.
    pub fn read_to_change(&self, chosen: impl Fn(&str) -> bool) -> Result<RecordGroup> {
        match self.read_if_holds(chosen) {
            Err(Miss::Unreadable) => Err(unreadable("update", &self.path)),
            read => Ok(read.ok().flatten().unwrap_or_default()),
        }
    }

    /// Sets or removes records in one step, and merges their commit sets into one.
    pub fn set_together<'a>(
        &self,
        settings: &Settings,
        records: impl IntoIterator<Item = (&'a str, Option<&'a Record>)>,
    ) -> Result<()> {
        self.edit(settings, |group| {
            group.set_together(records);
            Ok(())
        })
    }

    /// Removes the chosen records, and with them all that were committed together with one.
    pub fn drop_commit_sets(
        &self,
        settings: &Settings,
        chosen: impl Fn(&str) -> bool,
    ) -> Result<()> {
        self.edit(settings, |group| {
            group.take_commit_sets(chosen);
            Ok(())
        })
    }

    /// Changes the group in one step.
    pub fn edit(
        &self,
        settings: &Settings,
        change: impl FnOnce(&mut RecordGroup) -> Result<()>,
    ) -> Result<()> {
        let _lock = settings.locker.acquire_brief(&self.folder.write_lock())?;
        let mut group = self.read_to_change(|_| true)?;
        change(&mut group)?;
        if group.members.is_empty() {
            return disk::remove(&self.path);
        }
        let rows = group.members.iter().map(|(id, (commit_set, record))| IndexRow {
            id: id.clone(),
            commit_set: *commit_set,
            checksum: record.checksum().to_vec(),
        });
        let index = Record::plain(Kind::Group, vec![record::pack(&rows.collect::<Vec<_>>())]);
        let members = group.members.values().flat_map(|(_, record)| record.parts());
        settings.replace(&self.path, &self.folder.temp(), index.parts().chain(members))
    }
}

pub fn unreadable(action: &str, path: &Path) -> Error {
    Error::at(ErrorKind::Io, action, path, Miss::Unreadable)
}

/// A larger file is no pointer, since an id is part of a path.
const MAX_POINTER_BYTES: u64 = 8 << 10;

/// What a store's own file is.
#[derive(PartialEq, Eq)]
pub enum OwnFile {
    Absent,
    Damaged,
    Record,
    Pointer(String),
}

/// Fails only with [`Miss::Unreadable`]. A large record is not checked.
pub fn peek(address: &Address) -> Result<OwnFile, Miss> {
    let read = || match OpenFile::open(&address.record())? {
        None => Ok(OwnFile::Absent),
        Some(file) if file.length > MAX_POINTER_BYTES => Ok(OwnFile::Record),
        Some(file) => {
            Ok(founder_in(&Record::read_whole(&file)?).map_or(OwnFile::Record, OwnFile::Pointer))
        }
    };
    read().or_else(|miss| if miss == Miss::Unreadable { Err(miss) } else { Ok(OwnFile::Damaged) })
}

/// The founder that `record` names, if it is a pointer.
pub fn founder_in(record: &Record) -> Option<String> {
    let section = record.sections.first().filter(|_| record.is(Kind::Pointer))?;
    record::unpack::<String>(section).filter(|id| address::is_id(id))
}

pub fn write_pointer(address: &Address, founder: &str) -> Result<()> {
    Record::plain(Kind::Pointer, vec![record::pack(founder)])
        .write(&address.record(), &address.temp())
}
