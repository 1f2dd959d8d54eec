//! One call of one task: look, then restore or run.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde::{Serialize, de::DeserializeOwned};

use super::bounds::Bounds;
use super::disk_store::{RUNNING, touch};
use super::known_states::KnownStates;
use super::look::Look;
use super::outcome::Details;
use super::state::{Home, State, lock_if_writable};
use super::{Context, Event, Forecast, KeptLocal, Outcome, Reason, Site, Spec, Status, tree};
use crate::error::{Error, Result};
use crate::platform::{self, hooks};
use crate::stamp::Snapshot;
use crate::store::lock::{Lock, Sharing};
use crate::value;

/// How stale a note of use may grow before a hit in place renews it.
const NOTE_INTERVAL: Duration = Duration::from_secs(3600);

pub struct Job<'a> {
    pub site: &'a Site,
    pub spec: &'a Spec<'a>,
    /// Used in addition to those that the task names.
    pub dependencies: &'a [&'a Outcome],
    pub is_forced: bool,
    /// Whether another task reads or writes a path, which this one must then leave alone.
    pub is_claimed: &'a (dyn Fn(&[u8]) -> bool + Sync),
    /// The files that a watch saw saved, if it believes that nothing else happened to the inputs.
    pub edited: &'a [Vec<u8>],
    /// Sees the outputs of every result before it is handed out, and may fail the call.
    pub check_outputs: &'a (dyn Fn(&Snapshot) -> Result<()> + Sync),
    pub known_states: Option<&'a KnownStates>,
}

/// A result, before it is handed out.
pub(super) struct Done<T> {
    pub value: T,
    pub state: State,
    pub status: Status,
    pub reason: Reason,
}

impl<'a> Job<'a> {
    pub(super) fn alone(site: &'a Site, spec: &'a Spec) -> Job<'a> {
        Job {
            site,
            spec,
            dependencies: &[],
            is_forced: false,
            is_claimed: &|_| false,
            edited: &[],
            check_outputs: &|_| Ok(()),
            known_states: None,
        }
    }

    pub fn run<T, E>(&self, work: impl FnOnce(&Context) -> Result<T, E>) -> Result<Outcome<T>, E>
    where
        T: Serialize + DeserializeOwned,
        E: From<Error>,
    {
        /// Reports an error and a panic alike.
        struct Attempt<'a>(Option<&'a Job<'a>>, Instant);
        impl Drop for Attempt<'_> {
            fn drop(&mut self) {
                if let Some(job) = self.0 {
                    job.site
                        .cache
                        .emit(&Event::Failed { id: job.spec.id(), duration: self.1.elapsed() });
                }
            }
        }
        let mut attempt = Attempt(Some(self), Instant::now());
        let done = self.obtain(work)?;
        (self.check_outputs)(&done.state.outputs)?;
        attempt.0 = None;

        let outcome = self.hand_out(done, attempt.1.elapsed());
        for text in outcome.messages().iter().filter(|_| outcome.status().is_hit()) {
            self.site.cache.emit(&Event::Message { id: outcome.id(), text, replayed: true });
        }
        self.site.cache.emit(&Event::Finished(&outcome.with_value(())));
        Ok(outcome)
    }

    fn hand_out<T>(&self, done: Done<T>, duration: Duration) -> Outcome<T> {
        let Done { value, state, status, reason } = done;
        let kept_local =
            self.kept_local(Some(state.head.cost)).filter(|_| status != Status::Downloaded);
        let (root, rechecked) = (self.site.base.clone(), Mutex::default());
        Outcome::new(
            value,
            Details { state, root, status, reason, duration, kept_local, rechecked },
        )
    }

    fn obtain<T, E>(&self, work: impl FnOnce(&Context) -> Result<T, E>) -> Result<Done<T>, E>
    where
        T: Serialize + DeserializeOwned,
        E: From<Error>,
    {
        // A hit in place changes nothing, so it needs no lock.
        let mut look = match self.use_in_place(self.look()?, None) {
            Ok(done) => return Ok(done),
            Err(look) => look,
        };
        // A refusal leaves no trace. But a task that has a lock may be running, and what it has
        // made so far must not be judged.
        if !look.home.has_lock() {
            self.check_bounds(&look)?;
        }
        let lock = look.home.lock(&self.site.cache)?;
        if self.is_outdated(&look) {
            look = match self.use_in_place(self.look()?, lock.as_ref().ok()) {
                Ok(done) => return Ok(done),
                Err(look) => look,
            };
        }
        let _turn = self.wait_for_other_checkouts(&look)?;
        self.check_bounds(&look)?;
        let done = match self.look_up(&mut look)? {
            Some(done) => done,
            None => self.execute(*look, &lock, work)?,
        };
        self.save(&done.state, &lock);
        Ok(done)
    }

    fn check_bounds(&self, look: &Look) -> Result<()> {
        if self.spec.outputs.is_empty() && self.spec.areas.is_empty() {
            return Ok(());
        }
        let mut bounds = Bounds::new(self.site);
        bounds.check_declared(self.spec, &look.recorded())?;
        bounds.check_linked_inputs(self.spec, &look.inputs)
    }

    /// The tasks whose results this one takes in.
    pub(super) fn used(&self) -> impl Iterator<Item = &Outcome> {
        self.spec.task.used.iter().chain(self.dependencies.iter().copied())
    }

    pub(super) fn save(&self, state: &State, lock: &Result<Lock>) {
        let home = Home::of(&self.site.cache, self.spec.id());
        match lock.as_ref().map_err(Error::duplicate).and_then(|_| home.write(state)) {
            Ok(()) => home.journal().discard(),
            Err(error) => self.warn(format_args!("the run is not recorded: {error}")),
        }
    }

    pub(super) fn warn(&self, text: std::fmt::Arguments) {
        self.site.cache.warn(Some(self.spec.id()), text);
    }

    /// Gives the look back unless it found everything in place.
    fn use_in_place<T: DeserializeOwned>(
        &self,
        mut look: Box<Look>,
        lock: Option<&Lock>,
    ) -> Result<Done<T>, Box<Look>> {
        let Some(last) = look.last.take_if(|_| look.reason == Reason::Unchanged) else {
            return Err(look);
        };
        let Ok(value) = value::decode(&last.state.value) else {
            (look.last, look.reason) = (Some(last), Reason::EntryDamaged);
            return Err(look);
        };
        let Look { home, inputs, outputs, key, has_new_stamps, .. } = *look;
        let state = State { inputs, outputs, ..last.state };
        let age = last.noted.and_then(|noted| hooks::now().duration_since(noted).ok());
        if age.is_some_and(|age| age > NOTE_INTERVAL) || has_new_stamps {
            self.site.cache.store().note_use(&key);
            touch(&home.record);
        }
        if has_new_stamps {
            let own_lock = if lock.is_none() { home.lock_if_free() } else { None };
            if lock.or(own_lock.as_ref()).is_some()
                && home.checksum() == Some(last.checksum)
                && let Err(error) = home.write(&state)
            {
                tracing::debug!(%error, "the record is not refreshed");
            }
        }
        Ok(Done { value, state, status: Status::UpToDate, reason: Reason::Unchanged })
    }

    /// Where checkouts share a store, one runs a key and the others get the hit.
    fn wait_for_other_checkouts(&self, look: &Look) -> Result<Option<Turn>> {
        if !self.site.cache.shares_store() || !look.may_use_store() {
            return Ok(None);
        }
        let name = blake3::Hash::from(look.key).to_hex();
        let path = self.site.cache.store().dir.join(RUNNING).join(&*name);
        let lock = lock_if_writable(&self.site.cache, &path, Sharing::Exclusive)?;
        Ok(lock.ok().map(|_lock| Turn { path, _lock }))
    }

    /// Why the remote store is not to be used, if it otherwise would be.
    pub(super) fn kept_local(&self, cost: Option<Duration>) -> Option<KeptLocal> {
        let threshold =
            self.site.cache.remote_for(self.spec.level).map(|_| self.site.cache.threshold())?;
        let outside =
            self.spec.inputs.outside_root().map(|key| KeptLocal::OutsideRoot(tree::to_path(key)));
        outside.or_else(|| cost.is_some_and(|cost| cost < threshold).then_some(KeptLocal::TooQuick))
    }

    /// What a run would do. For a hit it also gives an outcome that stands for it in other keys.
    pub fn forecast(&self) -> Result<(Forecast, Option<Outcome>)> {
        let mut look = self.look()?;
        let (status, state) = if look.reason == Reason::Unchanged {
            (Status::UpToDate, look.last.take().map(|last| last.state))
        } else {
            self.check_bounds(&look)?;
            self.foresee_restore(&mut look)?
                .map_or((Status::Ran, None), |state| (Status::Restored, Some(state)))
        };
        let outcome = state.map(|state| {
            self.hand_out(
                Done { value: (), state, status, reason: look.reason.clone() },
                Duration::ZERO,
            )
        });
        Ok((Forecast { id: self.spec.id().to_owned(), status, reason: look.reason }, outcome))
    }
}

/// The lock on one key. There is no end to keys, so its file goes with it.
struct Turn {
    path: std::path::PathBuf,
    _lock: Lock,
}

impl Drop for Turn {
    fn drop(&mut self) {
        if platform::CAN_REMOVE_LOCKS {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}
