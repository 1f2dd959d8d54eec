//! The proof of what work left, for outputs that the work writes unseen and then lists.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::proof::has_plain_hashes;
use super::remover::{Remover, Verdict};
use crate::changes::FileList;
use crate::error::Result;
use crate::platform::{self, FileKind};
use crate::stamp::{
    FileTime, FollowSymlinks, OnUnreadable, Row, Scanner, Snapshot, Stamp, Style, Table,
};

/// Stamps of outputs by content, whatever style they are tracked in. The stamp of a missing file
/// proves nothing, and so stands for a file that is not known to be the work's.
#[derive(Clone, PartialEq, Eq)]
pub struct ListedProof(Snapshot);

impl ListedProof {
    /// The proof that is in a tracker's own stamps of its `outputs`. It is empty unless their style
    /// is `Hash` or `Full`.
    pub fn implied_by(outputs: &Snapshot) -> ListedProof {
        ListedProof(match has_plain_hashes(outputs.style) {
            true => Snapshot { style: Style::Hash, ..outputs.clone() },
            false => Snapshot::empty(Style::Hash),
        })
    }

    /// The proof of what is at the paths of `outputs` now. They must have just been stamped. A file
    /// that still has its stat in `self` is not hashed again.
    pub fn restamp(&self, base: &Path, outputs: &Snapshot) -> Result<ListedProof> {
        if has_plain_hashes(outputs.style) {
            return Ok(ListedProof::implied_by(outputs));
        }
        let scanner =
            Scanner { follow_symlinks: FollowSymlinks::Never, ..lenient(base, Style::Hash) };
        Ok(ListedProof(scanner.scan(&outputs.listed.paths, Some(&self.0))?.snapshot))
    }

    /// Makes a proof for a record that has none. It covers each file that still has the stat or the
    /// SHA-1 in `outputs`. It is `None` if there is nothing to gain.
    pub fn recover(base: &Path, outputs: &Snapshot) -> Result<Option<ListedProof>> {
        let Snapshot { style, listed, .. } = outputs;
        if has_plain_hashes(*style) || *style == Style::Exists || listed.len() == 0 {
            return Ok(None);
        }
        // The comparison comes second, so that it sees an edit made while the files were hashed.
        let hashed = lenient(base, Style::Hash).scan(&listed.paths, None)?.snapshot;
        let now = lenient(base, *style).scan(&listed.paths, Some(outputs))?.snapshot;
        let then: HashMap<_, _> = files_of(outputs).collect();
        let now: HashMap<_, _> = files_of(&now).collect();
        Ok(Some(ListedProof(patch(&hashed, |path, _| match then.get(path).zip(now.get(path)) {
            Some((then, now)) if is_same(then, now) => None,
            _ => Some(Stamp::default()),
        }))))
    }

    /// The proof that follows this one, given the stamps from `before` and `after` work that began
    /// at `start`.
    ///
    /// Say a user edits an output or adds a file to a directory, and the work lists that output
    /// without writing it. The user's file must not pass for the work's, so it gains no proof.
    pub fn next(
        &self,
        base: &Path,
        before: &ListedProof,
        start: FileTime,
        after: &ListedProof,
    ) -> ListedProof {
        let proven: HashMap<_, _> = files_of(&self.0).collect();
        let seen_before: HashMap<_, _> = files_of(&before.0).collect();
        let is_the_works = |path: &[u8], now: &Stamp| match seen_before.get(path) {
            _ if proven.get(path).is_some_and(|proof| is_same(proof, now)) => true,
            Some(seen) => seen.stat != now.stat || !is_same(seen, now),
            // A file that the work newly lists is its own. For one below a listed directory, only
            // its time can tell.
            None if after.0.listed.paths.find(path).is_some() => true,
            None => platform::lstat(&platform::join(base, path))
                .is_ok_and(|stat| start.is_known_and_not_after(&stat)),
        };
        ListedProof(patch(&after.0, |path, now| {
            (!is_the_works(path, now)).then(|| proven.get(path).copied().unwrap_or_default())
        }))
    }

    /// Deletes those of `outputs` that are the work's own, and gives the paths of those that are
    /// gone.
    pub fn remove(&self, remover: &mut Remover, outputs: &FileList) -> Result<Vec<PathBuf>> {
        let mut removed = Vec::new();
        for (index, path) in outputs.paths.iter().enumerate() {
            // Work that lists a directory of inputs, or the root, has not made all that is in it.
            let proven = self.0.listed.paths.find(path).filter(|_| !remover.spared.covers(path));
            let left = proven.map_or_else(Row::default, |at| self.0.row(at));
            if remover.remove_former(path, &left)? == Verdict::Removed {
                removed.push(outputs.path(index).to_owned());
            }
        }
        Ok(removed)
    }

    pub fn write(&self, sections: &mut Vec<Bytes>) {
        self.0.write(sections);
    }

    pub fn read(sections: &mut &[Bytes]) -> Option<ListedProof> {
        Snapshot::read(sections).filter(|snapshot| snapshot.style == Style::Hash).map(ListedProof)
    }
}

/// A scanner that does not fail on an unreadable output, since that is no error under
/// `Style::Exists`. Such an output gets no proof.
fn lenient(base: &Path, style: Style) -> Scanner<'_> {
    Scanner { on_unreadable: OnUnreadable::CountAsChanged, ..Scanner::new(base, style) }
}

/// A directory needs no proof, since it is removed only once it is empty.
fn needs_proof(stamp: &Stamp) -> bool {
    stamp.symlink_digest != 0 || !matches!(stamp.stat.kind, FileKind::Dir | FileKind::Missing)
}

fn files_of(snapshot: &Snapshot) -> impl Iterator<Item = (&[u8], Stamp)> {
    snapshot.tables().flat_map(Table::iter).filter(|(_, stamp)| needs_proof(stamp))
}

fn is_same(old: &Stamp, new: &Stamp) -> bool {
    match old.hash.zip(new.hash) {
        _ if old.symlink_digest != 0 || new.symlink_digest != 0 => {
            old.symlink_digest == new.symlink_digest
        }
        Some((old, new)) => old == new,
        None => old.stat == new.stat,
    }
}

/// A copy of `snapshot`, with each file's stamp replaced if `replacement` gives another.
fn patch(snapshot: &Snapshot, replacement: impl Fn(&[u8], &Stamp) -> Option<Stamp>) -> Snapshot {
    let patch_table = |table: &Table| {
        let files = table.iter().enumerate().filter(|(_, (_, stamp))| needs_proof(stamp));
        table
            .patched(files.filter_map(|(at, (path, stamp))| Some((at, replacement(path, &stamp)?))))
    };
    let Snapshot { style, listed, mut below } = snapshot.map_tables(patch_table);
    // What is below a path counts only while that path is a directory of the work's.
    below.retain(|(at, _)| listed.stamp(*at).stat.kind == FileKind::Dir);
    Snapshot { style, listed, below }
}
