//! Running a task's closure: clear, work, take stock, store.

use std::panic::{self, AssertUnwindSafe};
use std::time::Instant;

use bytes::Bytes;
use serde::Serialize;

use super::bounds::{self, Bounds};
use super::disk_store::Existing;
use super::entry::{self, Label, Node};
use super::fingerprint::{self, shared_key};
use super::job::{Done, Look};
use super::outputs::{self, Present};
use super::reason::FirstFew;
use super::state::{Ending, Head, State, lock_if_writable};
use super::tree::{self, Flat};
use super::{CacheLevel, Context, Entry, Event, Job, Outcome, Reason, Status};
use crate::error::{Error, ErrorKind, Result};
use crate::stamp::{Keys, Snapshot, Stamp};
use crate::store::lock::{Lock, Sharing};
use crate::store::{CacheDir, disk};
use crate::threads;
use crate::value::{self, Digest};

impl Job<'_> {
    pub(super) fn execute<T: Serialize, E: From<Error>>(
        &self,
        mut look: Look,
        half_restored: Vec<Entry>,
        lock: &Result<Lock>,
        work: impl FnOnce(&Context) -> Result<T, E>,
    ) -> Result<Done<T>, E> {
        let kept = self.prepare(&mut look, &half_restored, lock.is_ok())?;
        let (input_keys, kept_keys) = (&look.inputs.listed.keys, &kept.listed.keys);
        let context =
            Context::new(self, &look.reason, self.private_cache(&look), input_keys, kept_keys)?;
        let key = Digest::blake3(look.key);
        self.site.cache.emit(&Event::Started { id: self.spec.id(), key, reason: &look.reason });
        let start = Instant::now();
        let returned = panic::catch_unwind(AssertUnwindSafe(|| work(&context)));
        let (cost, (messages, named)) = (start.elapsed(), context.finish());

        let roots =
            tree::outermost(self.spec.outputs.iter().chain(named.iter().map(|key| &key[..])));
        let mut state = State {
            head: Head {
                cost,
                can_continue: self.spec.task.is_incremental,
                ..look.head(self.spec.id())
            },
            inputs: look.inputs.clone(),
            ..State::blank(self.spec.id())
        };
        let finished = returned.map(|returned| {
            let value = returned?;
            state.head.messages = messages;
            self.finish(&value, &mut state, &roots, &kept, &look.reason)?;
            Ok::<_, E>(value)
        });
        if !matches!(finished, Ok(Ok(_))) {
            self.record_failure(state.clone(), &look, &roots, &kept, lock);
        }
        let value = finished.unwrap_or_else(|panic| panic::resume_unwind(panic))?;
        Ok(Done { value, state, status: Status::Ran, reason: look.reason })
    }

    /// Clears the outputs and the private cache, unless the task can carry on from them. Gives the
    /// outputs that it kept.
    fn prepare(
        &self,
        look: &mut Look,
        half_restored: &[Entry],
        can_write: bool,
    ) -> Result<Snapshot> {
        let recorded = look.recorded();
        let restored_roots: Vec<_> = half_restored.iter().map(Entry::roots).collect();
        let wanted =
            tree::outermost(restored_roots.iter().chain([&self.spec.outputs]).flat_map(Keys::iter));
        let present = Present::scan(self, &recorded, &look.outputs, &wanted)?;
        let can_continue = look.last().is_some_and(|last| {
            let (then, now) = (&last.head.fingerprint, &look.fingerprint);
            last.head.can_continue
                && (then.version, then.declaration) == (now.version, now.declaration)
                && tree::differences(&recorded, &present.snapshot).is_empty()
        });
        let kept = if can_continue && self.spec.task.is_incremental && look.reason != Reason::Forced
        {
            present.snapshot
        } else {
            self.give_up_continuing(look, can_write);
            disk::remove_all(&look.home.private_dir())?;
            let recorded = Flat::of(&recorded);
            present.clear_for(self, &[], |key: &[u8], stamp: &Stamp| {
                let mut restored =
                    half_restored.iter().filter_map(|entry| entry::find(entry.nodes(), key));
                outputs::is_in(&recorded, key, stamp)
                    || restored.any(|content| outputs::has_bytes(content, stamp))
            })?;
            tree::empty_snapshot()
        };
        bounds::prepare(self.site, self.spec)?;
        Ok(kept)
    }

    fn private_cache(&self, look: &Look) -> CacheDir {
        // Trackers inside see files. What they cannot see must not leave them with a hit.
        let unseen = fingerprint::digest(&(&look.fingerprint.values, &look.fingerprint.variables));
        self.site.cache.dir().moved_to(&look.home.private_dir()).version(Digest::blake3(unseen))
    }

    /// Takes stock of a run that succeeded, and stores it if it may be.
    fn finish(
        &self,
        value: &impl Serialize,
        state: &mut State,
        roots: &Keys,
        kept: &Snapshot,
        reason: &Reason,
    ) -> Result<()> {
        let encoded = value::encode(value).map_err(|cause| {
            Error::new(
                ErrorKind::Value,
                format_args!("cannot store the value of the task `{}`: {cause}", self.spec.id()),
            )
        })?;
        state.value = Bytes::from(encoded);
        // The work may have put a link on the way to an output.
        let mut bounds = Bounds::new(self.site);
        if let Some(strayed) = roots.iter().find(|root| !bounds.allows(root)) {
            return Err(self
                .spec
                .bad_output(strayed, "a link on the way leads where no output may be"));
        }
        state.outputs = self.site.output_scanner().scan(roots, Some(kept))?.snapshot;
        let nodes = outputs::nodes_of(self, &state.outputs)?;
        self.remove_unnamed(roots, kept)?;

        state.head.output_hash = entry::output_hash(&state.value, &nodes);
        if self.spec.level == CacheLevel::Off && self.spec.task.is_reproducible {
            return Ok(());
        }
        if let Some(moved) = self.moved_inputs(&state.inputs) {
            self.warn(format_args!("the result is not cached: {moved} changed while the task ran"));
            return Ok(());
        }
        if !self.spec.task.is_reproducible {
            state.head.output_hash = state.head.key;
        }
        if self.spec.level != CacheLevel::Off {
            state.head.ending = Ending::Cached;
            let is_doubted =
                matches!(reason, Reason::EntryDamaged | Reason::Forced | Reason::Cleaned);
            if let Err(error) = self.store(
                state,
                nodes,
                if is_doubted { Existing::Replace } else { Existing::Keep },
            ) {
                self.warn(format_args!("the result is not cached: {error}"));
            }
        }
        Ok(())
    }

    /// Removes the outputs that an incremental task kept, and did not name again.
    fn remove_unnamed(&self, roots: &Keys, kept: &Snapshot) -> Result<()> {
        if kept.listed.keys.iter().all(|key| tree::holder(roots, key).is_some()) {
            return Ok(());
        }
        let present = Present::scan(self, kept, kept, roots)?;
        let wanted = outputs::nodes_of(
            self,
            &self.site.output_scanner().scan(roots, Some(&present.snapshot))?.snapshot,
        )?;
        let kept = Flat::of(kept);
        present.clear_for(self, &wanted, |key, stamp| outputs::is_in(&kept, key, stamp)).map(drop)
    }

    /// What the work may have read in another state than the key says.
    fn moved_inputs(&self, inputs: &Snapshot) -> Option<String> {
        let old_keys = &inputs.listed.keys;
        let scan = (self.spec.inputs.find(self.site.base()))
            .and_then(|keys| self.site.input_scanner().scan(&keys, Some(inputs)));
        let Ok(scan) = scan else { return Some("its inputs".into()) };
        let moved =
            scan.moved.iter().chain(&scan.added).map(|&index| scan.snapshot.listed.keys.get(index));
        let moved: Vec<_> = moved
            .chain(scan.removed.iter().map(|&index| old_keys.get(index)))
            .map(tree::to_path)
            .collect();
        if !moved.is_empty() {
            return Some(FirstFew("input", &moved).to_string());
        }
        let mut used = self.spec.task.used.iter().chain(self.dependencies.iter().copied());
        used.find(|used| self.has_moved(used)).map(|used| format!("the outputs of `{}`", used.id()))
    }

    fn has_moved(&self, used: &Outcome) -> bool {
        let mut rechecked = threads::lock(&used.details.rechecked);
        let last = rechecked.as_ref().unwrap_or(&used.details.state.outputs);
        let scanner =
            crate::stamp::Scanner { base: &used.details.root, ..self.site.output_scanner() };
        let Ok(scan) = scanner.scan(&last.listed.keys, Some(last)) else { return true };
        if scan.changes.is_empty() {
            *rechecked = Some(scan.snapshot);
        }
        !scan.moved.is_empty()
    }

    fn store(&self, state: &State, nodes: Vec<Node>, existing: Existing) -> Result<()> {
        let (cache, head) = (&self.site.cache, &state.head);
        let label = Label {
            id: head.id.clone(),
            key: head.key,
            cost: head.cost,
            messages: head.messages.clone(),
        };
        let entry = Entry::new(label, state.value.clone(), nodes)?;
        let _no_collection = lock_if_writable(cache, &cache.store().lock_path(), Sharing::Shared)??;
        cache.store().add_files(&entry, existing, |key, _| self.site.path_of(key))?;
        cache.store().write_entry(&head.key, &entry)?;

        if let Some(remote) = cache.remote_for(self.spec.level)
            && self.kept_local(Some(head.cost)).is_none()
        {
            let key = Digest::blake3(shared_key(&head.key, self.spec.task.is_portable));
            remote
                .publish(key, &entry, cache.store())
                .unwrap_or_else(|error| cache.warn_of_remote(&error));
        }
        Ok(())
    }

    /// Records what a failed run left, so that the next one need not take it for a user's.
    fn record_failure(
        &self,
        mut state: State,
        look: &Look,
        roots: &Keys,
        kept: &Snapshot,
        lock: &Result<Lock>,
    ) {
        let mut bounds = Bounds::new(self.site);
        let roots = tree::outermost(
            roots.iter().chain(kept.listed.keys.iter()).filter(|root| bounds.allows(root)),
        );
        let Ok(left) = self.site.output_scanner().scan(&roots, Some(kept)) else { return };
        state.head.ending = Ending::Failed;
        state.head.is_cleaned = look.last().is_some_and(|last| last.head.is_cleaned);
        self.save(&State { outputs: left.snapshot, value: Bytes::new(), ..state }, lock);
    }
}
