//! Finding a stored result, on disk and then remotely, and putting it in place.

use serde::de::DeserializeOwned;

use super::entry;
use super::fingerprint::shared_key;
use super::job::Done;
use super::look::Look;
use super::outputs::{self, Present};
use super::restore::{self, Failure};
use super::state::{Ending, Head, State, lock_if_writable};
use super::tree::Flat;
use super::{Entry, Job, Reason, Status};
use crate::error::{Error, ErrorKind, Result};
use crate::stamp::{ByteList, Snapshot};
use crate::store::lock::Sharing;
use crate::value::{self, Digest};

impl Job<'_> {
    pub(super) fn look_up<T: DeserializeOwned>(&self, look: &mut Look) -> Result<Option<Done<T>>> {
        if !look.may_use_store() {
            return Ok(None);
        }
        let (cache, store) = (&self.site.cache, self.site.cache.store());
        let _no_collection = lock_if_writable(cache, &store.lock_path(), Sharing::Shared)?;
        let on_disk = store.read_entry(&look.key).map_err(Failure::Entry).transpose();
        if let Some(entry) = on_disk {
            let hit = entry.and_then(|entry| self.put_in_place(look, entry, Status::Restored));
            if let Some(done) = self.unless_damaged(look, hit)? {
                return Ok(Some(done));
            }
        }
        let Some(entry) = self.fetch(look) else { return Ok(None) };
        let hit = self.put_in_place(look, entry, Status::Downloaded);
        self.unless_damaged(look, hit)
    }

    fn put_in_place<T: DeserializeOwned>(
        &self,
        look: &Look,
        entry: Entry,
        status: Status,
    ) -> Result<Done<T>, Failure> {
        let roots = self.check(look, &entry).map_err(Failure::Entry)?;
        let value = value::decode(&entry.value).map_err(|cause| {
            Failure::Entry(Error::new(ErrorKind::Value, format_args!("its value: {cause}")))
        })?;
        let outputs = restore::restore(self, look, &entry, &roots)?;
        let store = self.site.cache.store();
        if status == Status::Restored {
            store.note_use(&look.key);
        } else if let Err(error) = store.write_entry(&look.key, &entry) {
            self.warn(format_args!("the download is not cached: {error}"));
        }
        let state = self.state_after(look, entry, outputs);
        Ok(Done { value, state, status, reason: look.reason.clone() })
    }

    fn unless_damaged<T>(&self, look: &mut Look, hit: Result<T, Failure>) -> Result<Option<T>> {
        match hit {
            Ok(hit) => Ok(Some(hit)),
            Err(Failure::Outputs(error)) => Err(error),
            Err(Failure::Entry(error)) => {
                self.warn(format_args!("a cached result cannot be used: {error}"));
                look.reason = Reason::EntryDamaged;
                Ok(None)
            }
        }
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

    fn check(&self, look: &Look, entry: &Entry) -> Result<ByteList> {
        if entry.label.key != look.key || entry.label.id != self.spec.id() {
            return Err(Error::new(ErrorKind::Value, "it is the result of another key"));
        }
        restore::check(self, entry, &look.recorded())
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
        let present = Present::scan(self, &look.earlier_places(), &look.outputs, roots)?.snapshot;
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
