//! Uploads in the background, and waiting for them.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;

use super::session::{Direction, Session};
use super::upload::Upload;
use crate::parallel::threads::lock;

/// How many results are on their way at once.
const WORKERS: usize = 4;

pub struct Queue {
    session: Arc<Session>,
    state: Mutex<State>,
    on_done: Condvar,
}

#[derive(Default)]
struct State {
    /// Uploads are numbered as they come.
    next_ticket: u64,
    waiting: VecDeque<(u64, Upload)>,
    /// Waiting or on their way. One that is taken out is dropped.
    wanted: BTreeSet<u64>,
    workers: usize,
    warnings: Vec<String>,
}

impl Queue {
    pub fn new(session: Arc<Session>) -> Arc<Queue> {
        Arc::new(Queue { session, state: Mutex::default(), on_done: Condvar::new() })
    }

    pub fn push(self: &Arc<Self>, upload: Upload) -> io::Result<()> {
        let mut state = lock(&self.state);
        if state.workers < WORKERS {
            let queue = self.clone();
            thread::Builder::new().name("restamp-upload".into()).spawn(move || queue.work())?;
            state.workers += 1;
        }
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        state.wanted.insert(ticket);
        state.waiting.push_back((ticket, upload));
        Ok(())
    }

    fn work(&self) {
        let mut state = lock(&self.state);
        while let Some((ticket, upload)) = state.waiting.pop_front() {
            drop(state);
            let subject = format!("the result of `{}`", upload.entry.label.id);
            let is_wanted = || lock(&self.state).wanted.contains(&ticket);
            let sent = (self.session)
                .attempt(Direction::Upload, &subject, |server| upload.send(server, &is_wanted));
            state = lock(&self.state);
            state.warnings.extend(sent.err());
            state.wanted.remove(&ticket);
            self.on_done.notify_all();
        }
        state.workers -= 1;
    }

    /// Waits for the uploads so far, and not for those that other runs add meanwhile.
    pub fn finish(&self) {
        let (settings, state) = (&self.session.settings, lock(&self.state));
        let (end, limit) = (state.next_ticket, settings.options.finish_timeout);
        let is_busy = |state: &mut State| state.wanted.first().is_some_and(|first| *first < end);
        let waited = self.on_done.wait_timeout_while(state, limit, is_busy);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner).0;

        let later = state.wanted.split_off(&end);
        let dropped = std::mem::replace(&mut state.wanted, later).len();
        if dropped > 0 {
            state.waiting.retain(|(ticket, _)| *ticket >= end);
            let (address, plural) = (&settings.address, if dropped == 1 { "" } else { "s" });
            let text = format!("{address} did not get {dropped} result{plural} within {limit:?}");
            state.warnings.push(text);
            self.on_done.notify_all();
        }
    }

    /// Hands over what the uploads have to report.
    pub fn take_warnings(&self) -> io::Result<()> {
        match &std::mem::take(&mut lock(&self.state).warnings)[..] {
            [] => Ok(()),
            warnings => Err(io::Error::other(warnings.join("; "))),
        }
    }
}
