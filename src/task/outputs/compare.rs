//! Whether a file on disk is what a run recorded, or what a stored entry lists.

use crate::outputs::has_same_content;
use crate::platform::{FileKind, Privacy};
use crate::stamp::Stamp;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::entry::{Content, OutputNode};

/// Whether a run recorded this kind and content at `path`.
pub fn is_as_recorded(recorded: &FlatSnapshot, path: &[u8], stamp: &Stamp) -> bool {
    recorded.get(path).is_some_and(|old| has_same_content(stamp, old))
}

/// Whether `node` is on disk exactly as its entry lists it, so that a restore can leave it alone.
pub fn is_in_place(node: &OutputNode, on_disk: &FlatSnapshot) -> bool {
    on_disk.get(&node.path).is_some_and(|stamp| has_content_and_mode(stamp, node))
}

/// A file may be more private than its entry says, since the umask can make it so.
pub fn has_content_and_mode(stamp: &Stamp, node: &OutputNode) -> bool {
    let has_mode = match node.content {
        Content::File { is_executable, .. } if cfg!(unix) => {
            stamp.stat.is_executable() == is_executable
                && Privacy::of_mode(stamp.stat.mode) >= node.privacy
        }
        _ => true,
    };
    has_mode && has_same_content(stamp, &stamp_of(&node.content))
}

/// The kind and the hash that a scan finds for `content`.
pub fn stamp_of(content: &Content) -> Stamp {
    let (kind, hash) = match content {
        Content::Dir => (FileKind::Dir, None),
        Content::File { blob, .. } => (FileKind::File, Some(blob.hash)),
        Content::Symlink { target } => (FileKind::Symlink, Some(blake3::hash(target).into())),
    };
    Stamp { hash, ..Stamp::of_kind(kind) }
}
