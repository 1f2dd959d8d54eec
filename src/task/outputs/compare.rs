//! Whether a file on disk is what a run recorded, or what a stored entry lists.

use crate::platform::FileKind;
use crate::stamp::Stamp;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::entry::{Content, OutputNode};

/// Whether a run recorded this kind and content at `path`. The mode is not compared, since a file
/// whose mode alone was changed holds nothing of the user's.
pub fn is_as_recorded(recorded: &FlatSnapshot, path: &[u8], stamp: &Stamp) -> bool {
    let content = |stamp: &Stamp| (stamp.stat.kind, stamp.hash);
    // A file has no hash if it changed while it was read. Its content is then unknown.
    let is_unknown = stamp.stat.kind == FileKind::File && stamp.hash.is_none();
    !is_unknown && recorded.get(path).is_some_and(|old| content(old) == content(stamp))
}

/// Whether `node` is on disk exactly as its entry lists it, so that a restore can leave it alone.
pub fn is_in_place(node: &OutputNode, on_disk: &FlatSnapshot) -> bool {
    on_disk.get(&node.path).is_some_and(|stamp| has_content_and_mode(stamp, &node.content))
}

pub fn has_content_and_mode(stamp: &Stamp, content: &Content) -> bool {
    let is_executable = matches!(content, Content::File { is_executable: true, .. });
    has_content(stamp, content) && (stamp.stat.is_executable() == is_executable || cfg!(windows))
}

pub fn has_content(stamp: &Stamp, content: &Content) -> bool {
    match (content, stamp.stat.kind) {
        (Content::Dir, FileKind::Dir) => true,
        (Content::File { blob, .. }, FileKind::File) => stamp.hash == Some(blob.hash),
        (Content::Link { target }, FileKind::Symlink) => {
            stamp.hash == Some(blake3::hash(target).into())
        }
        _ => false,
    }
}
