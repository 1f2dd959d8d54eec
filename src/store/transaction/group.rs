//! The one file that holds all the records that transactions on a folder have committed.
//!
//! One rename commits them all, and damage to any of them loses them all. An index comes first,
//! so that looking for a store that is not in the group stays cheap.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, Result};
use crate::store::address::Folder;
use crate::store::disk::{self, OpenFile};
use crate::store::lock::{Lock, Sharing};
use crate::store::record::{self, Kind, Record};
use crate::store::settings::Settings;
use crate::store::{Miss, names};

const MIN_WAIT: Duration = Duration::from_secs(10);

/// Records that were ever in one transaction share a cohort.
type Cohort = u64;

#[derive(Serialize, Deserialize)]
struct IndexRow {
    key: String,
    cohort: Cohort,
    checksum: Vec<u8>,
}

/// A group of which only the index has been read.
pub struct Index {
    source: OpenFile,
    rows: Vec<IndexRow>,
    end: u64,
}

impl Index {
    pub fn read(path: &Path) -> Result<Option<Index>, Miss> {
        let Some(source) = OpenFile::open(path)? else { return Ok(None) };
        let record = Record::read_at(&source, 0)?;
        let rows: Vec<IndexRow> = match &record.sections[..] {
            [rows] if record.is(Kind::Group) => record::unpack(rows).ok_or(Miss::Damaged)?,
            _ => return Err(Miss::Damaged),
        };
        // Keys become paths.
        let is_key = |key: &str| {
            key.split('/').all(|name| name.contains('-') && !name.contains(['\\', ':']))
        };
        if !rows.iter().all(|row| is_key(&row.key)) {
            return Err(Miss::Damaged);
        }
        Ok(Some(Index { source, rows, end: record.length() }))
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.rows.iter().map(|row| row.key.as_str())
    }

    pub fn holds(&self, key: &str) -> bool {
        self.keys().any(|held| held == key)
    }

    pub fn members(&self) -> Result<Group, Miss> {
        let (mut members, mut offset) = (BTreeMap::new(), self.end);
        for row in &self.rows {
            let record = Record::read_at(&self.source, offset)?;
            if record.checksum() != row.checksum {
                return Err(Miss::Damaged);
            }
            offset += record.length();
            members.insert(row.key.clone(), (row.cohort, record));
        }
        if offset == self.source.length { Ok(Group { members }) } else { Err(Miss::Damaged) }
    }
}

#[derive(Default)]
pub struct Group {
    members: BTreeMap<String, (Cohort, Record)>,
}

impl Group {
    pub fn get(&self, key: &str) -> Option<&Record> {
        self.members.get(key).map(|(_, record)| record)
    }

    /// Sets or removes records, and joins their cohorts into one.
    pub fn set_together<'a>(
        &mut self,
        records: impl IntoIterator<Item = (&'a str, Option<&'a Record>)>,
    ) {
        let used: BTreeSet<Cohort> = self.members.values().map(|(cohort, _)| *cohort).collect();
        let unused = (0..).find(|cohort| !used.contains(cohort)).unwrap_or_default();
        let mut joined = BTreeSet::new();
        for (key, record) in records {
            let before = match record {
                Some(record) => self.members.insert(key.to_owned(), (unused, record.clone())),
                None => self.members.remove(key),
            };
            joined.extend(before.map(|(cohort, _)| cohort));
        }
        self.members
            .values_mut()
            .filter(|(cohort, _)| joined.contains(cohort))
            .for_each(|member| member.0 = unused);
    }

    /// Removes the chosen records, and with them all that were committed together with one.
    pub fn drop_cohorts(&mut self, chosen: impl Fn(&str) -> bool) {
        let chosen = self.members.iter().filter(|(key, _)| chosen(key));
        let fallen: BTreeSet<Cohort> = chosen.map(|(_, (cohort, _))| *cohort).collect();
        self.members.retain(|_, (cohort, _)| !fallen.contains(cohort));
    }

    /// Changes a folder's group in one step. A damaged one counts as empty.
    pub fn edit(
        folder: &Folder,
        settings: &Settings,
        change: impl FnOnce(&mut Group),
    ) -> Result<()> {
        let (path, _lock) = (path(folder), lock(folder, settings)?);
        let read =
            Index::read(&path).and_then(|index| index.map(|index| index.members()).transpose());
        let mut group = match read {
            // It may be readable again later, and must not then bring old records back.
            Err(Miss::Unreadable) => {
                return Err(Error::at(ErrorKind::Io, "update", &path, Miss::Unreadable));
            }
            read => read.ok().flatten().unwrap_or_default(),
        };
        change(&mut group);
        if group.members.is_empty() {
            return disk::remove(&path);
        }
        let rows = group.members.iter().map(|(key, (cohort, record))| IndexRow {
            key: key.clone(),
            cohort: *cohort,
            checksum: record.checksum().to_vec(),
        });
        let index = Record::plain(Kind::Group, vec![record::pack(&rows.collect::<Vec<_>>())]);
        let members = group.members.values().flat_map(|(_, record)| record.parts());
        disk::replace(&path, &temp(folder), index.parts().chain(members))
    }
}

pub fn path(folder: &Folder) -> PathBuf {
    folder.file("transactions", names::GROUP)
}

pub fn temp(folder: &Folder) -> PathBuf {
    folder.file("folder", names::TEMP)
}

/// Guards [`temp`] and the group. It is held briefly, and no other lock is taken under it.
pub fn lock(folder: &Folder, settings: &Settings) -> Result<Lock> {
    // A caller who will not wait for a store still wants to commit beside another store's commit.
    let timeout = settings.lock_timeout.map(|timeout| timeout.max(MIN_WAIT));
    Lock::acquire(&folder.file("folder", names::LOCK), Sharing::Exclusive, timeout)
}
