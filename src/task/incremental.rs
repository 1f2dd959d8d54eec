//! When an incremental task may carry on from its outputs and its private cache.
//!
//! It may only while both are exactly as one run left them. That one rule covers a restore, a kill,
//! an edit and a damaged cache alike, with nothing to write beforehand.

use super::fingerprint::{self, Hash};
use super::look::Look;
use super::{Job, Reason, tree};
use crate::platform;
use crate::stamp::Snapshot;
use crate::store::{CacheDir, disk};

/// What a run starts from.
pub(super) struct Start {
    /// The outputs that were not cleared.
    pub kept: Snapshot,
    pub cache_dir: CacheDir,
    /// Whether the next run may build on this one.
    pub is_resumable: bool,
}

impl Job<'_> {
    /// The start for a run that keeps `present`, if it may.
    pub(super) fn resume(&self, look: &Look, present: &Snapshot) -> Option<Start> {
        let last = look.last().filter(|_| look.reason != Reason::Forced)?;
        let may_resume = last.head.footing? == self.footing(look)?
            && tree::differences(&last.outputs, present).is_empty();
        may_resume.then(|| Start {
            kept: present.clone(),
            cache_dir: self.private_cache(look),
            is_resumable: true,
        })
    }

    /// The start for a run whose outputs were cleared.
    pub(super) fn start_afresh(&self, look: &Look) -> Start {
        let is_cleared = disk::remove_all(&look.home.private_dir()).is_ok();
        let mut cache_dir = self.private_cache(look);
        if !is_cleared {
            // As in a read-only cache. Under a version that no run had, every record is a miss.
            cache_dir = cache_dir.version(platform::unique_number());
        }
        Start { kept: tree::empty_snapshot(), cache_dir, is_resumable: is_cleared }
    }

    fn private_cache(&self, look: &Look) -> CacheDir {
        self.site.cache.dir().with_dir(&look.home.private_dir())
    }

    /// A digest of what, beside the outputs, must stay the same from one run to the next.
    pub(super) fn footing(&self, look: &Look) -> Option<Hash> {
        if !self.spec.task.is_incremental {
            return None;
        }
        let (dir, mut records) = (look.home.private_dir(), Vec::new());
        for (path, _) in disk::files_below(&dir).ok()? {
            let mut hasher = blake3::Hasher::new();
            hasher.update_reader(platform::open_to_read(&path).ok()?).ok()?;
            let name = platform::slash_bytes(path.strip_prefix(&dir).ok()?).into_owned();
            records.push((name, *hasher.finalize().as_bytes()));
        }
        records.sort_unstable();
        let parts = &look.fingerprint;
        // Trackers see files. What they cannot see must not leave them with a hit.
        let unseen = (!records.is_empty()).then(|| {
            let values = self.used().map(|used| (used.id(), &used.details.state.value[..]));
            let mut values: Vec<_> = values.collect();
            values.sort_unstable();
            (&parts.values, &parts.variables, values)
        });
        Some(fingerprint::digest(&(parts.version, parts.declaration, records, unseen)))
    }
}
