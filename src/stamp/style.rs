//! What counts as a change.

use serde::{Deserialize, Serialize};

/// What counts as a change to a file.
///
/// In every style a run with no change costs one stat a file: a hash is reused for as long as the
/// file's size, times and inode stay the same. So [`Hash`](Style::Hash) is the one to pick first.
///
/// A listed link is followed. A listed directory stands for everything below it, names included;
/// there, a link to a directory counts by its target's name and is not entered. A missing file is
/// a state like any other. A FIFO, socket or device counts by its kind and is never opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Style {
    /// Appearing or vanishing. A directory stands for itself alone.
    #[doc(alias = "PlainFileInfo")]
    Exists,
    /// Any other modification time (older too), size, kind, executable bit or link target.
    #[doc(alias = "ModifiedFileInfo")]
    LastModified,
    /// Other content, kind or executable bit. A touch is no change. The digest is BLAKE3.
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
