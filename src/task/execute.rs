//! Running a task's closure: clear, work, take stock, store.

use std::panic::{self, AssertUnwindSafe};
use std::time::Instant;

use bytes::Bytes;
use serde::Serialize;

use super::bounds::Bounds;
use super::disk_store::Existing;
use super::entry::{self, Label, Node};
use super::fingerprint::shared_key;
use super::incremental::Start;
use super::job::Done;
use super::look::Look;
use super::outputs::{self, Present};
use super::reason::FirstFew;
use super::state::{Ending, Head, State, lock_if_writable};
use super::trash::Trash;
use super::tree::{self, Flat};
use super::{CacheLevel, Context, Entry, Event, Job, Outcome, Reason, Status, parents};
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::threads;
use crate::platform::FileKind;
use crate::stamp::{ByteList, Scanner, Snapshot};
use crate::store::lock::{Lock, Sharing};
use crate::value::{self, Digest};

impl Job<'_> {
    pub(super) fn execute<T: Serialize, E: From<Error>>(
        &self,
        look: Look,
        lock: &Result<Lock>,
        work: impl FnOnce(&Context) -> Result<T, E>,
    ) -> Result<Done<T>, E> {
        let (id, start) = (self.spec.id(), self.prepare(&look)?);
        let context = Context::new(self, &look, &start)?;
        let key = Digest::blake3(look.key);
        self.site.cache.emit(&Event::Started { id, key, reason: &look.reason });
        let began = Instant::now();
        let returned = panic::catch_unwind(AssertUnwindSafe(|| work(&context)));
        let (cost, has_worked) = (began.elapsed(), matches!(returned, Ok(Ok(_))));
        // The trackers would vouch for a file that the next run takes for a user's.
        let is_resumable = start.is_resumable
            && self.spec.task.is_incremental
            && (has_worked || !context.has_unnamed_writes(&start.kept.listed.paths));
        let (messages, named) = context.finish();

        let roots = tree::outermost(self.spec.outputs.iter().chain(named.iter()));
        let footing = self.footing(&look).filter(|_| is_resumable);
        let head = Head { cost, messages, footing, ..look.head(id) };
        let mut state = State { head, inputs: look.inputs.clone(), ..State::blank(id) };
        let finished = returned.map(|returned| {
            let value = returned?;
            state.value = self.encode(&value)?;
            let nodes = self.take_stock(&mut state, &roots, &start.kept)?;
            self.cache_if_sound(&mut state, nodes, &look.reason);
            if state.head.ending != Ending::Cached {
                self.spare_last_copy(&state.inputs, &state.outputs);
            }
            Ok::<_, E>(value)
        });
        if !matches!(finished, Ok(Ok(_))) {
            // Work whose result was refused would find nothing to redo, and be refused for ever.
            state.head.footing.take_if(|_| has_worked);
            self.record_failure(state.clone(), &look, &roots, &start.kept, lock);
        }
        let value = finished.unwrap_or_else(|panic| panic::resume_unwind(panic))?;
        Ok(Done { value, state, status: Status::Ran, reason: look.reason })
    }

    /// Clears the outputs and the private cache, unless the task can carry on from them.
    fn prepare(&self, look: &Look) -> Result<Start> {
        let present =
            Present::scan(self, &look.earlier_places(), &look.outputs, &self.spec.outputs)?;
        let start = match self.resume(look, &present.snapshot) {
            Some(start) => start,
            None => {
                present.clear_for(self, &[], &look.recorded())?;
                self.start_afresh(look)
            }
        };
        parents::prepare(self)?;
        Ok(start)
    }

    fn encode(&self, value: &impl Serialize) -> Result<Bytes> {
        value::encode(value).map(Bytes::from).map_err(|cause| {
            Error::new(
                ErrorKind::Value,
                format_args!("cannot store the value of the task `{}`: {cause}", self.spec.id()),
            )
        })
    }

    /// Stamps and lists what a successful run left at `roots`.
    fn take_stock(
        &self,
        state: &mut State,
        roots: &ByteList,
        kept: &Snapshot,
    ) -> Result<Vec<Node>> {
        // The work may have put a link on the way to an output.
        let mut bounds = Bounds::new(self.site);
        for root in roots.iter() {
            if self.spec.outputs.find(root).is_none() {
                bounds.check_in_area(self.spec, root, &ByteList::default())?;
            } else if !bounds.allows(root) {
                let why = "a link on the way leads where no output may be";
                return Err(self.spec.bad_output(root, why));
            }
        }
        state.outputs = self.site.output_scanner().scan(roots, Some(kept))?.snapshot;
        let nodes = outputs::nodes_of(self, &state.outputs)?;
        // What an incremental task kept, and did not name again.
        if kept.listed.paths.iter().any(|key| tree::holder(roots, key).is_none()) {
            Present::scan(self, &kept.listed.paths, &state.outputs, roots)?
                .clear_for(self, &nodes, kept)?;
        }
        state.head.output_hash = entry::output_hash(&state.value, &nodes);
        Ok(nodes)
    }

    /// Lets the result stand for its key, unless the inputs moved under the run.
    fn cache_if_sound(&self, state: &mut State, nodes: Vec<Node>, reason: &Reason) {
        let is_off = self.spec.level == CacheLevel::Off;
        if is_off && self.spec.task.is_reproducible {
            return;
        }
        if let Some(moved) = self.moved_inputs(&state.inputs) {
            self.warn(format_args!("the result is not cached: {moved} changed while the task ran"));
            return;
        }
        if !self.spec.task.is_reproducible {
            state.head.output_hash = state.head.key;
        }
        if is_off {
            return;
        }
        state.head.ending = Ending::Cached;
        let existing = match reason {
            Reason::EntryDamaged | Reason::Forced | Reason::Cleaned => Existing::Replace,
            _ => Existing::Keep,
        };
        if let Err(error) = self.store(state, nodes, existing) {
            self.warn(format_args!("the result is not cached: {error}"));
        }
    }

    /// Work such as `gzip` uses its input up. Its outputs are then all that is left of a user's
    /// file, and the next run deletes them although no store has them.
    fn spare_last_copy(&self, inputs: &Snapshot, outputs: &Snapshot) {
        let made = files_of(outputs);
        if made.is_empty() {
            return;
        }
        let is_gone = |key: &&[u8]| !self.site.path_of(key).exists();
        let gone = Vec::from_iter(files_of(inputs).into_iter().filter(is_gone).map(tree::to_path));
        if gone.is_empty() {
            return;
        }
        let gone = FirstFew("input", &gone);
        match Trash::new(self.site, self.spec.id()).copy_in(&made) {
            Ok(folder) => self.warn(format_args!(
                "{gone} went away while the task ran, so a copy of its outputs is in {}",
                folder.display()
            )),
            Err(error) => self.warn(format_args!(
                "{gone} went away while the task ran, and its next run clears its outputs: {error}"
            )),
        }
    }

    /// What the work may have read in another state than the key says.
    fn moved_inputs(&self, inputs: &Snapshot) -> Option<String> {
        let old_keys = &inputs.listed.paths;
        let scan = (self.spec.inputs.find(self.site.base()))
            .and_then(|keys| self.site.input_scanner().scan(&keys, Some(inputs)));
        let Ok(scan) = scan else { return Some("its inputs".into()) };
        let moved = scan
            .touched
            .iter()
            .chain(&scan.added)
            .map(|&index| scan.snapshot.listed.paths.get(index));
        let moved: Vec<_> = moved
            .chain(scan.removed.iter().map(|&index| old_keys.get(index)))
            .map(tree::to_path)
            .collect();
        if !moved.is_empty() {
            return Some(FirstFew("input", &moved).to_string());
        }
        let used = self.used().find(|used| self.has_moved(used))?;
        Some(format!("the outputs of `{}`", used.id()))
    }

    fn has_moved(&self, used: &Outcome) -> bool {
        let mut rechecked = threads::lock(&used.details.rechecked);
        let last = rechecked.as_deref().unwrap_or(&used.details.state.outputs);
        let scanner = Scanner { base: &used.details.root, ..self.site.output_scanner() };
        match scanner.scan(&last.listed.paths, Some(last)) {
            // A move must show to every user, since each may have been reading meanwhile.
            Ok(scan) if scan.touched.is_empty() => *rechecked = Some(scan.snapshot.into()),
            _ => return true,
        }
        false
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
        roots: &ByteList,
        kept: &Snapshot,
        lock: &Result<Lock>,
    ) {
        let mut bounds = Bounds::new(self.site);
        let roots = tree::outermost(
            roots.iter().chain(kept.listed.paths.iter()).filter(|root| bounds.allows(root)),
        );
        let Ok(left) = self.site.output_scanner().scan(&roots, Some(kept)) else { return };
        self.spare_last_copy(&state.inputs, &left.snapshot);
        state.head.ending = Ending::Failed;
        state.head.is_cleaned = look.last().is_some_and(|last| last.head.is_cleaned);
        self.save(&State { outputs: left.snapshot, value: Bytes::new(), ..state }, lock);
    }
}

fn files_of(snapshot: &Snapshot) -> Vec<&[u8]> {
    let all = Flat::of(snapshot).0.into_iter();
    all.filter(|(_, stamp)| stamp.stat.kind == FileKind::File).map(|(key, _)| key).collect()
}
