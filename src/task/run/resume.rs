//! Deciding whether an incremental task may resume from its outputs and its private cache.
//!
//! It may resume only while both are exactly as one run left them. Otherwise the trackers in the
//! private cache could report a file as up to date that is not. This one rule covers a restore, a
//! kill, an edit and a damaged cache, and nothing has to be written before the work.
//!
//! Work that resumes may skip reads that its outputs still depend on, so it carries the reads of
//! earlier runs along. Only a run from scratch sheds those that no longer matter. One is due when
//! the reads have doubled, or when the graph no longer allows one of them.

use std::sync::OnceLock;

use super::task_run::TaskRun;
use super::up_to_date::Check;
use crate::platform;
use crate::stamp::Snapshot;
use crate::store::{CacheDir, disk};
use crate::task::define::TaskCache;
use crate::task::report::Reason;
use crate::task::snapshots;
use crate::task::storage::{self, Hash, TaskFiles};
use crate::tracked_fs::reads::Trace;

/// A trace this short is not worth a run from scratch, even if it has doubled.
const MIN_READS_TO_SHED: usize = 32;
/// A resume hash ends with the number of reads in the last run from scratch.
const DIGEST_BYTES: usize = size_of::<Hash>() - size_of::<u32>();

/// What the work starts from. The default is a start from scratch.
#[derive(Default)]
pub struct Start {
    /// The outputs that were not cleared.
    pub kept: Snapshot,
    /// The private cache, and whether it holds only what this run may use. Most work never asks for
    /// it, so a start from scratch empties it only then.
    private_cache: OnceLock<(CacheDir, bool)>,
    /// How many reads the last run from scratch made, if this run resumes from the last one.
    reads_from_scratch: Option<usize>,
}

impl Start {
    /// The start that keeps the outputs `on_disk`, if the task may resume from them.
    pub fn resumed(run: &TaskRun, check: &Check, on_disk: &Snapshot) -> Option<Start> {
        let last = check
            .last
            .state
            .as_ref()
            .filter(|_| !matches!(check.reason, Reason::Forced | Reason::Verifying))?;
        let stored = last.header.resume_hash?;
        let reads = last.discovered.len();
        let reads_from_scratch = reads.min(u32::from_le_bytes(*stored.last_chunk()?) as usize);
        let may_resume = reads < MIN_READS_TO_SHED.max(2 * reads_from_scratch)
            && stored[..DIGEST_BYTES]
                == digest(run, check, &check.last.discovered)?[..DIGEST_BYTES]
            && may_carry(run, check)
            && snapshots::differences(&last.outputs, on_disk).is_empty();
        let private_cache = || run.project.cache.dir().with_dir(&check.files.private_dir());
        may_resume.then(|| Start {
            kept: on_disk.clone(),
            private_cache: (private_cache(), true).into(),
            reads_from_scratch: Some(reads_from_scratch),
        })
    }

    /// The private cache, and whether the next run may resume from it.
    pub fn private_cache(&self, cache: &TaskCache, files: &TaskFiles) -> &(CacheDir, bool) {
        self.private_cache.get_or_init(|| {
            let dir = files.private_dir();
            match disk::remove_all(&dir) {
                Ok(()) => (cache.dir().with_dir(&dir), true),
                // Old records remain, as in a read-only cache. A new version makes each a miss.
                Err(_) => (cache.dir().with_dir(&dir).version(platform::unique_number()), false),
            }
        })
    }

    pub fn is_resumed(&self) -> bool {
        self.reads_from_scratch.is_some()
    }

    /// What the next run needs in order to resume from this one, which has `discovered` that trace.
    pub fn resume_hash(&self, run: &TaskRun, check: &Check, discovered: &Trace) -> Option<Hash> {
        let mut hash = digest(run, check, discovered)?;
        let reads = self.reads_from_scratch.unwrap_or(discovered.len());
        hash[DIGEST_BYTES..].copy_from_slice(&u32::try_from(reads).ok()?.to_le_bytes());
        Some(hash)
    }
}

/// Whether the graph still allows the last run's reads. It does not if the task read the output of
/// a dependency that it has since dropped.
pub fn may_carry(run: &TaskRun, check: &Check) -> bool {
    run.graph.check_reads(&[], &check.last.discovered).is_ok()
}

/// A digest of all that must stay the same, beside the outputs, for the task to resume. It is
/// `None` if the task is not incremental, or its private cache cannot be read.
fn digest(run: &TaskRun, check: &Check, discovered: &Trace) -> Option<Hash> {
    if !run.task.declared.is_incremental {
        return None;
    }
    let dir = check.files.private_dir();
    let mut records = Vec::new();
    for (path, _) in disk::files_below(&dir).ok()? {
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(platform::open_to_read(&path).ok()?).ok()?;
        let name = platform::slash_bytes(path.strip_prefix(&dir).ok()?).into_owned();
        records.push((name, *hasher.finalize().as_bytes()));
    }
    records.sort_unstable();
    let fingerprint = &check.inputs.fingerprint;
    // A file tracker does not notice a change to a named input, a variable or a dependency's value.
    // So if the task keeps trackers, such a change must restart it from scratch.
    let untracked = (!records.is_empty()).then(|| {
        let values = run.dependencies().map(|it| (it.id(), &it.details.state.value[..]));
        let mut values: Vec<_> = values.collect();
        values.sort_unstable();
        (&fingerprint.values, &fingerprint.variables, values)
    });
    let has_trackers = untracked.is_some();
    let hash = storage::digest(&(fingerprint.version, fingerprint.declaration, records, untracked));
    // The same goes for a discovered input.
    Some(if has_trackers { discovered.full_key(&hash) } else { hash })
}
