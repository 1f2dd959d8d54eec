//! A short cut for a watch, which knows what was saved: stamping those files alone.
//!
//! Events can be wrong, so this may only ever lead to a run, never to a hit. The full look at the
//! inputs that follows every run then decides whether the result is kept.

use super::disk_store::ENTRIES;
use super::fingerprint::{self, Fingerprint};
use super::state::{Ending, State};
use super::{Job, tree};
use crate::platform::{self, FileKind};
use crate::stamp::{Snapshot, Table};
use crate::store::disk;

impl Job<'_> {
    /// The inputs and the fingerprint, if the saved files alone make a key that no store has.
    pub(super) fn sure_miss_after_edits(&self, last: &State) -> Option<(Snapshot, Fingerprint)> {
        let (cache, inputs) = (&self.site.cache, self.inputs_after_edits(last)?);
        let files = fingerprint::digest_files(&inputs);
        let fingerprint = Fingerprint::new(self.site, self.spec, self.dependencies, files);
        let is_miss = files != last.head.fingerprint.files
            && cache.remote_for(self.spec.level).is_none()
            && !disk::exists(&cache.store().path(ENTRIES, &fingerprint.key(self.spec.id())));
        is_miss.then_some((inputs, fingerprint))
    }

    /// The last run's inputs with the saved files stamped anew, unless a file came or went.
    fn inputs_after_edits(&self, last: &State) -> Option<Snapshot> {
        // A run that was not cached may be one that this short cut misled.
        if self.edited.is_empty() || last.head.ending == Ending::NotCached {
            return None;
        }
        let old = &last.inputs;
        let tables = || old.below.iter().map(|(_, table)| table).chain([&old.listed]);
        let mut keys = Vec::new();
        for key in self.edited {
            let is_known = tables().any(|table| table.paths.find(key).is_some());
            let was_dir = tables().any(|table| tree::below(&table.paths, key).next().is_some());
            match platform::stat(&self.site.path_of(key))
                .map_or(FileKind::Missing, |stat| stat.kind)
            {
                FileKind::File if is_known && !was_dir => keys.push(key),
                FileKind::File if !was_dir && !self.spec.inputs.takes(key) => {}
                FileKind::Missing if !is_known && !was_dir => {}
                _ => return None,
            }
        }
        if keys.is_empty() {
            return None;
        }
        let fresh = self.site.input_scanner().scan(&tree::sorted(keys), None).ok()?.snapshot.listed;
        let patch = |table: &Table| {
            table.patched(
                fresh.iter().filter_map(|(key, stamp)| Some((table.paths.find(key)?, stamp))),
            )
        };
        let below = old.below.iter().map(|(index, table)| (*index, patch(table))).collect();
        Some(Snapshot { style: old.style, listed: patch(&old.listed), below })
    }
}
