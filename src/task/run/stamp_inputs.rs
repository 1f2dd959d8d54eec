//! Stamping a task's input files: before the work for its key, and after it to see whether the
//! key still describes what the work read.

use super::task_run::TaskRun;
use super::{discovery, partial_scan};
use crate::error::Result;
use crate::parallel::threads;
use crate::stamp::{Scanner, Snapshot};
use crate::task::define::{self, Project};
use crate::task::paths;
use crate::task::report::{FirstFew, Outcome};
use crate::task::storage::{Fingerprint, TaskState};

/// A task's input files as they are now, and the fingerprint that they give it.
pub struct StampedInputs {
    pub snapshot: Snapshot,
    pub fingerprint: Fingerprint,
    /// Whether any stamp differs from the last run's.
    pub has_new_stamps: bool,
    /// Whether only the files that a watch named were stamped.
    pub is_partial: bool,
}

/// Finds and stamps the input files. A file whose stat matches that in `last` is not hashed again.
pub fn stamp(run: &TaskRun, last: Option<&TaskState>) -> Result<StampedInputs> {
    if let Some((snapshot, fingerprint)) = last.and_then(|last| partial_scan::if_miss(run, last)) {
        return Ok(StampedInputs { snapshot, fingerprint, has_new_stamps: true, is_partial: true });
    }
    let opened_base = run.state_copies.map(|copies| &copies.root);
    let scanner = Scanner { opened_base, ..run.project.input_scanner() };
    let scan = run.task.inputs.scan(scanner, last.map(|last| &last.inputs))?;
    let is_unchanged = scan.added.is_empty() && scan.removed.is_empty() && scan.changes.is_empty();
    let digest = match last {
        // A cleaned state has a blank fingerprint, which is not the digest of its empty input list.
        Some(last) if is_unchanged && !last.header.is_cleaned => last.header.fingerprint.files,
        _ => define::digest_files(&scan.snapshot),
    };
    Ok(StampedInputs {
        snapshot: scan.snapshot,
        fingerprint: run.fingerprint(digest),
        has_new_stamps: scan.is_new,
        is_partial: false,
    })
}

/// Describes the inputs or dependencies' outputs that changed during the work that left `state`, if any.
///
/// A new stat counts even if the content is the same, since the work may have read an edit that
/// was undone afterwards.
pub fn changed_during_work(run: &TaskRun, state: &TaskState) -> Option<String> {
    let before = &state.inputs;
    let TaskRun { project, task, .. } = run;
    if project.is_root_switched() {
        return Some("a symlink on the way to the project's root".into());
    }
    let scan = task.inputs.scan(project.input_scanner(), Some(before));
    let Ok(scan) = scan else { return Some("its inputs".into()) };
    let present = scan.touched.iter().chain(&scan.added);
    let present = present.map(|&index| scan.snapshot.listed.paths.get(index));
    let removed = scan.removed.iter().map(|&index| before.listed.paths.get(index));
    let mut changed: Vec<_> = present.chain(removed).map(paths::to_path_buf).collect();
    changed.extend(discovery::without_one_answer(&state.discovered));
    if !changed.is_empty() {
        return Some(FirstFew("input", &changed).to_string());
    }
    let dependency = run.dependencies().find(|outcome| have_outputs_changed(project, outcome))?;
    Some(format!("the outputs of `{}`", dependency.id()))
}

fn have_outputs_changed(project: &Project, dependency: &Outcome) -> bool {
    let details = &dependency.details;
    let mut rechecked = threads::lock(&details.rechecked);
    let last = rechecked.as_deref().unwrap_or(&details.state.outputs);
    let scanner = Scanner { base: &details.root, ..project.output_scanner() };
    match scanner.scan(&last.listed.paths, Some(last)) {
        // The new stamps are kept only if no stat changed. Every dependent task must see a change
        // for itself, since each may have been reading the file at the time.
        Ok(scan) if scan.touched.is_empty() => *rechecked = Some(scan.snapshot.into()),
        _ => return true,
    }
    false
}
