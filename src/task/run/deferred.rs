//! Storing together the results of many quick tasks that depend on one large output.
//!
//! Say a generator writes 2,000 files, and each has a task that compiles it. A result is sound only
//! if the generator's outputs did not change during its work, and 2,000 checks would be 4,000,000
//! stats. But one later check covers all the work before it. So such a task is first saved as not
//! cached, and is stored after a check that it shares. A kill in between costs it another run.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::stores::NewResult;
use crate::error::Error;
use crate::parallel::threads::{self, lock};
use crate::stamp::{Scanner, Table};
use crate::task::define::Project;
use crate::task::report::Outcome;
use crate::task::storage::{Ending, TaskState};

/// Fewer outputs than this are checked after each dependent's work.
const MIN_FILES: usize = 256;
/// Work that takes this long for each of those outputs hardly notices their check.
const WORK_PER_FILE: Duration = Duration::from_micros(50);
/// At most one in this many of the outputs has a result waiting, which bounds what a kill loses.
const FILES_PER_WAITING: usize = 8;

/// A result whose own inputs were unchanged after its work.
pub struct Unchecked {
    pub state: TaskState,
    pub dependencies: Vec<Outcome>,
    pub result: NewResult,
}

#[derive(Default)]
pub struct Deferred {
    /// It stays locked while its results are stored.
    waiting: Mutex<(Vec<Unchecked>, HashSet<String>)>,
    was_used: AtomicBool,
}

fn count_files<'a>(dependencies: impl Iterator<Item = &'a Outcome>) -> usize {
    let files = |outcome: &Outcome| outcome.details.state.outputs.tables().map(Table::len).sum();
    dependencies.map(files).max().unwrap_or(0)
}

/// Whether checking the outputs of `dependencies` would be a large part of work of this `cost`.
pub fn is_worth_deferring<'a>(
    dependencies: impl Iterator<Item = &'a Outcome>,
    cost: Duration,
) -> bool {
    let files = count_files(dependencies);
    files >= MIN_FILES && cost < WORK_PER_FILE.saturating_mul(files.try_into().unwrap_or(u32::MAX))
}

impl Deferred {
    /// The task must have saved `unchecked.state`. Tells whether enough results wait to store them.
    pub fn add(&self, unchecked: Unchecked) -> bool {
        self.was_used.store(true, SeqCst);
        let limit = count_files(unchecked.dependencies.iter()) / FILES_PER_WAITING;
        let (results, ids) = &mut *lock(&self.waiting);
        ids.insert(unchecked.state.header.id.clone());
        results.push(unchecked);
        results.len() >= limit
    }

    /// Whether one of `dependencies` is waiting. A task's work may start a child process that
    /// builds its dependencies, and that must find them up to date.
    pub fn has_any<'a>(&self, mut dependencies: impl Iterator<Item = &'a Outcome>) -> bool {
        self.was_used.load(SeqCst) && {
            let (_, ids) = &*lock(&self.waiting);
            dependencies.any(|outcome| ids.contains(outcome.id()))
        }
    }

    /// Checks each dependency once, and stores the sound results. `save` is given the state that
    /// each of those had, and the one that it has now.
    pub fn store_all(&self, project: &Project, save: impl Fn(&TaskState, &TaskState) + Sync) {
        let mut waiting = lock(&self.waiting);
        let (results, _) = std::mem::take(&mut *waiting);
        let address = |outcome: &Outcome| Arc::as_ptr(&outcome.details).addr();
        let mut has_changed = HashMap::new();
        for outcome in results.iter().flat_map(|result| &result.dependencies) {
            has_changed
                .entry(address(outcome))
                .or_insert_with(|| have_outputs_changed(project, outcome));
        }
        let store = |(): &mut (), index: usize| {
            let Unchecked { state, dependencies, result } = &results[index];
            let not_cached = |why: std::fmt::Arguments| {
                let id = Some(&state.header.id[..]);
                project.cache.warn(id, format_args!("the result is not cached: {why}"));
            };
            if let Some(changed) = dependencies.iter().find(|it| has_changed[&address(it)]) {
                not_cached(format_args!("the outputs of `{}` changed", changed.id()));
                return Ok::<_, Error>(());
            }
            let mut cached = state.clone();
            cached.header.ending = Ending::Cached;
            let stored = result.store(project, &cached, None);
            stored.unwrap_or_else(|error| not_cached(format_args!("{error}")));
            save(state, &cached);
            Ok(())
        };
        let _ = threads::map(results.len(), threads::workers_for(results.len(), 8), || (), store);
    }
}

/// Whether the outputs of `dependency` may have been written since it finished.
pub fn have_outputs_changed(project: &Project, dependency: &Outcome) -> bool {
    let details = &dependency.details;
    let mut rechecked = lock(&details.rechecked);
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
