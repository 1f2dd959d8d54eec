//! Whether a file is what the work left. The proof of that is a stamp from after the work.

use std::io::{BufReader, Read};
use std::path::Path;

use crate::changes::PathNormalizer;
use crate::error::Result;
use crate::platform::{self, FileKind, Stat, Time};
use crate::stamp::{self, ByteList, FollowSymlinks, Scanner, Stamp, Style};

/// Whether the file at `path`, which has `stat`, has the kind of one of `proofs`, and its content
/// or its stat. A stamp that was taken through a symlink is proof for that symlink alone. `seen` is
/// a stamp that has just been taken of the file.
pub fn is_as_left(
    normalizer: &PathNormalizer,
    path: &[u8],
    stat: &Stat,
    proofs: &[Stamp],
    seen: Option<Stamp>,
) -> Result<bool> {
    let file = normalizer.absolute(path);
    let is_same_symlink = |proof| stamp::is_stamped_symlink(&file, proof);
    if stat.kind == FileKind::Symlink && proofs.iter().any(is_same_symlink) {
        return Ok(true);
    }
    let is_alike = |proof: &&Stamp| proof.stat.kind == stat.kind && proof.symlink_digest == 0;
    let proofs = || proofs.iter().filter(is_alike);
    // A proof of a file that could not be read has only its stat to go by.
    let has_same_stat = |proof: &Stamp| match proof.hash {
        Some(_) => proof.vouches_for(&Stamp::of_stat(*stat), normalizer.epoch()),
        None => proof.stat == *stat,
    };
    let seen = seen.filter(|seen| seen.stat == *stat && seen.hash.is_some());
    let hash = || {
        let scanner =
            Scanner { follow_symlinks: FollowSymlinks::Never, ..normalizer.scanner(Style::Hash) };
        scanner.scan(&ByteList::of(&[path]), None).map(|it| it.snapshot.listed.stamp(0))
    };
    Ok(match stat.kind {
        FileKind::File if proofs().any(has_same_stat) => true,
        FileKind::File | FileKind::Symlink if proofs().any(|proof| proof.hash.is_some()) => {
            let now = seen.map_or_else(hash, Ok)?;
            proofs().any(|it| has_same_content(&now, it) || has_lost_its_bytes(&file, stat, it))
        }
        FileKind::File => proofs().any(|proof| has_lost_its_bytes(&file, stat, proof)),
        // These hold no content to lose.
        FileKind::Fifo | FileKind::Socket => proofs().next().is_some(),
        _ => false,
    })
}

/// Whether a stamp in `style` holds the BLAKE3 hash that proofs and traces compare.
pub fn has_plain_hashes(style: Style) -> bool {
    matches!(style, Style::Hash | Style::Full)
}

/// Whether two stamps have one kind and one hash. The mode is not compared, since a file whose mode
/// alone was changed holds nothing of the user's.
pub fn has_same_content(seen: &Stamp, proof: &Stamp) -> bool {
    // A file has no hash if it could not be read, or changed while it was read.
    let is_known = seen.hash.is_some() || seen.stat.kind != FileKind::File;
    is_known && (seen.stat.kind, seen.hash) == (proof.stat.kind, proof.hash)
}

/// Whether a power cut has left the work's own file empty or full of zeros. It then still has the
/// inode and the mtime of its proof, and holds nothing that anyone could miss.
fn has_lost_its_bytes(file: &Path, stat: &Stat, proof: &Stamp) -> bool {
    let is_blank = |file| BufReader::new(file).bytes().all(|byte| byte.is_ok_and(|byte| byte == 0));
    has_stat(proof)
        && (proof.stat.inode, proof.stat.mtime) == (stat.inode, stat.mtime)
        && platform::open_to_read(file).is_ok_and(is_blank)
}

/// A proof that is only a hash has a blank stat, which a user's file could match by chance.
fn has_stat(proof: &Stamp) -> bool {
    proof.stat.kind == FileKind::File
        && proof.symlink_digest == 0
        && proof.stat.mtime != Time::default()
}

/// The directories above an output, as far as they are symlinks.
///
/// Say `out` has become a symlink to your own copy of the outputs. Those files have the work's
/// content, and are still not the work's. So behind a symlink a proof counts only for the very file
/// that it was taken of, and only if the symlink was there before that file was written.
#[derive(Clone, Copy)]
pub struct Route {
    newest_symlink: Option<Time>,
}

impl Route {
    pub fn to(base: &Path, path: &[u8]) -> Route {
        let above = memchr::memchr_iter(b'/', path).map(|slash| &path[..slash.max(1)]);
        let stats = above.filter_map(|dir| platform::lstat(&platform::join(base, dir)).ok());
        let symlinks = stats.filter(|stat| stat.kind == FileKind::Symlink);
        Route { newest_symlink: symlinks.map(|stat| stat.changed()).max() }
    }

    /// Whether the work that left `proof` took this route to the file that now has `stat`.
    pub fn was_taken(self, stat: &Stat, proof: &Stamp) -> bool {
        self.newest_symlink.is_none_or(|made| match has_stat(proof) {
            true => proof.stat.inode == stat.inode && made < proof.stat.changed(),
            false => made < stat.changed(),
        })
    }
}
