//! Finding and replacing a store's record, whose home is its own file or a group above it.
//!
//! A record moves when a transaction takes it in. A kill can then leave it in two homes, but never
//! with two values: it is copied first, then removed from the old home, and only then changed.

use std::collections::{BTreeMap, HashMap};

use crate::error::Result;
use crate::store::Miss;
use crate::store::address::{Address, Folder};
use crate::store::disk;
use crate::store::group::{self, Group, Index};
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
        let mut trouble = Ok(None);
        for folder in address.folders() {
            match self.find_in_group(&folder, address.key()) {
                Ok(None) => {}
                Err(miss) => trouble = Err(miss),
                found => return found,
            }
        }
        Record::read(&address.record())?.map_or(trouble, |record| Ok(Some(record)))
    }

    fn find_in_group(&mut self, folder: &Folder, key: &str) -> Found {
        if !self.groups.contains_key(&folder.prefix) {
            match Index::read(&group::path(folder))? {
                Some(index) if index.holds(key) => {
                    self.groups.insert(folder.prefix.clone(), index.members())
                }
                _ => return Ok(None),
            };
        }
        self.groups[&folder.prefix]
            .as_ref()
            .map(|group| group.get(key).cloned())
            .map_err(|miss| *miss)
    }
}

/// Whether a folder's group holds a chosen key, or is in no state to tell.
pub fn may_hold(folder: &Folder, chosen: impl Fn(&str) -> bool) -> bool {
    Index::read(&group::path(folder))
        .map_or(true, |index| index.is_some_and(|index| index.keys().any(chosen)))
}

/// Replaces one record, where it lives now.
pub fn write(address: &Address, settings: &Settings, record: &Record) -> Result<()> {
    let key = address.key();
    let mut home = None;
    for folder in address.folders() {
        match Index::read(&group::path(&folder)) {
            Ok(index) if index.as_ref().is_none_or(|index| !index.holds(key)) => {}
            Ok(_) if home.is_none() => home = Some(folder),
            _ => Group::edit(&folder, settings, |group| group.set_together([(key, None)]))?,
        }
    }
    let Some(home) = home else { return record.write(&address.record(), &address.temp()) };
    disk::remove(&address.record())?;
    Group::edit(&home, settings, |group| group.set_together([(key, Some(record))]))
}

/// Removes one record, and those that a transaction committed with it.
pub fn remove(address: &Address, settings: &Settings) -> Result<()> {
    let chosen = |key: &str| key == address.key();
    for folder in address.folders().filter(|folder| may_hold(folder, chosen)) {
        Group::edit(&folder, settings, |group| group.drop_cohorts(chosen))?;
    }
    let path = address.record();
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

/// Moves records into the group of `home`, and changes them all in one step.
pub fn write_together(
    home: &Folder,
    settings: &Settings,
    updates: &BTreeMap<&str, Update>,
) -> Result<()> {
    let chosen = |key: &str| updates.contains_key(key);
    let addresses: Vec<_> = updates.keys().map(|key| home.store_by_key(key)).collect();
    let old_files: Vec<_> =
        addresses.iter().map(Address::record).filter(|path| disk::exists(path)).collect();
    let mut old_groups: BTreeMap<_, _> = addresses
        .iter()
        .flat_map(Address::folders)
        .map(|folder| (folder.prefix.clone(), folder))
        .collect();
    old_groups.retain(|prefix, folder| *prefix != home.prefix && may_hold(folder, chosen));

    if !old_files.is_empty() || !old_groups.is_empty() {
        let unchanged = updates.iter().map(|(key, update)| (*key, update.before));
        Group::edit(home, settings, |group| group.set_together(unchanged))?;
        old_files.iter().try_for_each(|path| disk::remove(path))?;
        for folder in old_groups.values() {
            Group::edit(folder, settings, |group| {
                group.set_together(updates.keys().map(|key| (*key, None)))
            })?;
        }
    }
    let changed = updates.iter().map(|(key, update)| (*key, update.after));
    Group::edit(home, settings, |group| group.set_together(changed))
}
