//! Bringing a transaction's records into one group, and changing them there by one rename.
//!
//! Each record is copied unchanged, then its original is removed, and only then is the copy
//! changed. A kill can therefore leave a record in two locations, but never with two values.

use std::collections::BTreeMap;

use super::group::{self, GroupFile, GroupIndex, OwnFile};
use super::location;
use crate::error::Result;
use crate::store::disk;
use crate::store::disk::address::{Address, Folder};
use crate::store::record::Record;
use crate::store::settings::Settings;

/// A store's record before and after a transaction.
pub struct Update {
    pub before: Option<Record>,
    pub after: Option<Record>,
}

/// The updates by their stores' ids.
pub type Updates = BTreeMap<String, Update>;

/// The caller must hold the lock of `folder` exclusively.
pub fn write_together(folder: &Folder, settings: &Settings, mut updates: Updates) -> Result<()> {
    let mut sources = groups_holding(folder, &updates);
    let holder = choose_holder(folder, &sources, &updates);
    sources.retain(|source| source.path != holder.path);
    for source in &sources {
        add_commit_sets(source, folder, &mut updates)?;
    }

    let misplaced = find_misplaced(folder, &holder, &updates)?;
    if !misplaced.is_empty() || !sources.is_empty() {
        let (with_record, without): (Vec<_>, Vec<_>) = (misplaced.iter())
            .partition(|(_, own)| matches!(own, OwnFile::Record | OwnFile::Pointer(_)));
        let redirect = |(address, _): &(Address, OwnFile)| match &holder.founder {
            Some(founder) => group::write_pointer(address, founder),
            None => disk::remove(&address.record()),
        };
        holder.edit(settings, |group| {
            // A group that listed a store with no pointer would count as damaged.
            without.into_iter().try_for_each(redirect)?;
            group.set_together(updates.iter().map(|(id, it)| (&id[..], it.before.as_ref())));
            Ok(())
        })?;
        with_record.into_iter().try_for_each(redirect)?;
        for source in &sources {
            source.set_together(settings, updates.keys().map(|id| (&id[..], None)))?;
        }
    }
    holder.set_together(settings, updates.iter().map(|(id, it)| (&id[..], it.after.as_ref())))
}

fn groups_holding(folder: &Folder, updates: &Updates) -> Vec<GroupFile> {
    let mut groups = BTreeMap::new();
    for address in updates.keys().map(|id| folder.store_by_id(id)) {
        groups.extend(location::groups_of(&address).map(|file| (file.path.clone(), file)));
    }
    groups.into_values().filter(|file| file.may_hold(|id| updates.contains_key(id))).collect()
}

/// A group that pointers lead to keeps its records. Otherwise they go to the folder's own group,
/// unless another commit set is there.
fn choose_holder(folder: &Folder, sources: &[GroupFile], updates: &Updates) -> GroupFile {
    let own = GroupFile::of_folder(folder.clone());
    let new_founder = || {
        let index = GroupIndex::read(&own.path).ok()??;
        let is_taken = !index.is_all_committed_with(|id| updates.contains_key(id));
        updates.iter().find(|(_, update)| is_taken && update.after.is_some()).map(|(id, _)| id)
    };
    let founder = sources.iter().find_map(|source| source.founder.as_ref()).or_else(new_founder);
    founder.cloned().map_or(own, |founder| GroupFile::founded_by(founder, folder))
}

/// Adds the records that were once committed together with one of `updates`, so that they move too
/// and are still lost together. Those outside `folder` are not locked, and stay.
fn add_commit_sets(source: &GroupFile, folder: &Folder, updates: &mut Updates) -> Result<()> {
    let chosen = |id: &str| updates.contains_key(id);
    for (id, record) in source.read_to_change(chosen)?.take_commit_sets(chosen) {
        if id.starts_with(&folder.prefix) {
            let unchanged = Update { before: Some(record.clone()), after: Some(record) };
            updates.entry(id).or_insert(unchanged);
        }
    }
    Ok(())
}

/// The stores whose own file must change before their records count as being in `holder`.
fn find_misplaced(
    folder: &Folder,
    holder: &GroupFile,
    updates: &Updates,
) -> Result<Vec<(Address, OwnFile)>> {
    let mut misplaced = Vec::new();
    for (id, update) in updates {
        let address = folder.store_by_id(id);
        let own =
            group::peek(&address).map_err(|_| group::unreadable("update", &address.record()))?;
        let is_placed = match (&own, &holder.founder) {
            (OwnFile::Absent, None) => true,
            (OwnFile::Absent, Some(_)) => update.before.is_none() && update.after.is_none(),
            (OwnFile::Pointer(to), Some(founder)) => to == founder,
            _ => false,
        };
        misplaced.extend((!is_placed).then_some((address, own)));
    }
    Ok(misplaced)
}
