//! What a collection learns from this checkout's states, and the states that it removes.

use std::collections::{HashMap, HashSet};

use super::clean::remove_state;
use super::statistics;
use super::sweep::EntryFile;
use crate::error::Result;
use crate::platform::{self, Time, hooks};
use crate::store::disk;
use crate::store::lock::Sharing;
use crate::store::log::Compaction;
use crate::task::define::{self, Retention, TaskCache};
use crate::task::storage::{Ending, Hash, LastRun, NOTE_USE_INTERVAL, ReadLists};

pub struct LastRuns {
    /// For the key of each entry that a state belongs to, the task's last use, and whether its
    /// outputs are still there.
    uses: HashMap<Hash, (Time, bool)>,
    /// The tasks that have no output on disk, so that their states prove nothing about any file.
    without_files: Vec<LastRun>,
    /// A task that was last noted as used before this time has not been used since its interval
    /// ended.
    recently: Option<Time>,
}

impl LastRuns {
    pub fn read(cache: &TaskCache) -> Result<LastRuns> {
        let root = &cache.dir().root().given;
        let recently = hooks::now().checked_sub(NOTE_USE_INTERVAL).map(Time::from);
        let mut last_runs = LastRuns { uses: HashMap::new(), without_files: Vec::new(), recently };
        for last in cache.states().last_runs()? {
            let outputs = &last.state.outputs.listed.paths;
            let has_files = outputs.iter().any(|path| disk::exists(&platform::join(root, path)));
            let used = (
                last.last_used.map(Time::from).unwrap_or_default(),
                has_files || outputs.is_empty(),
            );
            let lists_key = ReadLists::label_key(&define::declared_key(&last.state));
            last_runs.uses.extend([(last.state.header.key, used), (lists_key, used)]);
            last_runs.without_files.extend((!has_files).then_some(last));
        }
        Ok(last_runs)
    }

    pub fn last_use(&self, entry: &EntryFile) -> Time {
        self.uses.get(&entry.key).map_or(entry.stat.mtime, |(used, _)| entry.stat.mtime.max(*used))
    }

    /// The entries with the highest ranks are kept. A result that is in place, and whose next note
    /// of use is not due yet, may be in use this very moment.
    pub fn rank(&self, entry: &EntryFile) -> (bool, Time) {
        let used = self.last_use(entry);
        let is_in_place = self.uses.get(&entry.key).is_some_and(|(_, is_in_place)| *is_in_place);
        (is_in_place && Some(used) >= self.recently, used)
    }

    /// Removes the states of the tasks that seem to exist no longer, and compacts the log. `kept`
    /// is the keys of the entries that stay. Gives how many tasks and bytes that removed.
    pub fn forget_unused(
        self,
        cache: &TaskCache,
        retention: Retention,
        kept: &HashSet<Hash>,
    ) -> Result<(usize, u64)> {
        let states = cache.states();
        let oldest = retention.max_age.and_then(|age| hooks::now().checked_sub(age));
        let is_unused = |last: &&LastRun| {
            let header = &last.state.header;
            let is_old = last.last_used.zip(oldest).is_some_and(|(used, oldest)| used < oldest);
            // A cleaned or failed task has no result, and its state still says how it must run
            // next.
            let has_lost_outputs =
                header.ending == Ending::Cached && !last.state.outputs.listed.paths.is_empty();
            !kept.contains(&header.key) && (is_old || has_lost_outputs)
        };
        let unused = Vec::from_iter(self.without_files.iter().filter(is_unused));
        if unused.is_empty() {
            return Ok((0, 0));
        }
        let before = statistics::state_bytes(cache)?;
        let mut tasks = 0;
        for last in unused {
            let id = &last.state.header.id;
            let files = states.files(id);
            let path = files.lock_path();
            // A task that is running is in use.
            let Ok(Some(lock)) = cache.locker().acquire_if_free(&path, Sharing::Exclusive) else {
                continue;
            };
            let _lock = lock.transient(&path);
            let now = states.last_run(id).ok().flatten();
            if now.is_some_and(|now| now.version == last.version)
                && files.journal().read().is_empty()
            {
                remove_state(cache, id)?;
                tasks += 1;
            }
        }
        states.compact(Compaction::Always)?;
        Ok((tasks, before.saturating_sub(statistics::state_bytes(cache)?)))
    }
}
