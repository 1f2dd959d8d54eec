//! A short cut for a watch, which knows the files that were saved: stamping those alone.
//!
//! A watch can miss an event, so a partial scan may lead to a run of the work but never to a hit.
//! All inputs are stamped after the work, and the result is not cached if the scan missed a change.

use super::task_run::TaskRun;
use crate::platform::{self, FileKind};
use crate::stamp::{Snapshot, Table};
use crate::task::storage::{Ending, Fingerprint, TaskState};
use crate::task::{define, paths};

/// The inputs and the fingerprint, if the saved files alone give a key that no store has.
pub fn if_miss(run: &TaskRun, last: &TaskState) -> Option<(Snapshot, Fingerprint)> {
    let cache = &run.project.cache;
    let inputs = restamp_saved_files(run, last)?;
    let files = define::digest_files(&inputs);
    let fingerprint = run.fingerprint(files);
    let is_miss = files != last.header.fingerprint.files
        && cache.remote_for(run.task.level).is_none()
        && !cache.store().has_entry(&define::task_key(run.task.id(), &fingerprint));
    is_miss.then_some((inputs, fingerprint))
}

/// The last run's inputs with new stamps for the saved files, unless an input was added or removed.
fn restamp_saved_files(run: &TaskRun, last: &TaskState) -> Option<Snapshot> {
    // If the last run was not cached, a partial scan may have missed a change, and would again.
    if run.saved_files.is_empty() || last.header.ending == Ending::NotCached {
        return None;
    }
    let old = &last.inputs;
    let tables = || old.below.iter().map(|(_, table)| table).chain([&old.listed]);
    let mut edited = Vec::new();
    for path in run.saved_files {
        let was_input = tables().any(|table| table.paths.find(path).is_some());
        let was_dir = tables().any(|table| paths::below(&table.paths, path).next().is_some());
        let stat = platform::stat(&run.project.absolute(path));
        match stat.map_or(FileKind::Missing, |stat| stat.kind) {
            FileKind::File if was_input && !was_dir => edited.push(path),
            FileKind::File if !was_dir && !run.task.inputs.includes(path) => {}
            FileKind::Missing if !was_input && !was_dir => {}
            _ => return None,
        }
    }
    if edited.is_empty() {
        return None;
    }
    let scan = run.project.input_scanner().scan(&paths::sorted(edited), None).ok()?;
    let fresh = scan.snapshot.listed;
    let patch = |table: &Table| {
        table.patched(
            fresh.iter().filter_map(|(path, stamp)| Some((table.paths.find(path)?, stamp))),
        )
    };
    let below = old.below.iter().map(|(index, table)| (*index, patch(table))).collect();
    Some(Snapshot { style: old.style, listed: patch(&old.listed), below })
}
