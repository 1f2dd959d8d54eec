//! Forgetting everything in a folder, and touching nothing of a user's that is kept there.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::address::Folder;
use super::group::{self, Group, Index};
use super::settings::Settings;
use super::{disk, location, lock, names, tags};
use crate::error::{IoContext, Result};
use crate::platform::{self, FileKind};

/// One of restamp's files or directories.
struct Own {
    folder: Folder,
    stem: String,
    suffix: &'static str,
}

impl Own {
    fn path(&self) -> PathBuf {
        self.folder.file(&self.stem, self.suffix)
    }
}

/// What is ours in `folder` and below it. A directory comes after its content.
fn own_files(folder: &Folder) -> Result<Vec<Own>> {
    let (mut here, dir) = (Vec::new(), folder.path());
    let listed = platform::list(&dir, |name, kind| {
        if let (Some(suffix), Ok(name)) = (names::suffix_of(name), str::from_utf8(name))
            && (suffix != names::SUB || kind == FileKind::Dir)
        {
            let stem = name[..name.len() - suffix.len()].to_owned();
            here.push(Own { folder: folder.clone(), stem, suffix });
        }
    });
    disk::unless_absent(listed).cannot("list", &dir)?;
    let mut all = Vec::new();
    for own in here {
        if own.suffix == names::SUB {
            let prefix = [&folder.prefix, &own.stem, names::SUB, "/"].concat();
            all.extend(own_files(&Folder { top: folder.top.clone(), prefix })?);
        }
        all.push(own);
    }
    Ok(all)
}

/// The keys of the stores in `folder` and below it that have anything on disk.
pub fn stored_keys(folder: &Folder) -> Result<BTreeSet<String>> {
    let mut keys = BTreeSet::new();
    let mut groups: Vec<_> = folder.chain().map(|folder| group::path(&folder)).collect();
    for own in own_files(folder)? {
        match own.suffix {
            names::RECORD | names::MARKS => _ = keys.insert([own.folder.prefix, own.stem].concat()),
            names::GROUP => groups.push(own.path()),
            _ => {}
        }
    }
    for index in groups.iter().filter_map(|path| Index::read(path).ok().flatten()) {
        keys.extend(index.keys().filter(|key| key.starts_with(&folder.prefix)).map(String::from));
    }
    Ok(keys)
}

/// Whether there may be something to clear.
pub fn has_anything(folder: &Folder) -> bool {
    disk::exists(&folder.path()) || outer_homes(folder).next().is_some()
}

/// The folders above this one whose groups may hold records of its stores.
fn outer_homes(folder: &Folder) -> impl Iterator<Item = Folder> {
    let outer = folder.chain().take(folder.level());
    outer.filter(|outer| location::may_hold(outer, |key| key.starts_with(&folder.prefix)))
}

/// The caller holds the folder's lock exclusively.
pub fn remove_everything(folder: &Folder, settings: &Settings) -> Result<()> {
    let below = |key: &str| key.starts_with(&folder.prefix);
    for outer in outer_homes(folder) {
        Group::edit(&outer, settings, |group| group.drop_cohorts(below))?;
    }
    let (files, own_lock) = (own_files(folder)?, lock::folder_lock(folder, 0));
    // Records go first: without its marks, one would pass for finished work.
    let locks: &[&str] = if platform::CAN_REMOVE_LOCKS { &[names::LOCK] } else { &[] };
    for suffixes in
        [&[names::RECORD, names::GROUP][..], &[names::MARKS, names::TEMP, names::DATA], locks]
    {
        for own in
            files.iter().filter(|own| suffixes.contains(&own.suffix) && own.path() != own_lock)
        {
            disk::remove_all(&own.path())?;
        }
    }
    // These stay if they still hold anything.
    files
        .iter()
        .filter(|own| own.suffix == names::SUB)
        .for_each(|own| drop(std::fs::remove_dir(own.path())));
    if !platform::CAN_REMOVE_LOCKS {
        return Ok(());
    }
    let dir = folder.path();
    let keeps_trash = files.iter().any(|own| own.suffix == names::TRASH);
    for (name, _) in
        tags::TAGS.iter().filter(|(name, _)| !keeps_trash && tags::is_ours(&dir, name.as_bytes()))
    {
        disk::remove(&dir.join(name))?;
    }
    disk::remove(&own_lock)
}
