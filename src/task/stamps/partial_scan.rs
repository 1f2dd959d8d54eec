//! A short cut for a watch, which knows the files that were saved: stamping those alone.
//!
//! A watch can miss an event, so a partial scan may lead to a run of the work but never to a hit.
//! All inputs are stamped after the work, and the result is not cached if the scan missed a change.

use std::sync::Arc;

use super::input_set::InputSet;
use super::inputs::StampedInputs;
use super::table::{InputSets, StampTable};
use crate::platform::{self, FileKind};
use crate::stamp::{OnUnreadable, Snapshot, Table};
use crate::task::define::FileInputs;
use crate::task::paths;

/// Scanning fewer files takes a millisecond or two.
const MIN_FILES: usize = 1000;
/// Each task that they affect stats every saved file, so many are better left to the shared scan.
const MAX_SAVED: usize = 16;

/// What a watch believes to be the only changes since its last run.
#[derive(Clone, Copy)]
pub struct Saves<'a> {
    pub files: &'a [Vec<u8>],
    /// What that run scanned.
    pub sets: &'a InputSets,
}

/// The task's inputs, unless they are too few for a partial scan to spare anything.
pub fn stamp(table: &StampTable, inputs: &FileInputs, saves: Saves) -> Option<StampedInputs> {
    let is_large =
        |set: &&Arc<InputSet>| set.snapshot.tables().map(Table::len).sum::<usize>() >= MIN_FILES;
    if saves.files.len() > MAX_SAVED {
        return None;
    }
    let mut is_partial = false;
    let stamped = StampedInputs::with(table, inputs, &mut |name, may_hold| {
        let last = saves.sets.0.get(name).filter(is_large)?;
        restamp_saved_files(table, last, saves.files, may_hold).inspect(|_| is_partial = true)
    });
    stamped.ok().filter(|_| is_partial)
}

/// `last` with new stamps for the saved files, unless a file was added to it or removed.
fn restamp_saved_files(
    table: &StampTable,
    last: &Arc<InputSet>,
    saved: &[Vec<u8>],
    may_hold: &dyn Fn(&[u8]) -> bool,
) -> Option<Arc<InputSet>> {
    let old = &last.snapshot;
    let mut edited = Vec::new();
    for path in saved {
        let was_input = old.tables().any(|table| table.paths.find(path).is_some());
        let was_dir = old.tables().any(|table| paths::below(&table.paths, path).next().is_some());
        let stat = platform::stat(&table.project.absolute(path));
        match stat.map_or(FileKind::Missing, |stat| stat.kind) {
            FileKind::File if was_input && !was_dir => edited.push(path),
            FileKind::File if !was_dir && !may_hold(path) => {}
            FileKind::Missing if !was_input && !was_dir => {}
            _ => return None,
        }
    }
    if edited.is_empty() {
        return Some(last.clone());
    }
    let fresh = table.files(&paths::sorted(edited), OnUnreadable::Fail).ok()?;
    let patch = |table: &Table| {
        table.patched(
            fresh.iter().filter_map(|(path, stamp)| Some((table.paths.find(path)?, stamp))),
        )
    };
    let below = old.below.iter().map(|(index, table)| (*index, patch(table))).collect();
    let snapshot = Snapshot { style: old.style, listed: patch(&old.listed), below };
    Some(Arc::new(InputSet::new(snapshot, None)))
}
