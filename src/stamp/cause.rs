//! Why a file is modified.

use std::fmt;

use crate::store::Miss;

/// Why a [`ChangeReport`](crate::ChangeReport) counts a file as modified. Of several reasons it
/// gives the most telling.
#[doc(alias = "dirty_reason")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// It is newly listed, or exists and did not.
    New,
    /// It is no longer listed, or no longer exists.
    Gone,
    /// It has other content. For a directory, that includes the names below it.
    Content,
    /// It has another modification time.
    Time,
    /// It gained or lost its executable bit.
    Mode,
    /// It is another kind of thing, such as a directory that was a file.
    Kind,
    /// It is a symlink that points elsewhere.
    Link,
    /// A run that had to work on it did not succeed.
    Unfinished,
    /// It was written while the last run was working, which may have read either content.
    EditedDuringRun,
    /// No run has succeeded yet, or the store was cleared.
    NoEarlierRun,
    /// The store holds a record that cannot be used.
    UnusableRecord(Miss),
    /// The tracker's key is not the one that the file was last worked on with.
    Key,
    /// The caller said so, as with [`mark_all_modified`](crate::ChangeReport::mark_all_modified).
    Forced,
    /// Something else that its work read through a [`TrackedFs`](crate::TrackedFs) is different.
    /// [`FileResults::cause`](crate::FileResults::cause) says what.
    Input,
    /// A file that its work wrote through a [`TrackedFs`](crate::TrackedFs) was lost or edited.
    Output,
    /// The project or its cache has moved, and the last outputs outside the root stayed behind.
    Relocated,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Cause::New => "new",
            Cause::Gone => "gone",
            Cause::Content => "content changed",
            Cause::Time => "time changed",
            Cause::Mode => "mode changed",
            Cause::Kind => "kind changed",
            Cause::Link => "link changed",
            Cause::Unfinished => "unfinished run",
            Cause::EditedDuringRun => "edited during the last run",
            Cause::NoEarlierRun => "no earlier run",
            Cause::UnusableRecord(miss) => return miss.fmt(f),
            Cause::Key => "key changed",
            Cause::Forced => "forced",
            Cause::Input => "an input changed",
            Cause::Relocated => "the project moved",
            Cause::Output => "an output changed",
        })
    }
}
