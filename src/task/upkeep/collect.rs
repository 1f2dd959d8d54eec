//! Collecting: evicting results until the store is within a size or an age, and forgetting the
//! tasks that exist no longer.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::{Duration, SystemTime};

use super::clean::remove_state;
use super::statistics::{self, Statistics};
use super::sweep::{self, Builds, ListedEntry};
use crate::error::{IoContext, Result};
use crate::platform::{self, Time, hooks};
use crate::store::disk;
use crate::store::lock::Sharing;
use crate::store::log::Compaction;
use crate::task::define::{self, Retention, TaskCache};
use crate::task::outputs;
use crate::task::storage::{
    self, Ending, Hash, LastRun, NOTE_USE_INTERVAL, ReadLists, StoredItem, Topic,
};

const AUTOMATIC_INTERVAL: Duration = Duration::from_secs(86_400);

impl TaskCache {
    /// Removes results, least recently used first, until the store is within `retention`. It also
    /// removes what is damaged or left over, and what has been in the trash for longer than the
    /// [trash's age](Retention::trash_age). It gives what it removed.
    ///
    /// It also forgets each task that seems to exist no longer, with its private cache. That is a
    /// task with no stored result left, whose outputs are all gone. One that has no outputs must
    /// also have gone unused for the retention's [age](Retention::max_age).
    ///
    /// It is safe beside running builds, which wait only while they store or restore. A task whose
    /// outputs are in place stays a hit. It reads every entry.
    ///
    /// # Errors
    /// If the store cannot be locked, or a file cannot be removed. The other files are removed all
    /// the same. Also if an entry cannot be read: it then stays, and so does every output's content.
    #[doc(alias = "gc", alias = "evict")]
    pub fn collect(&self, retention: Retention) -> Result<Statistics> {
        collect(self, retention, Builds::KeptOut)
    }
}

/// Is called at the end of a run. A failure is only a warning.
pub fn collect_if_due(cache: &TaskCache) {
    let Some(retention) = cache.0.retention else { return };
    if !cache.store().take_has_grown() {
        return;
    }
    let collected = claim_today(cache).and_then(|is_claimed| {
        is_claimed.then(|| collect(cache, retention, Builds::Running)).transpose()
    });
    if let Err(error) = collected {
        cache.warn(None, format_args!("the cache is not collected: {error}"));
    }
}

/// Notes that today's collection has begun, unless another run has noted that.
///
/// The note comes first, so that a collection which fails is not repeated by every run.
fn claim_today(cache: &TaskCache) -> Result<bool> {
    let note = cache.store().collected_path();
    let is_due = || {
        let last = platform::lstat(&note).ok().and_then(|stat| stat.mtime.to_system());
        // A note from the future means that a clock was wrong, and must not hold for ever.
        let distance = |last| hooks::now().duration_since(last).unwrap_or_else(|it| it.duration());
        last.is_none_or(|last| distance(last) >= AUTOMATIC_INTERVAL)
    };
    if !is_due() {
        return Ok(false);
    }
    let lock = cache.locker().acquire_if_free(&note.with_extension("lock"), Sharing::Exclusive)?;
    if lock.is_none() || !is_due() {
        return Ok(false);
    }
    disk::create(&note).cannot("create", &note)?;
    storage::set_time(&note, hooks::now());
    Ok(true)
}

fn collect(cache: &TaskCache, retention: Retention, builds: Builds) -> Result<Statistics> {
    let last_runs = LastRuns::read(cache)?;
    let mut kept = HashSet::new();
    let removed = sweep::remove_entries(cache, builds, |entries, blobs| {
        let is_evicted = choose_evicted(entries, blobs, retention, &last_runs);
        let keys = entries.iter().zip(&is_evicted).filter(|(_, is_evicted)| !**is_evicted);
        kept.extend(keys.map(|(entry, _)| entry.key));
        is_evicted
    });
    let trash_bytes = outputs::trash(cache).collect(retention.trash_age.max(builds.grace()))?;
    let removed = removed?;
    let (tasks, state_bytes) = last_runs.forget_unused(cache, retention, &kept)?;
    Ok(Statistics { trash_bytes, tasks, state_bytes, ..removed })
}

/// Says for each entry whether it is evicted. The last used are kept until the room runs out.
fn choose_evicted(
    entries: &[ListedEntry],
    blobs: &[StoredItem],
    retention: Retention,
    last_runs: &LastRuns,
) -> Vec<bool> {
    let oldest = retention.max_age.and_then(|age| hooks::now().checked_sub(age)).map(Time::from);
    let limit = retention.max_size.unwrap_or(u64::MAX);
    let mut spaces = HashMap::<_, u64>::new();
    blobs.iter().for_each(|blob| *spaces.entry(blob.hash).or_default() += blob.space());
    let mut order: Vec<_> = (0..entries.len()).collect();
    order.sort_by_key(|&index| last_runs.rank(&entries[index]));

    let mut is_evicted = vec![true; entries.len()];
    let mut kept_blobs = HashSet::<&Hash>::new();
    let mut room = limit;
    for index in order.into_iter().rev() {
        let entry = &entries[index];
        if entry.id.is_none() || oldest.is_some_and(|oldest| last_runs.last_use(entry) < oldest) {
            continue;
        }
        let new_blobs =
            BTreeSet::from_iter(entry.blobs.iter().filter(|it| !kept_blobs.contains(*it)));
        let sizes = new_blobs.iter().filter_map(|&&hash| spaces.get(&Some(hash)).copied());
        let size = sizes.fold(entry.item.space(), u64::saturating_add);
        // An entry that is larger than the whole limit is passed over, and older ones may stay.
        if size <= room {
            is_evicted[index] = false;
            room -= size;
            kept_blobs.extend(new_blobs);
        } else if size <= limit {
            break;
        }
    }
    is_evicted
}

/// What a collection learns from this checkout's states.
struct LastRuns {
    /// For the key of each entry that a state belongs to, the task's last use, and whether its
    /// outputs are still there.
    uses: HashMap<Hash, (Time, bool)>,
    /// The tasks that have no output on disk, so that their states prove nothing about any file.
    without_files: Vec<LastRun>,
    began: SystemTime,
}

impl LastRuns {
    fn read(cache: &TaskCache) -> Result<LastRuns> {
        let root = &cache.dir().root().given;
        let (mut uses, mut without_files, began) = (HashMap::new(), Vec::new(), hooks::now());
        // Without the log, the results that are in use would seem the oldest.
        cache.states().log.try_read()?;
        for last in cache.states().last_runs()? {
            let outputs = &last.state.outputs.listed.paths;
            let has_files = outputs.iter().any(|path| disk::exists(&platform::join(root, path)));
            let is_in_place = has_files || outputs.is_empty();
            let used = (last.last_used.map(Time::from).unwrap_or_default(), is_in_place);
            let lists_key = ReadLists::label_key(&define::declared_key(&last.state));
            uses.extend([(last.state.header.key, used), (lists_key, used)]);
            without_files.extend((!has_files).then_some(last));
        }
        Ok(LastRuns { uses, without_files, began })
    }

    fn last_use(&self, entry: &ListedEntry) -> Time {
        self.uses.get(&entry.key).map_or(entry.item.used, |(used, _)| entry.item.used.max(*used))
    }

    /// The entries with the highest ranks are kept. Uses are recorded at most once an hour. So a
    /// result whose outputs are on disk, and which was used within that hour, counts as in use.
    fn rank(&self, entry: &ListedEntry) -> (bool, Time) {
        let used = self.last_use(entry);
        let is_in_place = self.uses.get(&entry.key).is_some_and(|(_, is_in_place)| *is_in_place);
        let an_hour_ago = self.began.checked_sub(NOTE_USE_INTERVAL).map(Time::from);
        (is_in_place && Some(used) >= an_hour_ago, used)
    }

    /// Removes the states of the tasks that seem to exist no longer, and compacts the log. `kept`
    /// is the keys of the entries that stay. Gives how many tasks and bytes that removed.
    fn forget_unused(
        self,
        cache: &TaskCache,
        retention: Retention,
        kept: &HashSet<Hash>,
    ) -> Result<(usize, u64)> {
        let states = cache.states();
        let oldest = retention.max_age.and_then(|age| hooks::now().checked_sub(age));
        let is_unused = |last: &&LastRun| {
            let header = &last.state.header;
            let is_old = Some(last.last_used.unwrap_or(self.began)) <= oldest;
            // Keep the state of a cleaned or failed task, although it has no result. That state is
            // what tells the next run to do the work again.
            let has_lost_outputs =
                header.ending == Ending::Cached && !last.state.outputs.listed.paths.is_empty();
            !kept.contains(&header.key) && (is_old || has_lost_outputs)
        };
        let unused = Vec::from_iter(self.without_files.iter().filter(is_unused));
        // `clean` and a killed run leave a state with no use. It ages from now.
        let undated = Vec::from_iter(self.without_files.iter().filter(|it| it.last_used.is_none()));
        if unused.is_empty() && undated.is_empty() {
            return Ok((0, 0));
        }
        let before = statistics::bytes_below(cache.states_dir())?;
        let mut tasks = 0;
        for last in unused {
            let id = &last.state.header.id;
            let files = states.files(id);
            let path = files.lock_path();
            // A task that is running is in use.
            let Ok(Some(lock)) = cache.locker().acquire_if_free(&path, Sharing::Exclusive) else {
                continue;
            };
            let _lock = lock.transient();
            let has_begun = !states.workers_at(id).is_empty() || files.journal().may_exist();
            let now = states.last_run(id).ok().flatten();
            if now.is_some_and(|now| now.version == last.version) && !has_begun {
                remove_state(cache, id)?;
                tasks += 1;
            }
        }
        states.update(Compaction::Always, |_, changes| {
            let ids = undated.iter().map(|last| last.state.header.id.clone().into());
            changes[Topic::Uses].extend(ids.map(|id| (id, storage::encode_use(self.began))));
        })?;
        Ok((tasks, before.saturating_sub(statistics::bytes_below(cache.states_dir())?)))
    }
}
