//! What counts as a change.

use serde::{Deserialize, Serialize};

/// What counts as a change to a file.
///
/// In every style a run with no change costs one stat a file: a hash is reused for as long as the
/// file's size, times and inode stay the same. So [`Hash`](Style::Hash) is the one to pick first.
///
/// A listed symlink is followed. A listed directory stands for everything below it, names included.
/// Below it, a symlink to a directory counts by its target's name and is not entered. A missing
/// file is no error: it is a change when it appears. A FIFO, socket or device counts by its kind
/// and is never opened.
#[doc(alias = "change_detection")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Style {
    /// Only appearing or vanishing is a change. What is below a directory does not count.
    #[doc(alias = "PlainFileInfo")]
    Exists,
    /// A different modification time (an older one too), size, kind, executable bit or symlink
    /// target is a change.
    ///
    /// A file that is under two seconds old is hashed all the same, however large it is, because a
    /// second edit could get the same time.
    #[doc(alias = "ModifiedFileInfo")]
    LastModified,
    /// A different content, kind or executable bit is a change, and a touch is not. The digest is
    /// BLAKE3.
    #[doc(alias = "HashFileInfo")]
    Hash,
    /// Whatever `LastModified` or `Hash` sees.
    #[doc(alias = "HashModifiedFileInfo")]
    Full,
    /// As `Hash`, with the digest that sbt and `sha1sum` give.
    Sha1,
}

impl Style {
    pub(crate) fn sees_content(self) -> bool {
        matches!(self, Style::Hash | Style::Full | Style::Sha1)
    }

    pub(crate) fn sees_time(self) -> bool {
        matches!(self, Style::LastModified | Style::Full)
    }
}
