//! What observers are told.

use std::time::Duration;

use super::outcome::Outcome;
use super::reason::Reason;
use crate::value::Digest;

/// Something that happened to a task. See
/// [`TaskCache::on_event`](crate::task::TaskCache::on_event).
///
/// Each call of a task ends in one `Finished` or one `Failed`. Match variants with `..`, since they
/// may gain fields.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The closure is about to run.
    #[non_exhaustive]
    Started {
        /// The task's id.
        id: &'a str,
        /// The digest of its inputs.
        key: Digest,
        /// Why it runs.
        reason: &'a Reason,
    },
    /// The closure [logged](crate::task::Context::log) a message.
    #[non_exhaustive]
    Message {
        /// The task's id.
        id: &'a str,
        /// What it logged.
        text: &'a str,
        /// Whether it was logged by an earlier run, and is repeated because this one is a hit.
        replayed: bool,
    },
    /// Something went wrong that costs only time, or a file was moved to the trash. It also goes
    /// to `tracing`.
    #[non_exhaustive]
    Warning {
        /// The task's id, if it concerns one task.
        id: Option<&'a str>,
        /// What happened.
        text: &'a str,
    },
    /// This run is waiting for another: for one that is running the same task, here or in a
    /// checkout that shares the store, or for a graph's run that has a task in common with it.
    #[non_exhaustive]
    Waiting {},
    /// The task has a result, from a hit or a run.
    Finished(&'a Outcome),
    /// The task was refused, or its closure failed or panicked.
    #[non_exhaustive]
    Failed {
        /// The task's id.
        id: &'a str,
        /// How long the call took.
        duration: Duration,
    },
}
