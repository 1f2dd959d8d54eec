//! Finding and replacing one store's record. It is in the group of a folder above the store, or
//! else in the store's own file, or in the group which that file points to.

use std::collections::HashMap;
use std::path::PathBuf;

use super::group::{self, GroupFile, GroupIndex, OwnFile, RecordGroup};
use crate::error::Result;
use crate::store::disk::address::{Address, Folder};
use crate::store::disk::{self, Miss};
use crate::store::record::Record;
use crate::store::settings::Settings;

/// What a store holds: a record, nothing, or something that cannot be used.
pub type FoundRecord = Result<Option<Record>, Miss>;

/// Reads records, and each group at most once, so that its records are all found or all misses.
#[derive(Default)]
pub struct RecordReader {
    groups: HashMap<PathBuf, Result<RecordGroup, Miss>>,
}

impl RecordReader {
    pub fn find(&mut self, address: &Address) -> FoundRecord {
        let mut otherwise = Ok(None);
        for file in folder_groups(address) {
            match self.find_in(file, &address.id) {
                Ok(None) => {}
                Err(miss) => otherwise = Err(miss),
                found => return found,
            }
        }
        let Some(record) = Record::read(&address.record())? else { return otherwise };
        let pointer = group::founder_in(&record).zip(address.folder.as_ref());
        let Some((founder, near)) = pointer else { return Ok(Some(record)) };
        self.find_in(GroupFile::founded_by(founder, near), &address.id)
    }

    /// Whether a group held, or may have held, one of the records that were looked for.
    pub fn has_met_group(&self) -> bool {
        !self.groups.is_empty()
    }

    /// Whether one of them was in a group with several commit sets, as release b3f46e0 wrote them.
    pub fn has_met_crowded_group(&self) -> bool {
        self.groups.values().flatten().any(RecordGroup::has_several_sets)
    }

    fn find_in(&mut self, file: GroupFile, id: &str) -> FoundRecord {
        if !self.groups.contains_key(&file.path) {
            let Some(read) = file.read_if_holds(|held| held == id).transpose() else {
                return Ok(None);
            };
            self.groups.insert(file.path.clone(), read);
        }
        self.groups[&file.path].as_ref().map(|group| group.get(id).cloned()).map_err(|miss| *miss)
    }
}

/// The groups of the folders above a store, outermost first.
fn folder_groups(address: &Address) -> impl Iterator<Item = GroupFile> {
    address.folder.iter().flat_map(Folder::chain).map(GroupFile::of_folder)
}

/// The group that a store's own file points to.
pub fn pointed_group(address: &Address) -> Option<GroupFile> {
    let near = address.folder.as_ref()?;
    let Ok(OwnFile::Pointer(founder)) = group::peek(address) else { return None };
    Some(GroupFile::founded_by(founder, near))
}

/// The groups in which a store's record is looked for, in that order.
pub fn groups_of(address: &Address) -> impl Iterator<Item = GroupFile> {
    folder_groups(address).chain(pointed_group(address))
}

/// Replaces one record in its present location. Duplicates that a kill left are removed first, so
/// that no old value can come back.
pub fn write(address: &Address, settings: &Settings, record: &Record) -> Result<()> {
    let id = address.id.as_str();
    let mut holder = None;
    for file in groups_of(address) {
        match GroupIndex::read(&file.path) {
            Ok(index) if index.as_ref().is_none_or(|index| index.ids().all(|held| held != id)) => {}
            Ok(_) if holder.is_none() => holder = Some(file),
            Err(Miss::Unreadable) => return Err(group::unreadable("update", &file.path)),
            _ => file.set_together(settings, [(id, None)])?,
        }
    }
    let Some(holder) = holder else {
        return settings.replace(&address.record(), &address.temp(), record.parts());
    };
    if holder.founder.is_none() {
        disk::remove(&address.record())?;
    }
    holder.set_together(settings, [(id, Some(record))])
}

/// Removes one record, and those that a transaction committed with it.
pub fn remove(address: &Address, settings: &Settings) -> Result<()> {
    let chosen = |id: &str| id == address.id;
    for file in groups_of(address).filter(|file| file.may_hold(chosen)) {
        file.drop_commit_sets(settings, chosen)?;
    }
    let path = address.record();
    // A standalone store's path is the caller's choice, and may name a file that is not restamp's.
    if address.folder.is_none() && matches!(Record::read(&path), Err(Miss::Foreign)) {
        return Ok(());
    }
    disk::remove(&path)
}
