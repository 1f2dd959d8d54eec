//! Changes in batches, from events or from polling.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use super::census::Census;
use super::echo::Echo;
use super::interest::Interests;
use super::listener::Listener;
use super::watches::Message;
use crate::error::{Error, Result};
use crate::parallel::Waker;
use crate::platform::hooks;
use crate::stamp::Style;

const DEBOUNCE: Duration = Duration::from_millis(20);
/// A stream of changes delays the work by at most this many debounce times.
const MAX_DEBOUNCES: u32 = 25;
const FALLBACK_POLL: Duration = Duration::from_millis(500);

/// Where news of changes comes from.
pub struct Feed {
    pub debounce: Duration,
    source: Source,
    sender: Sender<Message>,
    messages: Receiver<Message>,
    pub waker: Arc<Waker>,
    /// Why it fell back to polling, until someone has been told.
    pub fallback: Option<Error>,
    echo: Echo,
}

enum Source {
    Unstarted,
    Events(Box<Listener>),
    Polling(Duration, Census),
}

impl Feed {
    pub fn new() -> Feed {
        let (sender, messages) = mpsc::channel();
        let to_wake = sender.clone();
        Feed {
            debounce: DEBOUNCE,
            source: Source::Unstarted,
            sender,
            messages,
            waker: Arc::new(move || drop(to_wake.send(Message::Wake))),
            fallback: None,
            echo: Echo::default(),
        }
    }

    pub fn poll_every(&mut self, interval: Duration) {
        self.source = Source::Polling(interval, Census::new(Style::LastModified));
    }

    /// Follows `interests` from now on, and gives the changes that no later wait would tell of.
    pub fn cover(&mut self, interests: &Interests) -> Vec<PathBuf> {
        match &mut self.source {
            Source::Polling(_, census) => census.changes(interests).unwrap_or_default(),
            Source::Events(listener) => {
                let covered = listener.cover(interests).map(|()| Vec::new());
                covered.unwrap_or_else(|error| self.fall_back(error, interests))
            }
            Source::Unstarted => {
                self.listen(interests).unwrap_or_else(|error| _ = self.fall_back(error, interests));
                Vec::new()
            }
        }
    }

    fn listen(&mut self, interests: &Interests) -> Result<()> {
        let mut listener = Listener::new(self.sender.clone())?;
        listener.cover(interests)?;
        self.source = Source::Events(Box::new(listener));
        Ok(())
    }

    /// Gives every place, since the events that were on their way are lost.
    fn fall_back(&mut self, error: Error, interests: &Interests) -> Vec<PathBuf> {
        tracing::warn!(%error, "polling for changes");
        self.fallback = Some(error);
        self.poll_every(FALLBACK_POLL);
        self.cover(interests);
        interests.places()
    }

    /// Waits for a change, and then for quiet.
    pub fn next(&mut self, interests: &Interests, is_cancelled: &dyn Fn() -> bool) -> Vec<PathBuf> {
        // The last events of the work may still be on their way.
        let during_work = self.gather(interests, Some(self.debounce));
        if !during_work.is_empty() {
            let changed = self.until_quiet(during_work, interests, is_cancelled);
            if !self.echo.is_heard_in(&changed, interests) {
                return changed;
            }
            tracing::warn!(?changed, "the work keeps rewriting files that it watches");
        }
        self.echo = Echo::default();
        let mut changed = Vec::new();
        while changed.is_empty() && !is_cancelled() {
            changed = self.gather(interests, None);
        }
        self.until_quiet(changed, interests, is_cancelled)
    }

    fn until_quiet(
        &mut self,
        mut changed: Vec<PathBuf>,
        interests: &Interests,
        is_cancelled: &dyn Fn() -> bool,
    ) -> Vec<PathBuf> {
        let start = Instant::now();
        while !is_cancelled() && start.elapsed() < self.debounce.saturating_mul(MAX_DEBOUNCES) {
            let more = self.gather(interests, Some(self.debounce));
            if more.is_empty() {
                break;
            }
            changed.extend(more);
        }
        changed.sort();
        changed.dedup();
        changed
    }

    /// The next changes. There are none if `patience` runs out, on a cancel, or after a vain poll.
    fn gather(&mut self, interests: &Interests, patience: Option<Duration>) -> Vec<PathBuf> {
        let gathered = match &mut self.source {
            Source::Unstarted => Ok(self.cover(interests)),
            Source::Events(listener) => hear(listener, &self.messages, interests, patience),
            Source::Polling(interval, census) => {
                let _ = self.messages.recv_timeout(patience.unwrap_or(*interval));
                Ok(census.poll(interests))
            }
        };
        gathered.unwrap_or_else(|error| self.fall_back(error, interests))
    }
}

/// Waits for an event that tells of a change, and also takes those that are queued behind it.
fn hear(
    listener: &mut Listener,
    messages: &Receiver<Message>,
    interests: &Interests,
    patience: Option<Duration>,
) -> Result<Vec<PathBuf>> {
    let (start, mut changed) = (Instant::now(), Vec::new());
    loop {
        let message = match patience {
            _ if !changed.is_empty() => messages.try_recv().ok(),
            Some(patience) => messages.recv_timeout(patience.saturating_sub(start.elapsed())).ok(),
            None => messages.recv().ok(),
        };
        match message {
            None | Some(Message::Wake) => return Ok(changed),
            Some(Message::Event(event)) if hooks::step("event", Path::new("")).is_ok() => {
                changed.extend(listener.interpret(&event, interests)?);
            }
            Some(Message::Event(_) | Message::Lost) => {
                tracing::debug!("events were lost, so everything is looked at again");
                listener.cover(interests)?;
                changed.extend(interests.places());
            }
        }
    }
}
