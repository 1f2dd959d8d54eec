//! Changes in batches, from events or from polling.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use super::interest::Interests;
use super::listener::{Listener, Message};
use super::survey::Survey;
use crate::cancel::Waker;
use crate::error::Error;
use crate::stamp::Style;

const DEBOUNCE: Duration = Duration::from_millis(20);
/// A stream of changes delays the work by at most this many debounce times.
const MOST_DEBOUNCES: u32 = 25;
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
    /// How many waits in a row ended on a change made during the work.
    streak: usize,
    contents: Survey,
}

enum Source {
    Events(Option<Box<Listener>>),
    Polling(Duration, Survey),
}

impl Feed {
    pub fn new() -> Feed {
        let (sender, messages) = mpsc::channel();
        let to_wake = sender.clone();
        Feed {
            debounce: DEBOUNCE,
            source: Source::Events(None),
            sender,
            messages,
            waker: Arc::new(move || drop(to_wake.send(None))),
            fallback: None,
            streak: 0,
            contents: Survey::new(Style::Hash),
        }
    }

    pub fn poll(&mut self, interval: Duration) {
        self.source = Source::Polling(interval, Survey::new(Style::LastModified));
    }

    /// When polling, this gives the changes that it came upon.
    pub fn cover(&mut self, interests: &Interests) -> Vec<PathBuf> {
        let covered = match &mut self.source {
            Source::Polling(_, survey) => return survey.changes(interests).unwrap_or_default(),
            Source::Events(Some(listener)) => listener.cover(interests),
            Source::Events(none) => Listener::new(self.sender.clone())
                .and_then(|listener| none.insert(listener.into()).cover(interests)),
        };
        covered.unwrap_or_else(|error| self.fall_back(error, interests));
        Vec::new()
    }

    fn fall_back(&mut self, error: Error, interests: &Interests) {
        tracing::warn!(%error, "polling for changes");
        self.fallback = Some(error);
        self.poll(FALLBACK_POLL);
        self.cover(interests);
    }

    /// Waits for a change, and then for quiet.
    pub fn next(&mut self, interests: &Interests, is_cancelled: &dyn Fn() -> bool) -> Vec<PathBuf> {
        let mut changed = Vec::new();
        // The last events of the work may still be on their way.
        self.gather(interests, &mut changed, Some(Instant::now() + self.debounce));
        self.streak = if changed.is_empty() { 0 } else { self.streak + 1 };
        loop {
            while changed.is_empty() && !is_cancelled() {
                self.gather(interests, &mut changed, None);
            }
            for _ in 0..MOST_DEBOUNCES {
                let count = changed.len();
                // A cancel is not worth waking for so soon.
                std::thread::sleep(self.debounce);
                self.gather(interests, &mut changed, Some(Instant::now()));
                if changed.len() == count || is_cancelled() {
                    break;
                }
            }
            changed.sort();
            changed.dedup();
            if !self.is_going_round(interests) {
                return changed;
            }
            tracing::warn!(?changed, "the work keeps rewriting files that it watches");
            changed.clear();
            self.streak = 0;
        }
    }

    /// Whether the work only wakes itself: twice it changed its files, and the third time none differs.
    fn is_going_round(&mut self, interests: &Interests) -> bool {
        self.streak >= 2
            && self.contents.changes(interests).is_some_and(|changes| changes.is_empty())
            && self.streak >= 3
    }

    /// Adds to `changed`, and returns once it has, at `deadline`, or on a cancel.
    fn gather(
        &mut self,
        interests: &Interests,
        changed: &mut Vec<PathBuf>,
        deadline: Option<Instant>,
    ) {
        let count = changed.len();
        let listener = match &mut self.source {
            Source::Events(listener) => listener,
            Source::Polling(interval, survey) => {
                if deadline.is_none() {
                    let _ = self.messages.recv_timeout(*interval);
                }
                let was_complete = survey.is_complete();
                let unknown = |survey: &Survey| {
                    (survey.is_complete() != was_complete).then(|| interests.places())
                };
                return changed.extend(
                    survey.changes(interests).or_else(|| unknown(survey)).into_iter().flatten(),
                );
            }
        };
        while let Some(listener) = listener {
            let message = match deadline {
                _ if changed.len() > count => self.messages.try_recv().ok(),
                Some(deadline) => self
                    .messages
                    .recv_timeout(deadline.saturating_duration_since(Instant::now()))
                    .ok(),
                None => self.messages.recv().ok(),
            };
            let Some(event) = message.flatten() else { return };
            if let Err(error) = listener.interpret(event, interests, changed) {
                changed.extend(interests.places());
                return self.fall_back(error, interests);
            }
        }
    }
}
