//! Running uploads in the background, holding them through an outage, and waiting for them.

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::{io, mem, thread};

use super::breaker::{Breaker, Direction};
use super::upload::Upload;
use crate::parallel::threads::lock;

/// How many results are uploaded at once.
const WORKERS: usize = 4;
/// In an outage the oldest results beyond this many are dropped, so that a watch does not grow.
const MAX_HELD_RESULTS: usize = 10_000;

pub struct UploadQueue {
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

impl UploadQueue {
    pub fn new(breaker: Arc<Breaker>) -> Arc<UploadQueue> {
        Arc::new(UploadQueue { breaker, state: Mutex::default(), on_change: Condvar::new() })
    }

    pub fn push(self: &Arc<Self>, upload: Upload) {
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
    }

    /// No worker runs in an outage. The results that were held through it are sent once the next
    /// result arrives or the run ends, whichever comes first.
    fn start_workers(self: &Arc<Self>, state: &mut QueueState) {
        while state.workers < WORKERS.min(state.pending.len()) && !self.breaker.is_down() {
            let queue = self.clone();
            match thread::Builder::new().name("restamp-upload".into()).spawn(move || queue.work()) {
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
            let is_wanted = || lock(&self.state).pending.contains(&ticket);
            let sent = (self.breaker)
                .attempt(Direction::Upload, &subject, |server| upload.send(server, &is_wanted));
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

    /// Waits for the uploads pushed so far, but not for those that other runs push meanwhile. It
    /// does not wait for an outage to end, since the run has already waited for the server once.
    pub fn finish(self: &Arc<Self>) {
        let settings = &self.breaker.settings;
        let limit = settings.options.finish_timeout;
        let mut state = lock(&self.state);
        self.start_workers(&mut state);
        let end = state.next_ticket;
        let is_busy = |state: &mut QueueState| {
            state.workers > 0 && state.pending.first().is_some_and(|first| *first < end)
        };
        let waited = self.on_change.wait_timeout_while(state, limit, is_busy);
        let (mut state, waited) = waited.unwrap_or_else(PoisonError::into_inner);
        if !waited.timed_out() {
            return;
        }
        let later = state.pending.split_off(&end);
        let dropped = mem::replace(&mut state.pending, later).len();
        state.waiting.retain(|(ticket, _)| *ticket >= end);
        let address = &settings.address;
        let plural = if dropped == 1 { "" } else { "s" };
        state
            .warnings
            .push(format!("{address} did not get {dropped} result{plural} within {limit:?}"));
        self.on_change.notify_all();
    }

    /// Returns the warnings since the last call, as one error.
    pub fn take_warnings(&self) -> io::Result<()> {
        match &mem::take(&mut lock(&self.state).warnings)[..] {
            [] => Ok(()),
            warnings => Err(io::Error::other(warnings.join("; "))),
        }
    }
}
