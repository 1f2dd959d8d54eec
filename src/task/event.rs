//! What observers are told.

use std::time::Duration;

use super::{Outcome, Reason};
use crate::value::Digest;

/// Something that happened to a task. See [`TaskCache::on_event`](super::TaskCache::on_event).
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
    /// The closure [logged](super::Context::log) a message.
    #[non_exhaustive]
    Message {
        /// The task's id.
        id: &'a str,
        /// What it logged.
        text: &'a str,
        /// Whether that was in an earlier run, which is now a hit.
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
    /// A graph's run is waiting for another one that has a task in common with it.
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
