//! Finding the few files that a `Remover` must spare, among all the inputs and all other outputs.
//!
//! The remover compares by identity, which costs a stat for each file that it spares. Most files
//! can be ruled out by the stamps that are at hand, so only the rest are given to it.

use std::collections::{HashMap, HashSet};

use crate::error::Result;
use crate::outputs::shared::folded_name;
use crate::platform::{FileKind, Identity, Stat};
use crate::stamp::{ByteList, Snapshot, Stamp};
use crate::task::define::Project;
use crate::task::paths;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::Hash;

/// The `inputs` that may be one of `files` under another name, and the directories on their way.
pub fn inputs_that_may_be(
    project: &Project,
    files: &[(&[u8], Stamp)],
    inputs: &Snapshot,
) -> ByteList {
    let mut by_inode = HashMap::<_, Vec<_>>::new();
    files
        .iter()
        .for_each(|(path, stamp)| by_inode.entry(stamp.stat.inode).or_default().push(*path));
    let inputs = FlatSnapshot::of(inputs).0;
    let mut suspects = Vec::new();
    let mut entries = HashSet::new();
    for (path, stamp) in &inputs {
        let is_suspect = match stamp.stat.kind {
            FileKind::Symlink => false,
            FileKind::Dir => true,
            _ if stamp.symlink_digest != 0 => true,
            FileKind::Missing => false,
            _ => by_inode.get_mut(&stamp.stat.inode).is_some_and(|twins| {
                entries.extend(twins.drain(..).filter_map(|twin| entry_of(project, twin)));
                entry_of(project, path).is_some_and(|entry| entries.contains(&entry))
            }),
        };
        let suspect = if is_suspect { Some(*path) } else { paths::parent(path) };
        suspects.extend(suspect.filter(|suspect| suspects.last() != Some(suspect)));
    }
    paths::sorted(suspects)
}

/// Those of `wanted` that differ only in case from one of `earlier`.
pub fn respelled(wanted: &ByteList, earlier: &ByteList) -> ByteList {
    let dropped = earlier.iter().filter(|path| wanted.find(path).is_none());
    let dropped: HashSet<_> = dropped.map(paths::folded).collect();
    wanted.iter().filter(|path| dropped.contains(&paths::folded(path))).collect()
}

/// The outputs that other tasks recorded in their last runs, by file name and content.
pub struct OthersOutputs(HashMap<NameAndHash, Vec<(Vec<u8>, Stat)>>);

type NameAndHash = (String, Option<Hash>);

impl OthersOutputs {
    /// If it is to be asked only about some `files`, the tasks that have none like them are
    /// skipped.
    pub fn read(
        project: &Project,
        files: Option<&[(&[u8], Stamp)]>,
        is_other: impl Fn(&str) -> bool,
    ) -> Result<OthersOutputs> {
        let hashes = files.map(|files| files.iter().map(|(_, stamp)| stamp.hash).collect());
        let mut all = HashMap::<_, Vec<_>>::new();
        for last in project
            .cache
            .states()
            .last_runs_with_output(hashes.as_ref())?
            .filter(|last| is_other(&last.state.header.id))
        {
            for (path, stamp) in FlatSnapshot::of(&last.state.outputs).existing() {
                let alike = all.entry((folded_name(path), stamp.hash)).or_default();
                alike.push((path.to_vec(), stamp.stat));
            }
        }
        Ok(OthersOutputs(all))
    }

    /// The outputs that may be one of `files`, which a task once `recorded` as its own.
    ///
    /// If a file still has the stat that this task recorded and not the other's, then this task
    /// wrote it last. The other's record is out of date, as that of a task that was renamed is.
    pub fn that_may_be(
        &self,
        project: &Project,
        files: &[(&[u8], Stamp)],
        recorded: &FlatSnapshot,
    ) -> ByteList {
        let mut alike = HashMap::new();
        let mut ours = HashMap::new();
        for (path, stamp) in files {
            let key = (folded_name(path), stamp.hash);
            let Some(theirs) = self.0.get(&key) else { continue };
            let is_as_written = stamp.stat.kind == FileKind::File
                && recorded.get(path).is_some_and(|own| own.stat == stamp.stat);
            ours.extend(entry_of(project, path).zip(Some(is_as_written.then_some(stamp.stat))));
            alike.insert(key, theirs);
        }
        let is_current = |(path, stat): &&(Vec<u8>, Stat)| {
            let written = entry_of(project, path).and_then(|entry| ours.get(&entry));
            written.is_some_and(|written| written.is_none_or(|written| written == *stat))
        };
        paths::sorted(alike.into_values().flatten().filter(is_current).map(|(path, _)| path))
    }
}

/// What all spellings of one directory entry have in common. A hard link is another entry, and
/// deleting it takes nothing from the first.
fn entry_of(project: &Project, path: &[u8]) -> Option<(Identity, String)> {
    let dir = Identity::of_target(project.absolute(path).parent()?).ok()?;
    Some((dir, folded_name(path)))
}
