//! The one error type.

use std::path::{Path, PathBuf};
use std::{fmt, io};

/// A result whose error is, unless named, restamp's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What restamp was doing, to which path, and why that failed.
///
/// `Display` gives all three in one line. The error converts to and from [`io::Error`], so `?`
/// works in a function or closure that returns either.
///
/// ```
/// let error = restamp::Files::new("no/such/folder").find().unwrap_err();
/// assert_eq!(error.kind(), restamp::ErrorKind::Io);
/// assert_eq!(error.path(), Some("no/such/folder".as_ref()));
/// assert_eq!(std::io::Error::from(error).kind(), std::io::ErrorKind::NotFound);
/// ```
#[derive(thiserror::Error)]
#[error("{}", .0.message)]
pub struct Error(Box<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    io_kind: io::ErrorKind,
    path: Option<PathBuf>,
    message: String,
}

/// The broad class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The operating system refused. Converting to [`io::Error`] keeps its kind.
    Io,
    /// A glob does not parse, or can match nothing.
    Glob,
    /// A key or value cannot be serialised, or is nested too deeply.
    Value,
    /// A lock stayed taken for longer than
    /// [`CacheDir::lock_timeout`](crate::CacheDir::lock_timeout).
    LockTimeout,
    /// The call could only wait for itself, or used a transaction that has ended.
    Misuse,
    /// A task names an input or output that cannot work, or did not write what it declared.
    Task,
    /// The tasks of a graph do not fit together, as with a cycle or a shared output.
    Graph,
    /// A setting of a remote cache is malformed. A server that fails is never an error.
    Remote,
    /// A depfile is malformed.
    Depfile,
    /// The work on two sources makes one output.
    Conflict,
    /// Under [`TaskCache::verify`](crate::task::TaskCache::verify), a task's work made something
    /// other than its cached result.
    Mismatch,
}

impl Error {
    /// The broad class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The file or directory concerned, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// Whether the cause is that a file does not exist.
    pub(crate) fn is_absent(&self) -> bool {
        matches!(self.0.io_kind, io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
    }

    /// Whether a wait was given up, at a time-out or a cancel.
    pub(crate) fn is_given_up(&self) -> bool {
        self.0.kind == ErrorKind::LockTimeout || self.0.io_kind == io::ErrorKind::Interrupted
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Error {
        let io_kind = match kind {
            ErrorKind::Io => io::ErrorKind::Other,
            ErrorKind::Value | ErrorKind::Depfile => io::ErrorKind::InvalidData,
            ErrorKind::LockTimeout => io::ErrorKind::TimedOut,
            _ => io::ErrorKind::InvalidInput,
        };
        Error(Box::new(Details { kind, io_kind, path: None, message: message.to_string() }))
    }

    pub(crate) fn about(mut self, path: Option<&PathBuf>) -> Error {
        self.0.path = path.cloned();
        self
    }

    /// Reads "cannot `action` `path`: `cause`".
    pub(crate) fn at(
        kind: ErrorKind,
        action: &str,
        path: &Path,
        cause: impl fmt::Display,
    ) -> Error {
        let mut error =
            Error::new(kind, format_args!("cannot {action} {}: {cause}", path.display()));
        error.0.path = Some(path.to_owned());
        error
    }

    pub(crate) fn io(action: &str, path: &Path, cause: io::Error) -> Error {
        let mut error = Error::at(ErrorKind::Io, action, path, &cause);
        error.0.io_kind = cause.kind();
        error
    }

    /// Not `Clone`, so that a later release may hold a source that cannot be cloned.
    pub(crate) fn duplicate(&self) -> Error {
        Error(self.0.clone())
    }
}

/// The message, since that is what `fn main() -> Result` and `unwrap` show.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.0.message)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        io::Error::new(error.0.io_kind, error)
    }
}

impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Error {
        cause.downcast().unwrap_or_else(|cause| {
            let mut error = Error::new(ErrorKind::Io, &cause);
            error.0.io_kind = cause.kind();
            error
        })
    }
}

/// Names the action and the path of a failed system call.
pub(crate) trait IoContext<T> {
    fn cannot(self, action: &str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn cannot(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::io(action, path, cause))
    }
}
