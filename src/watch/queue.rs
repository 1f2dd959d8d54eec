//! The events that have arrived and are yet to be read, in a bounded space.
//!
//! Nobody reads events while the work runs, and a log file can cause millions. An event only says
//! where to look on the disk, so one that is already waiting need not be added again.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use notify::EventKind;

use crate::parallel::Waker;
use crate::parallel::threads::lock;

/// Beyond this many distinct events, looking at everything again is the cheaper way.
const MAX_EVENTS: usize = 1 << 16;

#[derive(Default)]
pub struct Queue {
    waiting: Mutex<Batch>,
    arrived: Condvar,
}

#[derive(Default)]
pub struct Batch {
    /// The distinct events, in order of their first arrival.
    pub events: Vec<(PathBuf, EventKind)>,
    distinct: HashSet<(PathBuf, EventKind)>,
    /// Whether the system or this queue dropped some events.
    pub has_lost_events: bool,
    /// Whether the wait is to end, so that it sees a cancel.
    pub is_woken: bool,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && !self.has_lost_events && !self.is_woken
    }
}

impl Queue {
    pub fn push(&self, path: PathBuf, kind: EventKind) {
        let event = (path, kind);
        self.update(|batch| match batch.distinct.contains(&event) {
            true => {}
            false if batch.events.len() == MAX_EVENTS => batch.has_lost_events = true,
            false => {
                batch.distinct.insert(event.clone());
                batch.events.push(event);
            }
        });
    }

    pub fn note_lost_events(&self) {
        self.update(|batch| batch.has_lost_events = true);
    }

    /// All that is waiting, as soon as there is something. It is empty if `timeout` passes first.
    pub fn take(&self, timeout: Duration) -> Batch {
        let waited =
            self.arrived.wait_timeout_while(lock(&self.waiting), timeout, |batch| batch.is_empty());
        std::mem::take(&mut waited.unwrap_or_else(PoisonError::into_inner).0)
    }

    fn update(&self, change: impl FnOnce(&mut Batch)) {
        change(&mut lock(&self.waiting));
        self.arrived.notify_one();
    }
}

impl Waker for Queue {
    fn wake(&self) {
        self.update(|batch| batch.is_woken = true);
    }
}
