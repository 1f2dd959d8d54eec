//! Why a source is due.

use std::fmt;
use std::path::PathBuf;

use crate::changes::Cause;

/// Why a [`Redo`](crate::Redo) hands out a source. If there are several reasons, this is the first
/// that was found.
///
/// A path in it is relative to the root if it is under that, and otherwise absolute.
#[doc(alias = "dirty_reason")]
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RedoReason {
    /// The report has the source itself as changed.
    Changed(Cause),
    /// The report has it as unmodified, but the analysis does not know it, or knows its files
    /// outside the root only from before a move or a copy.
    Unknown,
    /// Its last findings were [`failed`](crate::Findings::failed).
    Failed,
    /// It was due in the last run and was not recorded, or was written during that run.
    Unfinished,
    /// It refers to this file, which changed or passes a change on.
    ReferenceChanged(PathBuf),
    /// It refers to this file, which is gone or is no longer a source.
    ReferenceGone(PathBuf),
    /// It looked for this file, which now exists.
    Appeared(PathBuf),
    /// This product of it is gone.
    ProductMissing(PathBuf),
    /// This product of it is not as the work left it.
    ProductAltered(PathBuf),
}

impl fmt::Display for RedoReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (before, path, after) = match self {
            RedoReason::Changed(cause) => return cause.fmt(f),
            RedoReason::Unknown => return f.pad("not in the analysis"),
            RedoReason::Failed => return f.pad("failed last time"),
            RedoReason::Unfinished => return Cause::Unfinished.fmt(f),
            RedoReason::ReferenceChanged(path) => ("refers to", path, ", which changed"),
            RedoReason::ReferenceGone(path) => ("refers to", path, ", which is gone"),
            RedoReason::Appeared(path) => ("looked for", path, ", which now exists"),
            RedoReason::ProductMissing(path) => ("its product", path, " is missing"),
            RedoReason::ProductAltered(path) => ("its product", path, " was altered"),
        };
        f.pad(&format!("{before} {}{after}", path.display()))
    }
}
