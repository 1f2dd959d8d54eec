//! Counting hits and misses.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::event::Event;
use super::outcome::Status;

/// Counts what tasks did, and displays as one line:
/// `cache 75%, 2 disk hits, 1 remote hit, 1 task run, 0 errors`.
///
/// Clones share their counts. See [`TaskCache`](crate::task::TaskCache) for an example.
#[derive(Clone, Debug, Default)]
pub struct Summary(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    disk_hits: AtomicUsize,
    remote_hits: AtomicUsize,
    runs: AtomicUsize,
    errors: AtomicUsize,
}

impl Summary {
    /// A summary with every count at zero.
    pub fn new() -> Summary {
        Summary::default()
    }

    /// What to give [`TaskCache::on_event`](crate::task::TaskCache::on_event).
    pub fn observer(&self) -> impl Fn(&Event) + Send + Sync + use<> {
        let counts = self.0.clone();
        move |event| {
            let count = match event {
                Event::Finished(outcome) => match outcome.status() {
                    Status::UpToDate | Status::Restored => &counts.disk_hits,
                    Status::Downloaded => &counts.remote_hits,
                    Status::Ran => &counts.runs,
                },
                Event::Failed { .. } => &counts.errors,
                _ => return,
            };
            count.fetch_add(1, Relaxed);
        }
    }

    /// Sets every count back to zero, as between the runs of a watch.
    pub fn reset(&self) {
        let Counts { disk_hits, remote_hits, runs, errors } = &*self.0;
        [disk_hits, remote_hits, runs, errors].iter().for_each(|count| count.store(0, Relaxed));
    }

    /// The tasks that were up to date, or were restored from disk.
    pub fn disk_hits(&self) -> usize {
        self.0.disk_hits.load(Relaxed)
    }

    /// The tasks that were downloaded.
    pub fn remote_hits(&self) -> usize {
        self.0.remote_hits.load(Relaxed)
    }

    /// The tasks that ran and succeeded.
    pub fn runs(&self) -> usize {
        self.0.runs.load(Relaxed)
    }

    /// The tasks that failed.
    pub fn errors(&self) -> usize {
        self.0.errors.load(Relaxed)
    }

    /// The share of hits among all tasks, from 0 to 1. With no task it is 0.
    pub fn hit_rate(&self) -> f64 {
        let (hits, all) = self.hits_and_all();
        hits as f64 / all as f64
    }

    fn hits_and_all(&self) -> (usize, usize) {
        let hits = self.disk_hits() + self.remote_hits();
        (hits, (hits + self.runs() + self.errors()).max(1))
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The percentage is rounded down, so that 100% means that nothing ran.
        let (hits, all) = self.hits_and_all();
        write!(f, "cache {}%", 100 * hits / all)?;
        let counts = [
            (self.disk_hits(), "disk hit", ""),
            (self.remote_hits(), "remote hit", ""),
            (self.runs(), "task", " run"),
            (self.errors(), "error", ""),
        ];
        counts.iter().try_for_each(|(count, noun, rest)| {
            write!(f, ", {count} {noun}{}{rest}", if *count == 1 { "" } else { "s" })
        })
    }
}
