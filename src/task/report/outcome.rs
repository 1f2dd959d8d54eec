//! What running a task gives back.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::reason::{KeptLocal, Reason};
use crate::platform;
use crate::stamp::Snapshot;
use crate::task::storage::LazyState;
use crate::value::Digest;

/// Where a task's result came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Status {
    /// A hit, with every output already in place.
    UpToDate,
    /// A hit in the store on disk.
    Restored,
    /// A hit in the remote store.
    Downloaded,
    /// A miss: the closure ran.
    Ran,
}

impl Status {
    /// Whether the closure was skipped.
    pub fn is_hit(self) -> bool {
        self != Status::Ran
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Status::UpToDate => "up to date",
            Status::Restored => "restored",
            Status::Downloaded => "downloaded",
            Status::Ran => "ran",
        })
    }
}

/// A task's value, with where it came from and why.
///
/// It displays as one line, such as `app/compile ran: the file src/main.c changed`.
#[derive(Clone)]
pub struct Outcome<T = ()> {
    value: T,
    pub(crate) details: Arc<OutcomeDetails>,
}

/// All of an outcome but its value. The clones of an outcome share it.
pub struct OutcomeDetails {
    pub state: LazyState,
    /// The root that the state's paths are relative to.
    pub root: Arc<Path>,
    pub status: Status,
    pub reason: Reason,
    pub duration: Duration,
    pub kept_local: Option<KeptLocal>,
    /// The state's messages, with this checkout's paths.
    pub messages: Box<[String]>,
    /// The outputs' stamps as a dependent task last saw them after its work. They are shared, so
    /// that not every dependent hashes the young files again.
    pub rechecked: Mutex<Option<Box<Snapshot>>>,
}

impl<T> Outcome<T> {
    pub(crate) fn new(value: T, details: OutcomeDetails) -> Outcome<T> {
        Outcome { value, details: Arc::new(details) }
    }

    pub(crate) fn with_value<U>(&self, value: U) -> Outcome<U> {
        Outcome { value, details: self.details.clone() }
    }

    /// What the closure returned, this time or in the run that was cached.
    pub fn value(&self) -> &T {
        &self.value
    }

    /// As [`value`](Outcome::value), by value.
    pub fn into_value(self) -> T {
        self.value
    }

    /// The task's id.
    pub fn id(&self) -> &str {
        self.details.state.id()
    }

    /// Whether it was a hit, and where.
    pub fn status(&self) -> Status {
        self.details.status
    }

    /// Why it was not simply up to date, if it was not.
    pub fn reason(&self) -> &Reason {
        &self.details.reason
    }

    /// The digest of all its inputs.
    pub fn key(&self) -> Digest {
        Digest::blake3(self.details.state.header.key)
    }

    /// The digest of its value and its files, which is part of the key of each dependent task.
    #[doc(alias = "early_cutoff")]
    pub fn output_hash(&self) -> Digest {
        Digest::blake3(self.details.state.output_hash)
    }

    /// Its outputs, those named by the closure too, sorted and relative to the root.
    pub fn outputs(&self) -> impl Iterator<Item = &Path> {
        self.details.state.outputs.listed.paths.iter().map(platform::as_path)
    }

    /// What the closure [logged](crate::task::Context::log), this time or in the run that was
    /// cached.
    pub fn messages(&self) -> &[String] {
        &self.details.messages
    }

    /// How long this call took, hit or miss.
    pub fn duration(&self) -> Duration {
        self.details.duration
    }

    /// Why a remote store was not used, where one is set and the task is at the shared level.
    pub fn kept_local(&self) -> Option<&KeptLocal> {
        self.details.kept_local.as_ref()
    }
}

impl<T> fmt::Display for Outcome<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.status() {
            Status::UpToDate => write!(f, "{} is up to date", self.id()),
            status => write!(f, "{} {status}: {}", self.id(), self.reason()),
        }
    }
}

impl<T: fmt::Debug> fmt::Debug for Outcome<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outcome")
            .field("id", &self.id())
            .field("status", &self.status())
            .field("reason", self.reason())
            .field("value", &self.value)
            .finish_non_exhaustive()
    }
}

/// What a dry run expects of a task.
///
/// It displays as one line, such as `app/compile would run: the file src/main.c changed`.
#[doc(alias = "dry_run")]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forecast {
    pub(crate) id: String,
    pub(crate) status: Status,
    pub(crate) reason: Reason,
}

impl Forecast {
    /// The task's id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The status that a run would have. A remote store may still turn `Ran` into a hit.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The reason that a run would give.
    pub fn reason(&self) -> &Reason {
        &self.reason
    }
}

impl fmt::Display for Forecast {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Forecast { id, status, reason } = self;
        match (status, reason) {
            (Status::UpToDate, _) => write!(f, "{id} is up to date"),
            (_, Reason::DependencyPending(_)) => write!(f, "{id} may run: {reason}"),
            (Status::Ran, _) => write!(f, "{id} would run: {reason}"),
            _ => write!(f, "{id} would be {status}: {reason}"),
        }
    }
}
