//! A server as a result store. A download blocks its task. Uploads run in the background, are held
//! through an outage, and are waited for at the end of a run.

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::{fmt, io, mem, thread};

use super::breaker::{Breaker, Direction};
use super::fault::FaultKind;
use super::server::Upload;
use crate::parallel::threads::{self, lock};
use crate::task::{DiskStore, Entry};
use crate::value::Digest;

/// How many results are uploaded at once.
const WORKERS: usize = 4;
/// In an outage the oldest results beyond this many are dropped, so that a watch does not grow.
const MAX_HELD_RESULTS: usize = 10_000;

/// A server with its circuit breaker and its queue of uploads. Its methods are those of a `Store`.
pub struct NetworkStore {
    breaker: Arc<Breaker>,
    state: Mutex<QueueState>,
    on_change: Condvar,
}

#[derive(Default)]
struct QueueState {
    /// Each upload gets a ticket, a number that rises in the order of their arrival.
    next_ticket: u64,
    waiting: VecDeque<(u64, Upload)>,
    /// The tickets of the uploads that wait or are under way. Removing a ticket cancels its upload.
    pending: BTreeSet<u64>,
    workers: usize,
    warnings: Vec<String>,
}

impl NetworkStore {
    pub fn new(breaker: Breaker) -> Arc<NetworkStore> {
        let breaker = Arc::new(breaker);
        Arc::new(NetworkStore { breaker, state: Mutex::default(), on_change: Condvar::new() })
    }

    pub fn fetch(&self, key: Digest, local: &DiskStore) -> io::Result<Option<Entry>> {
        if self.breaker.is_paused(Direction::Download) {
            return Ok(None);
        }
        let fetch =
            || self.breaker.attempt(Direction::Download, "a result", |it| it.download(key, local));
        // The caller's thread may belong to a tokio runtime, where blocking on ours would panic.
        let fetched = thread::scope(|scope| threads::spawn(scope, fetch).map(threads::join));
        let fetched = fetched.unwrap_or_else(|| Err("no thread can be started".into()));
        fetched.map(Option::flatten).map_err(io::Error::other)
    }

    pub fn publish(
        self: &Arc<Self>,
        key: Digest,
        entry: &Entry,
        local: &DiskStore,
    ) -> io::Result<()> {
        if self.breaker.options.is_read_only {
            return Ok(());
        }
        let upload = Upload { key, entry: entry.clone(), local: local.clone() };
        let mut state = lock(&self.state);
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        state.pending.insert(ticket);
        state.waiting.push_back((ticket, upload));
        if state.waiting.len() > MAX_HELD_RESULTS
            && self.breaker.is_down()
            && let Some((oldest, _)) = state.waiting.pop_front()
        {
            state.pending.remove(&oldest);
        }
        self.start_workers(&mut state);
        state.take_warnings()
    }

    /// No worker runs in an outage. The results that were held through it are sent once the next
    /// result arrives or the run ends, whichever comes first.
    fn start_workers(self: &Arc<Self>, state: &mut QueueState) {
        while state.workers < WORKERS.min(state.pending.len()) && !self.breaker.is_down() {
            let store = self.clone();
            match thread::Builder::new().name("restamp-upload".into()).spawn(move || store.work()) {
                Ok(_) => state.workers += 1,
                Err(error) => return state.warnings.push(format!("cannot upload: {error}")),
            }
        }
    }

    fn work(&self) {
        let mut state = lock(&self.state);
        while let Some((ticket, upload)) = state.waiting.pop_front() {
            drop(state);
            let subject = format!("the result of `{}`", upload.entry.label.id);
            let check_wanted = || match lock(&self.state).pending.contains(&ticket) {
                true => Ok(()),
                false => Err(FaultKind::Cancelled.because("dropped")),
            };
            let sent = (self.breaker).attempt(Direction::Upload, &subject, |server| {
                server.upload(&upload, &check_wanted)
            });
            let must_wait = sent != Ok(Some(())) && self.breaker.is_down();
            state = lock(&self.state);
            state.warnings.extend(sent.err());
            if must_wait && state.pending.contains(&ticket) {
                state.waiting.push_front((ticket, upload));
                break;
            }
            state.pending.remove(&ticket);
            self.on_change.notify_all();
        }
        state.workers -= 1;
        self.on_change.notify_all();
    }

    /// Waits for the results published so far, but not for those that other runs publish meanwhile.
    /// It does not wait for an outage to end, since the run has already waited for the server once.
    pub fn finish(self: &Arc<Self>) -> io::Result<()> {
        let limit = self.breaker.options.finish_timeout;
        let mut state = lock(&self.state);
        self.start_workers(&mut state);
        let end = state.next_ticket;
        let is_busy = |state: &mut QueueState| {
            state.workers > 0 && state.pending.first().is_some_and(|first| *first < end)
        };
        let waited = self.on_change.wait_timeout_while(state, limit, is_busy);
        let (mut state, waited) = waited.unwrap_or_else(PoisonError::into_inner);
        if !waited.timed_out() {
            return state.take_warnings();
        }
        let later = state.pending.split_off(&end);
        let dropped = mem::replace(&mut state.pending, later).len();
        state.waiting.retain(|(ticket, _)| *ticket >= end);
        let name = &self.breaker.name;
        let plural = if dropped == 1 { "" } else { "s" };
        let warning = format!("{name} did not get {dropped} result{plural} within {limit:?}");
        state.warnings.push(warning);
        self.on_change.notify_all();
        state.take_warnings()
    }
}

impl fmt::Debug for NetworkStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NetworkStore")
            .field("url", &self.breaker.name)
            .field("read_only", &self.breaker.options.is_read_only)
            .finish_non_exhaustive()
    }
}

impl QueueState {
    /// Returns the warnings since the last call, as one error.
    fn take_warnings(&mut self) -> io::Result<()> {
        match &mem::take(&mut self.warnings)[..] {
            [] => Ok(()),
            warnings => Err(io::Error::other(warnings.join("; "))),
        }
    }
}
