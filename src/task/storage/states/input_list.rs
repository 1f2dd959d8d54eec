//! Input files by their content alone, in the form that a task's key is a digest of.
//!
//! A task's inputs are stored as several lists, such as one for each glob. So if 1,000 tasks share
//! a glob, its files are stored once.

use std::path::PathBuf;

use bytes::Bytes;

use crate::platform::{Buffer, FileKind};
use crate::stamp::{Snapshot, Stamp};
use crate::task::paths;
use crate::task::snapshots::{self, FlatSnapshot};
use crate::task::storage::entry::Hash;

/// A file's kind, whether it is executable, and its hash or zeros.
type RowContent = [u8; 34];

/// Each file's path and content, sorted by path. Keys depend on these bytes, so they never change.
#[derive(Clone)]
pub struct InputList {
    pub digest: Hash,
    pub bytes: Bytes,
    /// Whether the task names these files one by one, and not by a glob or a directory.
    pub is_named: bool,
}

impl InputList {
    pub fn of<'a>(files: impl ExactSizeIterator<Item = (&'a [u8], Stamp)>) -> InputList {
        let mut bytes = Buffer::with_capacity(files.len() * 96);
        for (path, stamp) in files {
            let (kind, is_executable, hash) = snapshots::significant_parts(&stamp);
            bytes.extend_from_slice(&(path.len() as u64).to_le_bytes());
            bytes.extend_from_slice(path);
            bytes.extend_from_slice(&[kind as u8, is_executable.into()]);
            bytes.extend_from_slice(&hash.unwrap_or_default());
        }
        InputList { digest: blake3::hash(&bytes).into(), bytes: bytes.freeze(), is_named: false }
    }

    pub fn of_snapshot(snapshot: &Snapshot) -> InputList {
        match snapshot.below.is_empty() {
            true => InputList::of(snapshot.listed.iter()),
            false => InputList::of(FlatSnapshot::of(snapshot).0.into_iter()),
        }
    }

    /// The files of all `lists`, with as much of each stamp as a list holds.
    pub fn files(lists: &[InputList]) -> impl Iterator<Item = (&[u8], Stamp)> {
        merged(lists).into_iter().map(|(path, [kind, is_executable, hash @ ..])| {
            let mut stamp = Stamp::of_kind(FileKind::from_byte(*kind));
            stamp.stat.mode = if *is_executable == 1 { 0o100 } else { 0 };
            (path, Stamp { hash: Some(*hash).filter(|hash| *hash != Hash::default()), ..stamp })
        })
    }

    /// The paths that differ. A directory that was added or removed is given without its contents.
    pub fn differences(old: &[InputList], new: &[InputList]) -> Vec<PathBuf> {
        paths::differing(merged(old), merged(new))
    }
}

pub(super) fn rows(mut bytes: &[u8]) -> impl Iterator<Item = (&[u8], &RowContent)> {
    std::iter::from_fn(move || {
        let (length, rest) = bytes.split_first_chunk()?;
        let (path, rest) = rest.split_at_checked(u64::from_le_bytes(*length).try_into().ok()?)?;
        let (content, rest) = rest.split_first_chunk()?;
        bytes = rest;
        Some((path, content))
    })
}

fn merged(lists: &[InputList]) -> Vec<(&[u8], &RowContent)> {
    let mut all = Vec::from_iter(lists.iter().flat_map(|list| rows(&list.bytes)));
    if lists.len() > 1 {
        all.sort_by_key(|(path, _)| *path);
        all.dedup_by_key(|(path, _)| *path);
    }
    all
}
