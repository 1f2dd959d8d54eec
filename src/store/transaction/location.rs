//! Finding and replacing a store's record, which is in its own file or in the group of a folder
//! above it.
//!
//! A transaction moves the records that it uses into its folder's group. It copies each one
//! unchanged, then removes the original, and only then changes the copy. A kill can therefore leave
//! a record in two locations, but never with two values.

use std::collections::{BTreeMap, HashMap};

use super::group::{self, Group, Index};
use crate::error::Result;
use crate::store::disk::address::{Address, Folder};
use crate::store::disk::{self, Miss};
use crate::store::record::Record;
use crate::store::settings::Settings;

/// What a store holds: a record, nothing, or something that cannot be used.
pub type Found = Result<Option<Record>, Miss>;

/// Reads records, and each group at most once.
#[derive(Default)]
pub struct Reader {
    groups: HashMap<String, Result<Group, Miss>>,
}

impl Reader {
    pub fn find(&mut self, address: &Address) -> Found {
        let mut otherwise = Ok(None);
        for folder in address.folders() {
            match self.find_in_group(&folder, address.id()) {
                Ok(None) => {}
                Err(miss) => otherwise = Err(miss),
                found => return found,
            }
        }
        Record::read(&address.record())?.map_or(otherwise, |record| Ok(Some(record)))
    }

    fn find_in_group(&mut self, folder: &Folder, id: &str) -> Found {
        if !self.groups.contains_key(&folder.prefix) {
            match Index::read(&group::path(folder))? {
                Some(index) if index.holds(id) => {
                    self.groups.insert(folder.prefix.clone(), index.members())
                }
                _ => return Ok(None),
            };
        }
        self.groups[&folder.prefix]
            .as_ref()
            .map(|group| group.get(id).cloned())
            .map_err(|miss| *miss)
    }
}

/// Whether a folder's group holds a store whose id is `chosen`. If the group cannot be read, the
/// answer is yes.
pub fn may_hold(folder: &Folder, chosen: impl Fn(&str) -> bool) -> bool {
    Index::read(&group::path(folder))
        .map_or(true, |index| index.is_some_and(|index| index.ids().any(chosen)))
}

/// Replaces one record in its present location. Duplicates that a kill left are removed first, so
/// that no old value can come back.
pub fn write(address: &Address, settings: &Settings, record: &Record) -> Result<()> {
    let id = address.id();
    let mut holder = None;
    for folder in address.folders() {
        match Index::read(&group::path(&folder)) {
            Ok(index) if index.as_ref().is_none_or(|index| !index.holds(id)) => {}
            Ok(_) if holder.is_none() => holder = Some(folder),
            _ => Group::edit(&folder, settings, |group| group.set_together([(id, None)]))?,
        }
    }
    let Some(holder) = holder else { return record.write(&address.record(), &address.temp()) };
    disk::remove(&address.record())?;
    Group::edit(&holder, settings, |group| group.set_together([(id, Some(record))]))
}

/// Removes one record, and those that a transaction committed with it.
pub fn remove(address: &Address, settings: &Settings) -> Result<()> {
    let chosen = |id: &str| id == address.id();
    for folder in address.folders().filter(|folder| may_hold(folder, chosen)) {
        Group::edit(&folder, settings, |group| group.drop_commit_sets(chosen))?;
    }
    let path = address.record();
    // A standalone store's path is the caller's choice, and may name a file that is not restamp's.
    if address.folder().is_none() && matches!(Record::read(&path), Err(Miss::Foreign)) {
        return Ok(());
    }
    disk::remove(&path)
}

/// A store's record before and after a transaction.
pub struct Update<'a> {
    pub before: Option<&'a Record>,
    pub after: Option<&'a Record>,
}

/// Moves records into the group of `holder`, and then changes them all in one step.
pub fn write_together(
    holder: &Folder,
    settings: &Settings,
    updates: &BTreeMap<&str, Update>,
) -> Result<()> {
    let chosen = |id: &str| updates.contains_key(id);
    let addresses: Vec<_> = updates.keys().map(|id| holder.store_by_id(id)).collect();
    let old_files: Vec<_> =
        addresses.iter().map(Address::record).filter(|path| disk::exists(path)).collect();
    let mut old_groups: BTreeMap<_, _> = addresses
        .iter()
        .flat_map(Address::folders)
        .map(|folder| (folder.prefix.clone(), folder))
        .collect();
    old_groups.retain(|prefix, folder| *prefix != holder.prefix && may_hold(folder, chosen));

    if !old_files.is_empty() || !old_groups.is_empty() {
        let unchanged = updates.iter().map(|(id, update)| (*id, update.before));
        Group::edit(holder, settings, |group| group.set_together(unchanged))?;
        old_files.iter().try_for_each(|path| disk::remove(path))?;
        for folder in old_groups.values() {
            Group::edit(folder, settings, |group| {
                group.set_together(updates.keys().map(|id| (*id, None)))
            })?;
        }
    }
    let changed = updates.iter().map(|(id, update)| (*id, update.after));
    Group::edit(holder, settings, |group| group.set_together(changed))
}
