//! Forgetting tasks with their outputs: those that match a pattern, and those that a graph lacks.

use std::collections::BTreeSet;

use super::sweep::{self, Builds};
use crate::error::Result;
use crate::outputs::{Fate, Remover, Verdict};
use crate::platform;
use crate::stamp::Snapshot;
use crate::store::disk;
use crate::store::lock::Lock;
use crate::task::define::{Project, TaskCache, split_id};
use crate::task::outputs::{self, OutputRules};
use crate::task::paths;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::{TaskState, UnsavedRun};

impl TaskCache {
    /// Forgets the tasks whose module and name match these patterns, and gives their ids. In a
    /// pattern, `%` and `*` stand for any run of characters.
    ///
    /// It removes their results from the store on disk, and the output files that they recorded and
    /// nobody has changed or taken over. Each task's work then runs again, even if a remote store
    /// has its result. It reads every entry, and waits for a chosen task that is running.
    ///
    /// # Errors
    /// If the cache cannot be locked, or a file cannot be removed. The rest is cleaned all the
    /// same.
    pub fn clean(&self, module: &str, task: &str) -> Result<Vec<String>> {
        let project = Project::new(self)?;
        let is_chosen = |id: &str| {
            let (its_module, its_name) = split_id(id);
            matches(module, its_module) && matches(task, its_name)
        };
        let mut ids = BTreeSet::from_iter(known_ids(self, is_chosen)?);
        let entries = sweep::list_entries(self.store())?;
        ids.extend(entries.into_iter().filter_map(|entry| entry.id).filter(|id| is_chosen(id)));
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let last_runs =
            Vec::from_iter(ids.iter().filter_map(|id| self.states().last_run(id).ok()?));
        let recorded =
            Vec::from_iter(last_runs.iter().flat_map(|it| FlatSnapshot::of(&it.state.outputs).0));
        let mut remover = outputs::remover(&project, None);
        outputs::spare_others_outputs(&project, &mut remover, &recorded, |id| !ids.contains(id))?;
        // Nothing stops at a failure, or the results that remained would be hits again later.
        let cleaned = Vec::from_iter(ids.iter().map(|id| clean_task(&project, id, &mut remover)));
        let swept = sweep::remove_entries(self, Builds::KeptOut, |entries, _| {
            entries.iter().map(|entry| entry.id.as_deref().is_some_and(is_chosen)).collect()
        });
        cleaned.into_iter().collect::<Result<()>>().and(swept)?;
        Ok(ids.into_iter().collect())
    }
}

/// The sorted ids of the `wanted` tasks that have run in this checkout, or have begun to.
pub fn known_ids(cache: &TaskCache, wanted: impl Fn(&str) -> bool) -> Result<Vec<String>> {
    let mut ids = BTreeSet::from_iter(cache.states().ids(&wanted)?);
    let unsaved = UnsavedRun::all(cache.states_dir()).into_iter();
    ids.extend(unsaved.map(|run| run.id).filter(|id| wanted(id)));
    Ok(ids.into_iter().collect())
}

/// Marks one task's state as cleaned, and deletes its private cache and its unchanged outputs.
fn clean_task(project: &Project, id: &str, remover: &mut Remover) -> Result<()> {
    let states = project.cache.states();
    let lock = project.cache.lock_task(id)??;
    let mut cleaned = TaskState::blank(id);
    cleaned.header.is_cleaned = true;
    // The outputs stay recorded while they are deleted. If that fails halfway, the next run can
    // still tell that the rest are the task's own.
    if let Ok(Some(last)) = states.last_run(id) {
        cleaned.outputs = last.state.outputs;
    }
    // Cleaning is what a user does about a full disk, so the outputs go even if this fails.
    let saved = states.save(&cleaned);
    disk::remove_all(&states.files(id).private_dir())?;
    remove_outputs(project, id, &lock, &cleaned.outputs, remover)?;
    // The deleted outputs are then forgotten, since a file that appears there later is the user's.
    let paths = &cleaned.outputs.listed.paths;
    if paths.is_empty() {
        return saved.map(drop);
    }
    let is_there = |index: &usize| disk::exists(&project.absolute(paths.get(*index)));
    let outputs = cleaned.outputs.select(&Vec::from_iter((0..paths.len()).filter(is_there)));
    states.save(&TaskState { outputs, ..cleaned }).map(drop)
}

/// Removes a task's outputs, and then all that this checkout knows of it. The state goes last, so
/// that after a failure or a kill it still proves the remaining outputs to be the task's.
pub fn forget(project: &Project, id: &str, remover: &mut Remover) -> Result<()> {
    let cache = &project.cache;
    let lock = cache.lock_task(id)??;
    let last = cache.states().last_run(id).ok().flatten();
    let state = last.map_or_else(|| TaskState::blank(id), |last| last.state);
    remove_outputs(project, id, &lock, &state.outputs, remover)?;
    remove_state(cache, id)
}

/// Removes the `recorded` outputs, and those that an unfinished run named.
fn remove_outputs(
    project: &Project,
    id: &str,
    lock: &Lock,
    recorded: &Snapshot,
    remover: &mut Remover,
) -> Result<()> {
    let declared = UnsavedRun::in_note(&lock.note()).map(|run| run.outputs).unwrap_or_default();
    let named = project.cache.task_files(id).journal().read();
    let unfinished = paths::sorted(named.iter().chain(declared.iter().map(Vec::as_slice)));
    let proofs = FlatSnapshot::of(recorded);
    let mut rules = OutputRules::new(project);
    for path in paths::sorted(recorded.listed.paths.iter().chain(unfinished.iter())).iter().rev() {
        let fate = if paths::covers(&unfinished, path) { Fate::Unproven } else { Fate::Former };
        let verdict = match rules.allows(path) {
            true => remover.remove(path, &|entry| fate.with(proofs.get(entry).copied()))?,
            false if disk::exists(&project.absolute(path)) => Verdict::Foreign,
            false => Verdict::Absent,
        };
        if let Some(why) = verdict.why_it_stays().filter(|_| verdict != Verdict::Spared) {
            let path = platform::as_path(path).display();
            project.cache.warn(Some(id), format_args!("{path} stays, since {why}"));
        }
    }
    // A file that appears at these paths later is the user's.
    project.cache.task_files(id).journal().discard(&project.root);
    Ok(lock.set_note(&[])?)
}

/// Removes all that this checkout knows of a task. The caller holds the task's lock.
pub(super) fn remove_state(cache: &TaskCache, id: &str) -> Result<()> {
    let files = cache.task_files(id);
    disk::remove_all(&files.private_dir())?;
    files.journal().discard(&cache.dir().root().resolved);
    cache.states().remove(id)
}

/// Whether `pattern` matches the whole of `text`.
fn matches(pattern: &str, text: &str) -> bool {
    let mut pieces = pattern.split(['%', '*']);
    let Some(rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    let rest = pieces.try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1));
    rest.is_some_and(|rest| rest.ends_with(last))
}
