//! Changes in batches, from events or from polling.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::interest::Interests;
use super::listener::Listener;
use super::poll::PollSnapshot;
use super::queue::Queue;
use crate::error::{Error, Result};
use crate::platform::hooks;
use crate::stamp::{FileInfo, Style};

const DEBOUNCE: Duration = Duration::from_millis(20);
/// A stream of changes delays the work by at most this many debounce times.
const MAX_DEBOUNCES: u32 = 25;
const FALLBACK_POLL: Duration = Duration::from_millis(500);

/// Where news of changes comes from.
#[derive(Default)]
pub struct ChangeSource {
    pub debounce: Option<Duration>,
    mode: Mode,
    pub queue: Arc<Queue>,
    /// Why events failed and polling began. It is cleared when the caller has been told.
    pub fallback: Option<Error>,
    self_trigger: SelfTriggerCheck,
    /// Whether the last round was started only by guessed files that changed during the one before.
    has_repeated_for_guess: bool,
}

#[derive(Default)]
enum Mode {
    #[default]
    Unstarted,
    Events(Box<Listener>),
    Polling(Duration, PollSnapshot),
}

impl ChangeSource {
    pub fn poll_every(&mut self, interval: Duration) {
        self.mode = Mode::Polling(interval, PollSnapshot::new(Style::LastModified));
    }

    /// Watches `interests` from now on. Returns the changes so far that no later wait would report.
    pub fn cover(&mut self, interests: &Interests) -> Vec<PathBuf> {
        match &mut self.mode {
            Mode::Polling(_, snapshot) => return snapshot.changes(interests).unwrap_or_default(),
            Mode::Events(listener) => match listener.cover(interests) {
                Ok(()) => {}
                Err(error) => return self.fall_back(error, interests),
            },
            Mode::Unstarted => match Listener::start(self.queue.clone(), interests) {
                Ok(listener) => self.mode = Mode::Events(Box::new(listener)),
                Err(error) => _ = self.fall_back(error, interests),
            },
        }
        Vec::new()
    }

    /// Switches to polling. Returns every place as changed, since events on their way are lost.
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
        let during_work = self.gather(interests, Some(self.debounce.unwrap_or(DEBOUNCE)));
        if !during_work.is_empty() {
            let changed = self.until_quiet(during_work, interests, is_cancelled);
            let is_guess = changed.iter().all(|path| interests.is_guess(path));
            if std::mem::replace(&mut self.has_repeated_for_guess, is_guess) && is_guess {
                tracing::debug!(?changed, "taking these for files that the work itself writes");
            } else if self.self_trigger.is_looping(&changed, interests) {
                tracing::warn!(?changed, "the work keeps rewriting files that it watches");
            } else {
                return changed;
            }
        }
        self.has_repeated_for_guess = false;
        self.self_trigger = SelfTriggerCheck::default();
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
        let (start, debounce) = (Instant::now(), self.debounce.unwrap_or(DEBOUNCE));
        while !is_cancelled() && start.elapsed() < debounce.saturating_mul(MAX_DEBOUNCES) {
            let more = self.gather(interests, Some(debounce));
            if more.is_empty() {
                break;
            }
            changed.extend(more);
        }
        changed.sort();
        changed.dedup();
        changed
    }

    /// The next changes. There are none if `timeout` passes, on a cancel, or if a poll finds none.
    fn gather(&mut self, interests: &Interests, timeout: Option<Duration>) -> Vec<PathBuf> {
        let gathered = match &mut self.mode {
            Mode::Unstarted => Ok(self.cover(interests)),
            Mode::Events(listener) => receive(listener, &self.queue, interests, timeout),
            Mode::Polling(interval, snapshot) => {
                self.queue.take(timeout.unwrap_or(*interval));
                Ok(snapshot.poll(interests))
            }
        };
        gathered.unwrap_or_else(|error| self.fall_back(error, interests))
    }
}

/// Waits for an event that reports a change, and also reads the events that are queued behind it.
fn receive(
    listener: &mut Listener,
    queue: &Queue,
    interests: &Interests,
    timeout: Option<Duration>,
) -> Result<Vec<PathBuf>> {
    let start = Instant::now();
    let mut changed = Vec::new();
    loop {
        let left = timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(start.elapsed()));
        let mut batch = queue.take(left);
        for (path, kind) in &batch.events {
            batch.has_lost_events |= hooks::step("event", Path::new("")).is_err();
            if !batch.has_lost_events {
                changed.extend(listener.interpret(path, *kind, interests)?);
            }
        }
        if batch.has_lost_events {
            tracing::debug!("events were lost, so everything is looked at again");
            listener.cover(interests)?;
            changed.extend(interests.places());
        }
        // A stream of events that are no change must not keep the wait from its end.
        if !changed.is_empty() || batch.is_woken || batch.is_empty() || left.is_zero() {
            return Ok(changed);
        }
    }
}

/// Notices work that only wakes itself, by rewriting watched files with the same content. It covers
/// the latest rounds in a row during which a watched file was written.
#[derive(Default)]
struct SelfTriggerCheck {
    /// The files written in the last round.
    written: Option<Vec<FileInfo>>,
    /// The hashes of all watched files, kept once a round has written just what the last one did.
    everything: Option<PollSnapshot>,
}

impl SelfTriggerCheck {
    /// Whether this round of work, during which `changed` were written, is the third in a row to
    /// leave every file the same.
    fn is_looping(&mut self, changed: &[PathBuf], interests: &Interests) -> bool {
        let files = changed.iter().filter(|path| path.is_file());
        let written = Vec::from_iter(files.filter_map(|it| FileInfo::new(it, Style::Hash).ok()));
        // The written files are compared first, so that a user who keeps saving never causes the
        // whole tree to be hashed.
        if self.written.as_ref() != Some(&written) {
            *self = SelfTriggerCheck { written: Some(written), everything: None };
            return false;
        }
        let everything = self.everything.get_or_insert_with(|| PollSnapshot::new(Style::Hash));
        everything.changes(interests).is_some_and(|changes| changes.is_empty())
    }
}
