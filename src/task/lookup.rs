//! Finding a stored result, on disk and then remotely, and putting it in place.

use serde::de::DeserializeOwned;

use super::entry;
use super::fingerprint::shared_key;
use super::job::{Done, Look};
use super::outputs::{self, Present};
use super::restore::{self, Failure};
use super::state::{Ending, Head, State, lock_if_writable};
use super::tree::Flat;
use super::{Entry, Job, Reason, Status};
use crate::error::{Error, ErrorKind, Result};
use crate::stamp::{Keys, Snapshot};
use crate::store::lock::Sharing;
use crate::value::{self, Digest};

pub enum Lookup<T> {
    Hit(Done<T>),
    /// `half_restored` are entries whose files may be among the outputs by now.
    Miss {
        half_restored: Vec<Entry>,
    },
}

impl Job<'_> {
    pub(super) fn look_up<T: DeserializeOwned>(
        &self,
        look: &mut Look,
        can_write: bool,
    ) -> Result<Lookup<T>> {
        let (cache, mut half_restored) = (&self.site.cache, Vec::new());
        if !look.may_use_store() {
            return Ok(Lookup::Miss { half_restored });
        }
        let _no_collection = lock_if_writable(cache, &cache.store().lock_path(), Sharing::Shared)?;
        for status in [Status::Restored, Status::Downloaded] {
            let found = match status {
                Status::Restored => cache.store().read_entry(&look.key),
                _ => Ok(self.fetch(look)),
            };
            let restored = found.map_err(Failure::Entry).and_then(|found| {
                let Some(entry) = found else { return Ok(None) };
                let roots = self.check(look, &entry).map_err(Failure::Entry)?;
                let value = value::decode(&entry.value).map_err(|cause| {
                    Failure::Entry(Error::new(ErrorKind::Value, format_args!("its value: {cause}")))
                })?;
                self.give_up_continuing(look, can_write);
                let present = Present::scan(self, &look.recorded(), &look.outputs, &roots)?;
                let outputs = restore::restore(self, &entry, &roots, &present, &look.recorded());
                let outputs = outputs.inspect_err(|_| half_restored.push(entry.clone()))?;
                Ok(Some((value, entry, outputs)))
            });
            match restored {
                Ok(None) => {}
                Ok(Some((value, entry, outputs))) => {
                    if status == Status::Restored {
                        cache.store().note_use(&look.key);
                    } else if let Err(error) = cache.store().write_entry(&look.key, &entry) {
                        self.warn(format_args!("the download is not cached: {error}"));
                    }
                    let state = self.state_after(look, entry, outputs);
                    return Ok(Lookup::Hit(Done {
                        value,
                        state,
                        status,
                        reason: look.reason.clone(),
                    }));
                }
                Err(Failure::Entry(error)) => {
                    self.warn(format_args!("a cached result cannot be used: {error}"));
                    look.reason = Reason::EntryDamaged;
                }
                Err(Failure::Outputs(error)) => return Err(error),
            }
        }
        Ok(Lookup::Miss { half_restored })
    }

    fn fetch(&self, look: &Look) -> Option<Entry> {
        let cache = &self.site.cache;
        let last = look.last().filter(|last| last.head.ending == Ending::Cached);
        let remote = cache.remote_for(self.spec.level)?;
        if self.kept_local(last.map(|last| last.head.cost)).is_some() {
            return None;
        }
        let key = Digest::blake3(shared_key(&look.key, self.spec.task.is_portable));
        remote.fetch(key, cache.store()).inspect_err(|error| cache.warn_of_remote(error)).ok()?
    }

    fn check(&self, look: &Look, entry: &Entry) -> Result<Keys> {
        if entry.label.key != look.key || entry.label.id != self.spec.id() {
            return Err(Error::new(ErrorKind::Value, "it is the result of another key"));
        }
        restore::check(self, entry, &look.recorded())
    }

    /// Before the outputs change behind the back of the task's own trackers.
    pub(super) fn give_up_continuing(&self, look: &mut Look, can_write: bool) {
        if let Some(last) = look.last.as_mut().filter(|last| last.state.head.can_continue) {
            last.state.head.can_continue = false;
            // Where this fails the outputs are about to stop matching, which has the same effect.
            if can_write && let Err(error) = look.home.write(&last.state) {
                tracing::debug!(%error, "the record is not refreshed");
            }
        }
    }

    fn state_after(&self, look: &Look, entry: Entry, outputs: Snapshot) -> State {
        let output_hash = match self.spec.task.is_reproducible {
            true => entry::output_hash(&entry.value, entry.nodes()),
            false => look.key,
        };
        let head = Head {
            ending: Ending::Cached,
            output_hash,
            cost: entry.label.cost,
            messages: entry.label.messages,
            ..look.head(self.spec.id())
        };
        State { head, value: entry.value, inputs: look.inputs.clone(), outputs }
    }

    /// The state that a restore from disk would leave, as far as can be told without reading blobs.
    pub(super) fn foresee_restore(&self, look: &mut Look) -> Result<Option<State>> {
        let store = self.site.cache.store();
        let found = if look.may_use_store() { store.read_entry(&look.key) } else { Ok(None) };
        let checked = found.and_then(|found| {
            found.map(|entry| Ok((self.check(look, &entry)?, entry))).transpose()
        });
        let roots = checked
            .as_ref()
            .ok()
            .and_then(Option::as_ref)
            .map_or(&self.spec.outputs, |(roots, _)| roots);
        let present = Present::scan(self, &look.recorded(), &look.outputs, roots)?.snapshot;
        let present = Flat::of(&present);
        let can_make = |node: &entry::Node| match node.content {
            entry::Content::File { blob, .. } => {
                store.has(blob)
                    || present
                        .get(&node.path)
                        .is_some_and(|stamp| outputs::is_same(&node.content, stamp))
            }
            _ => true,
        };
        match checked {
            Ok(None) => return Ok(None),
            Ok(Some((_, entry))) if entry.nodes().iter().all(can_make) => {
                return Ok(Some(self.state_after(look, entry, super::tree::empty_snapshot())));
            }
            _ => look.reason = Reason::EntryDamaged,
        }
        Ok(None)
    }
}
