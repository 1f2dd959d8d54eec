//! Snapshots as tasks use them: as one flat list of files, compared by content.

use std::path::PathBuf;

use super::paths;
use crate::platform::FileKind;
use crate::stamp::{Snapshot, Stamp};

/// A directory's table lists the directory itself as `dir/.`. This gives `dir` for that.
pub fn without_dot(path: &[u8]) -> &[u8] {
    path.strip_suffix(b"/.").unwrap_or(path)
}

/// The listed paths of a snapshot and all that is below them, sorted by path.
pub struct FlatSnapshot<'a>(pub Vec<(&'a [u8], Stamp)>);

impl<'a> FlatSnapshot<'a> {
    pub fn of(snapshot: &'a Snapshot) -> FlatSnapshot<'a> {
        let below = snapshot.below.iter().flat_map(|(_, table)| table.iter());
        let mut all: Vec<_> = below
            .chain(snapshot.listed.iter())
            .map(|(path, stamp)| (without_dot(path), stamp))
            .collect();
        // A listed directory appears twice. The stable sort keeps the stamp from its own table.
        all.sort_by_key(|(path, _)| *path);
        all.dedup_by_key(|(path, _)| *path);
        FlatSnapshot(all)
    }

    pub fn get(&self, path: &[u8]) -> Option<&Stamp> {
        self.0.binary_search_by_key(&path, |(path, _)| path).ok().map(|index| &self.0[index].1)
    }

    /// The files that a lenient scan could not stat, and the directories that it could not list.
    pub fn unexamined(&self) -> impl Iterator<Item = &'a [u8]> {
        let failed = self.0.iter().filter(|(_, stamp)| stamp.stat == Stamp::unreadable().stat);
        failed.map(|(path, _)| path.strip_suffix(b"/\0").unwrap_or(path))
    }

    /// A scan marks a directory that it cannot list with an entry that ends in a zero byte. That is
    /// no file.
    pub fn existing(&self) -> impl DoubleEndedIterator<Item = &(&'a [u8], Stamp)> {
        self.0.iter().filter(|(path, stamp)| stamp.exists() && path.last() != Some(&0))
    }
}

/// The parts of a stamp that count for a task: the kind, the executable bit and the content's hash.
pub fn significant_parts(stamp: &Stamp) -> (FileKind, bool, Option<[u8; 32]>) {
    (stamp.stat.kind, stamp.stat.is_executable(), stamp.hash)
}

/// The paths that differ. A directory that was added or removed is given without its contents.
pub fn differences(old: &Snapshot, new: &Snapshot) -> Vec<PathBuf> {
    let [old, new] = [old, new].map(|snapshot| {
        let all = FlatSnapshot::of(snapshot).0.into_iter();
        all.map(|(path, stamp)| (path, significant_parts(&stamp)))
    });
    paths::differing(old, new)
}

/// The stamp of `path`, which is listed in `snapshot` or lies below a directory that is.
pub fn stamp_of(snapshot: &Snapshot, path: &[u8]) -> Option<Stamp> {
    let listed = &snapshot.listed;
    let index = listed.paths.find(paths::covering(&listed.paths, path)?)?;
    if listed.paths.get(index) == path {
        return Some(listed.stamp(index));
    }
    let below = snapshot.below(index)?;
    let index = below.paths.find(path).or_else(|| below.paths.find(&[path, b"/."].concat()))?;
    Some(below.stamp(index))
}
