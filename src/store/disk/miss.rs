//! Why a record that is there cannot be used.

use std::fmt;

/// Why a stored record could not be used. The run goes on as if there were none, and a `tracing`
/// warning names the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Miss {
    /// It is empty, cut short or fails its checksum, or so does a record committed with it.
    Damaged,
    /// The operating system refused to read it.
    Unreadable,
    /// Something other than restamp wrote it.
    Foreign,
    /// A later release of restamp wrote it.
    NewerFormat,
    /// Another kind of tracker has used the store.
    OtherTracker,
    /// It was stamped in another [`Style`](crate::Style).
    OtherStyle,
    /// It was written under another [`CacheDir::version`](crate::CacheDir::version).
    OtherVersion,
    /// Its value does not decode as the type asked for.
    OtherType,
}

impl fmt::Display for Miss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Miss::Damaged => "the record is damaged",
            Miss::Unreadable => "the record cannot be read",
            Miss::Foreign => "the record is not restamp's",
            Miss::NewerFormat => "the record has a newer format",
            Miss::OtherTracker => "the record is another tracker's",
            Miss::OtherStyle => "the record has another style",
            Miss::OtherVersion => "the record has another version",
            Miss::OtherType => "the record holds another type",
        })
    }
}
