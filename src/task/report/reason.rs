//! Why a task ran, or did not.

use std::fmt;
use std::path::PathBuf;

/// How a task's situation differs from its last run in this checkout. It prints as a sentence.
///
/// If several things differ, the reason is the first in this list. A restored task has a reason
/// too, and its [`Status`](crate::task::Status) says that it was restored. Paths are relative to
/// the root.
#[doc(alias = "dirty_reason")]
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// Inputs and outputs are as the last run left them.
    Unchanged,
    /// The caller forced it.
    Forced,
    /// Its [`CacheLevel`](crate::task::CacheLevel) is `Off`.
    CacheOff,
    /// It was [cleaned](crate::task::TaskCache::clean).
    Cleaned,
    /// A stored result or one of its files is damaged or lost, or its value is of another type.
    EntryDamaged,
    /// It has not run in this checkout.
    NoEarlierRun,
    /// It has another version.
    VersionChanged,
    /// The input of this name has another value, or is new or gone.
    InputChanged(String),
    /// The environment variable of this name has another value, or is new or gone.
    EnvChanged(String),
    /// The task of this id has another output, or is new or gone.
    DependencyChanged(String),
    /// These input files, declared or discovered, were edited, added or removed. For a search
    /// through [`Context::fs`](crate::task::Context::fs), it is the directory that now has other
    /// files.
    FilesChanged(Vec<PathBuf>),
    /// It declares other outputs.
    DeclarationChanged,
    /// The last run failed, or was cut short.
    LastRunFailed,
    /// The last run was not cached, since its inputs changed while it ran, its work saw a cancel,
    /// or caching was off.
    LastRunNotCached,
    /// These outputs were edited, added or removed.
    OutputsAltered(Vec<PathBuf>),
    /// Only in the dry run of a graph: the dependency of this id would run, so its result is not
    /// known yet.
    DependencyPending(String),
    /// It would have been a hit, and the cache [verifies](crate::task::TaskCache::verify) those.
    Verifying,
}

impl Reason {
    /// Whether the work must run, whatever its inputs are and whatever is stored.
    pub(crate) fn demands_a_run(&self) -> bool {
        matches!(self, Reason::Forced | Reason::CacheOff | Reason::Cleaned)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Reason::Unchanged => f.write_str("nothing changed"),
            Reason::Forced => f.write_str("it was forced"),
            Reason::Verifying => f.write_str("its cached result is being verified"),
            Reason::CacheOff => f.write_str("its cache is off"),
            Reason::Cleaned => f.write_str("it was cleaned"),
            Reason::EntryDamaged => f.write_str("its cache entry is damaged"),
            Reason::NoEarlierRun => f.write_str("there is no earlier run"),
            Reason::VersionChanged => f.write_str("its version changed"),
            Reason::InputChanged(name) => write!(f, "the input `{name}` changed"),
            Reason::EnvChanged(name) => write!(f, "the variable `{name}` changed"),
            Reason::DependencyChanged(id) => write!(f, "the dependency `{id}` changed"),
            Reason::FilesChanged(paths) => write!(f, "{} changed", FirstFew("file", paths)),
            Reason::DependencyPending(id) => write!(f, "it depends on what `{id}` gives"),
            Reason::DeclarationChanged => f.write_str("it declares other outputs"),
            Reason::LastRunFailed => f.write_str("its last run failed"),
            Reason::LastRunNotCached => f.write_str("its last run was not cached"),
            Reason::OutputsAltered(paths) => {
                let verb = if paths.len() == 1 { "was" } else { "were" };
                write!(f, "{} {verb} altered", FirstFew("output", paths))
            }
        }
    }
}

/// Displays a noun and up to three paths: `the files a, b, c and 2 more`.
pub struct FirstFew<'a>(pub &'a str, pub &'a [PathBuf]);

impl fmt::Display for FirstFew<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let FirstFew(noun, paths) = self;
        write!(f, "the {noun}{}", if paths.len() == 1 { "" } else { "s" })?;
        let mut items = Vec::from_iter(paths.iter().take(3).map(|path| path.display().to_string()));
        items.extend((paths.len() > 3).then(|| format!("{} more", paths.len() - 3)));
        match &items[..] {
            [] => Ok(()),
            [only] => write!(f, " {only}"),
            [others @ .., last] => write!(f, " {} and {last}", others.join(", ")),
        }
    }
}

/// Why a task at the shared level took no part in the remote store. It prints as a sentence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeptLocal {
    /// This input lies outside the root, which ties the key to this machine.
    OutsideRoot(PathBuf),
    /// It runs in less than the [threshold](crate::task::TaskCache::share_threshold).
    TooQuick,
}

impl fmt::Display for KeptLocal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            KeptLocal::OutsideRoot(path) => {
                write!(f, "its input {} lies outside the project's root", path.display())
            }
            KeptLocal::TooQuick => f.write_str("it is cheaper to run than to fetch"),
        }
    }
}
