//! Why tracked work runs again.

use std::fmt;
use std::path::{Path, PathBuf};

use super::reads::{Answer, Observation, QueryKind};
use crate::changes::Cause;
use crate::platform;

/// Why work on a [`TrackedFs`](crate::TrackedFs) runs. Of several reasons it gives the first.
///
/// A path is relative to the root if it is under it. `Display` gives a short phrase, such as
/// "template.html changed".
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RerunCause {
    /// The reason is not a change to a file. For example, there is no earlier run, that run failed,
    /// or the key changed.
    Tracker(Cause),
    /// A file that the work was given, read or looked for is different.
    #[non_exhaustive]
    Input {
        /// The file, or the name of a program on `PATH`.
        path: PathBuf,
        /// How it differs.
        cause: Cause,
    },
    /// A file that the work wrote was lost or edited.
    #[non_exhaustive]
    Output {
        /// The file.
        path: PathBuf,
        /// How it differs.
        cause: Cause,
    },
    /// A call of [`find`](crate::TrackedFs::find) would give other names.
    #[non_exhaustive]
    Listing {
        /// The directory that was searched.
        path: PathBuf,
    },
    /// An environment variable that the work read is different.
    #[non_exhaustive]
    Variable {
        /// The variable's name.
        name: String,
    },
    /// The work used a relative path, and the working directory has changed.
    WorkingDirectory,
    /// The work used a path outside the root, and the root or the cache has moved.
    Relocated,
}

impl RerunCause {
    /// The file or directory concerned, if there is one.
    pub fn path(&self) -> Option<&Path> {
        match self {
            RerunCause::Input { path, .. }
            | RerunCause::Output { path, .. }
            | RerunCause::Listing { path } => Some(path),
            _ => None,
        }
    }

    /// Converts the `cause` that a change report gives for `source`. A change to the file itself
    /// becomes `Input`, and any other cause, such as a new key, becomes `Tracker`.
    pub(crate) fn of_source(source: &[u8], cause: Cause) -> RerunCause {
        use Cause::*;
        match cause {
            New | Gone | Content | Time | Mode | Kind | Link | EditedDuringRun => {
                RerunCause::Input { path: platform::as_path(source).to_owned(), cause }
            }
            _ => RerunCause::Tracker(cause),
        }
    }

    /// Why work runs again if it observed `seen`, and the same query has the other answer `now`.
    pub(crate) fn of_difference(seen: &Observation, now: Answer) -> RerunCause {
        let path = platform::as_path(seen.query.path().unwrap_or(&seen.query.name)).to_owned();
        let cause = seen.answer.change_to(now);
        match seen.query.kind {
            QueryKind::RootIdentity | QueryKind::Directive => RerunCause::Relocated,
            QueryKind::WorkingDirectory => RerunCause::WorkingDirectory,
            QueryKind::File
            | QueryKind::Exists
            | QueryKind::IsFile
            | QueryKind::IsDir
            | QueryKind::Program => RerunCause::Input { path, cause },
            QueryKind::Listing => RerunCause::Listing { path },
            QueryKind::Variable => {
                RerunCause::Variable { name: String::from_utf8_lossy(&seen.query.name).into() }
            }
            QueryKind::Output | QueryKind::OutputDirectory => RerunCause::Output { path, cause },
        }
    }

    /// The cause that a change report gives for a source whose work runs for this reason.
    pub(crate) fn in_report(&self) -> Cause {
        match self {
            RerunCause::Tracker(cause) => *cause,
            RerunCause::Output { .. } => Cause::Output,
            _ => Cause::Input,
        }
    }
}

impl fmt::Display for RerunCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            RerunCause::Tracker(cause) => cause.fmt(f),
            RerunCause::Input { path, cause } => describe(path, *cause, f),
            RerunCause::Output { path, cause } => {
                f.write_str("the output ")?;
                describe(path, *cause, f)
            }
            RerunCause::Listing { path } => {
                write!(f, "the list of files in {} changed", path.display())
            }
            RerunCause::Variable { name } => write!(f, "the variable {name} changed"),
            RerunCause::WorkingDirectory => f.write_str("the working directory changed"),
            RerunCause::Relocated => f.write_str("the project moved"),
        }
    }
}

fn describe(path: &Path, cause: Cause, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let path = path.display();
    match cause {
        Cause::Content => write!(f, "{path} changed"),
        Cause::New | Cause::Gone => write!(f, "{path} is {cause}"),
        Cause::EditedDuringRun => write!(f, "{path} may have changed during the last run"),
        _ => write!(f, "{path}: {cause}"),
    }
}
