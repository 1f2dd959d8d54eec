//! Keys as places in a tree, and snapshots as flat lists of them.

use std::path::PathBuf;

use crate::platform::{self, FileKind};
use crate::stamp::walk::prefix_of;
use crate::stamp::{ByteList, Snapshot, Stamp, Style};

/// Whether `key` is `dir` or lies below it.
pub fn is_within(key: &[u8], dir: &[u8]) -> bool {
    match key.strip_prefix(dir) {
        Some([] | [b'/', ..]) => true,
        _ => dir == b"." && !platform::is_absolute(key),
    }
}

/// The directories above `key`, outermost first.
pub fn parents(key: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    memchr::memchr_iter(b'/', key).map(|slash| &key[..slash])
}

/// The one of the sorted `keys` that is `key` or a directory above it.
pub fn holder(keys: &ByteList, key: &[u8]) -> Option<usize> {
    parents(key).chain([key]).find_map(|place| keys.find(place))
}

/// Those of the sorted `keys` that lie below `dir`.
pub fn below<'a>(keys: &'a ByteList, dir: &[u8]) -> impl Iterator<Item = usize> + Clone + use<'a> {
    let prefix = prefix_of(dir);
    (keys.lower_bound(&prefix)..keys.len())
        .take_while(move |&index| keys.get(index).starts_with(&prefix))
}

pub fn sorted<K: AsRef<[u8]>>(keys: impl IntoIterator<Item = K>) -> ByteList {
    let mut keys = Vec::from_iter(keys);
    keys.sort_unstable_by(|a, b| a.as_ref().cmp(b.as_ref()));
    keys.dedup_by(|a, b| a.as_ref() == b.as_ref());
    ByteList::of(&keys)
}

/// Sorted, and without those that lie below another.
pub fn outermost<K: AsRef<[u8]>>(keys: impl IntoIterator<Item = K>) -> ByteList {
    let keys = sorted(keys);
    if keys.len() < 2 {
        return keys;
    }
    keys.iter().filter(|key| parents(key).all(|parent| keys.find(parent).is_none())).collect()
}

pub fn to_path(key: &[u8]) -> PathBuf {
    platform::as_path(key).to_owned()
}

pub fn empty_snapshot() -> Snapshot {
    Snapshot::empty(Style::Hash)
}

/// The key of a table's entry, where a directory appears as its own `.`.
pub fn place_of(key: &[u8]) -> &[u8] {
    key.strip_suffix(b"/.").unwrap_or(key)
}

/// Everything that a snapshot covers, sorted.
pub struct Flat<'a>(pub Vec<(&'a [u8], Stamp)>);

impl<'a> Flat<'a> {
    pub fn of(snapshot: &'a Snapshot) -> Flat<'a> {
        let below = snapshot.below.iter().flat_map(|(_, table)| table.iter());
        let mut all: Vec<_> = below
            .chain(snapshot.listed.iter())
            .map(|(key, stamp)| (place_of(key), stamp))
            .collect();
        all.sort_by_key(|(key, _)| *key);
        all.dedup_by_key(|(key, _)| *key);
        Flat(all)
    }

    pub fn get(&self, key: &[u8]) -> Option<&Stamp> {
        self.0.binary_search_by_key(&key, |(key, _)| key).ok().map(|index| &self.0[index].1)
    }

    pub fn existing(&self) -> impl DoubleEndedIterator<Item = &(&'a [u8], Stamp)> {
        self.0.iter().filter(|(_, stamp)| stamp.exists())
    }
}

/// What a task can tell of a file.
pub fn identity(stamp: &Stamp) -> (FileKind, bool, Option<[u8; 32]>) {
    (stamp.stat.kind, stamp.stat.is_executable(), stamp.hash)
}

/// The paths that differ, less those below a directory that came or went.
pub fn differences(old: &Snapshot, new: &Snapshot) -> Vec<PathBuf> {
    let [mut old, mut new] = [old, new].map(|side| Flat::of(side).0.into_iter().peekable());
    let mut differing = Vec::new();
    while let Some(key) = [old.peek(), new.peek()].into_iter().flatten().map(|(key, _)| *key).min()
    {
        let [before, after] = [&mut old, &mut new]
            .map(|side| side.next_if(|(next, _)| *next == key).map(|(_, stamp)| identity(&stamp)));
        differing.extend((before != after).then_some(key));
    }
    outermost(differing).iter().map(to_path).collect()
}
