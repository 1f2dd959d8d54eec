//! Judging and deleting former outputs.

use std::collections::HashMap;
use std::io::{BufReader, Read};
use std::path::PathBuf;

use walkdir::WalkDir;

use super::spared::Spared;
use crate::changes::PathNormalizer;
use crate::error::{IoContext, Result};
use crate::platform::{self, FileKind, Stat, Time, hooks};
use crate::stamp::{self, ByteList, FollowSymlinks, Row, Scanner, Stamp, Style};
use crate::store::disk;

/// What the rule says of the file at a former output's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Nothing is there.
    Absent,
    /// It is what the work left, so it may be deleted.
    Own,
    /// It is an input or another owner's output, or the way to one.
    Spared,
    /// It is not what the work left, so it may be a user's.
    Foreign,
}

/// Deletes a former output only if it is provably what the work left. All paths are normal paths.
///
/// The proof that a file is the work's own is a stamp that was taken after the work. The file must
/// have that stamp's kind, and its content or its stat. A stamp that was taken through a symlink is
/// proof for that symlink alone.
pub struct Remover {
    normalizer: PathNormalizer,
    spared: Spared,
    /// Finding identities costs a stat a file, so the paths to spare wait here until there is
    /// something to delete.
    waiting: Vec<(ByteList, Extent)>,
    /// Until the caller spares something, only directories are spared.
    may_spare_files: bool,
}

#[derive(Clone, Copy)]
enum Extent {
    Entry,
    Tree,
}

impl Remover {
    /// The root and the cache directory are spared, though not the files below them.
    pub fn new(normalizer: &PathNormalizer) -> Remover {
        let cache = normalizer.cache().map(platform::slash_bytes);
        let root = normalizer.has_root().then_some(&b"."[..]);
        let places = root.into_iter().chain(cache.as_deref()).collect();
        Remover {
            normalizer: normalizer.clone(),
            spared: Spared::default(),
            waiting: vec![(places, Extent::Entry)],
            may_spare_files: false,
        }
    }

    /// Spares these inputs or outputs. A directory is spared with all that is below it.
    pub fn spare(&mut self, paths: ByteList) {
        self.may_spare_files |= !paths.is_empty();
        self.waiting.push((paths, Extent::Tree));
    }

    /// Spares these paths, but not what is below one that is a directory.
    pub fn spare_entries(&mut self, paths: ByteList) {
        self.may_spare_files |= !paths.is_empty();
        self.waiting.push((paths, Extent::Entry));
    }

    pub fn is_spared(&mut self, path: &[u8]) -> bool {
        for (paths, extent) in std::mem::take(&mut self.waiting) {
            for path in paths.iter().filter(|path| !path.is_empty()) {
                let path = self.path_of(path);
                match extent {
                    Extent::Entry => _ = self.spared.add_entry(&path),
                    Extent::Tree => self.spared.add_tree(&path),
                }
            }
        }
        self.spared.covers(&self.path_of(path))
    }

    /// Judges the file or symlink at `path`. Any one of `proofs` will do. A directory is foreign.
    pub fn judge(&mut self, path: &[u8], proofs: &[Stamp]) -> Verdict {
        if !disk::exists(&self.path_of(path)) {
            Verdict::Absent
        } else if self.is_spared(path) {
            Verdict::Spared
        } else if self.is_as_left(path, proofs) {
            Verdict::Own
        } else {
            Verdict::Foreign
        }
    }

    /// Deletes the file or symlink at `path` if it is the work's own, and warns if it stays.
    pub fn remove_file(&mut self, path: &[u8], proofs: &[Stamp]) -> Result<Verdict> {
        let verdict = self.remove_quietly(path, proofs)?;
        self.warn_if_kept(path, verdict);
        Ok(verdict)
    }

    /// As [`Remover::remove_file`], for a caller that deals with what stays.
    pub fn remove_quietly(&mut self, path: &[u8], proofs: &[Stamp]) -> Result<Verdict> {
        let verdict = self.judge(path, proofs);
        if verdict == Verdict::Own {
            disk::remove(&self.path_of(path))?;
        }
        Ok(verdict)
    }

    /// As [`Remover::remove_quietly`], for a caller that has just stamped the file as `seen`, with
    /// its hash, so that it is not read again. A directory goes if it has a proof and is empty.
    pub fn remove_stamped(
        &mut self,
        path: &[u8],
        seen: &Stamp,
        proofs: &[Stamp],
    ) -> Result<Verdict> {
        let is_own = proofs.iter().any(|proof| has_same_content(seen, proof))
            || self.has_lost_its_bytes(path, &seen.stat, proofs);
        if seen.stat.kind == FileKind::Dir {
            return if is_own { self.remove_directory(path) } else { Ok(Verdict::Foreign) };
        }
        if self.may_spare_files && self.is_spared(path) {
            return Ok(Verdict::Spared);
        }
        if !is_own {
            return Ok(Verdict::Foreign);
        }
        let path = self.path_of(path);
        let removed = hooks::step("remove", &path).and_then(|()| platform::remove_file(&path));
        disk::unless_absent(removed).cannot("remove", &path).map(|()| Verdict::Own)
    }

    /// Deletes an output of any kind, and warns once if some of it stays. A directory goes file by
    /// file, and then only if it is empty.
    pub fn remove(&mut self, path: &[u8], left: &Row) -> Result<Verdict> {
        let verdict = self.remove_row_quietly(path, left)?;
        self.warn_if_kept(path, verdict);
        Ok(verdict)
    }

    /// As [`Remover::remove`], for a caller that deals with what stays.
    pub fn remove_row_quietly(&mut self, path: &[u8], left: &Row) -> Result<Verdict> {
        if left.below.is_none() || left.stamp.symlink_digest != 0 {
            return self.remove_quietly(path, &[left.stamp]);
        }
        Ok(match platform::lstat(&self.path_of(path)) {
            Err(error) if platform::is_absent(&error) => Verdict::Absent,
            Ok(stat) if stat.kind == FileKind::Dir => {
                let mut directories = Vec::new();
                for (entry, stamp) in left.entries(path) {
                    match stamp.stat.kind {
                        FileKind::Dir => directories.push(entry),
                        _ => _ = self.remove_quietly(entry, &[stamp])?,
                    }
                }
                // A directory sorts after its parent, so the deepest go first.
                directories.sort_unstable();
                for dir in directories.into_iter().rev() {
                    self.remove_directory(dir)?;
                }
                if disk::exists(&self.path_of(path)) { Verdict::Foreign } else { Verdict::Own }
            }
            // A symlink has taken the directory's place, and what it leads to is not the work's.
            _ => Verdict::Foreign,
        })
    }

    /// Whether an output of any kind is there and may be deleted whole, by a caller that does the
    /// deleting. It warns if the output is there and must stay.
    pub fn may_remove_whole(&mut self, path: &[u8], left: &Row) -> bool {
        let mut verdict = self.judge(path, &[left.stamp]);
        if verdict == Verdict::Foreign && left.below.is_some() && left.stamp.symlink_digest == 0 {
            let proofs: HashMap<_, _> = left.entries(path).collect();
            let top = self.path_of(path);
            let is_own = |entry: walkdir::DirEntry| {
                let below = platform::slash_bytes(entry.path().strip_prefix(&top).ok()?);
                let name = if below.is_empty() { path.into() } else { [path, &below].join(&b'/') };
                let proof = *proofs.get(&name[..])?;
                Some(match entry.file_type().is_dir() {
                    true => proof.stat.kind == FileKind::Dir,
                    false => self.is_as_left(&name, &[proof]),
                })
            };
            let mut entries = WalkDir::new(&top).follow_root_links(false).into_iter();
            if entries.all(|entry| entry.ok().and_then(is_own) == Some(true)) {
                verdict = Verdict::Own;
            }
        }
        self.warn_if_kept(path, verdict);
        verdict == Verdict::Own
    }

    /// Deletes a directory that was made for the work, if it is empty and not spared. One that
    /// stays for another reason than being spared is `Foreign`.
    pub fn remove_directory(&mut self, dir: &[u8]) -> Result<Verdict> {
        let path = self.path_of(dir);
        if !platform::lstat(&path).is_ok_and(|stat| stat.kind == FileKind::Dir) {
            return Ok(Verdict::Absent);
        }
        if !path.read_dir().is_ok_and(|mut entries| entries.next().is_none()) {
            return Ok(Verdict::Foreign);
        }
        if self.is_spared(dir) {
            return Ok(Verdict::Spared);
        }
        hooks::step("remove", &path).cannot("remove", &path)?;
        // A directory that has just gained a file, or that is a mount point, simply stays.
        Ok(if platform::remove_dir(&path).is_ok() { Verdict::Own } else { Verdict::Foreign })
    }

    fn is_as_left(&self, path: &[u8], proofs: &[Stamp]) -> bool {
        let Ok(stat) = platform::lstat(&self.path_of(path)) else { return false };
        let is_same_symlink = |proof| stamp::is_stamped_symlink(&self.path_of(path), proof);
        if stat.kind == FileKind::Symlink && proofs.iter().any(is_same_symlink) {
            return true;
        }
        let is_alike = |proof: &&Stamp| proof.stat.kind == stat.kind && proof.symlink_digest == 0;
        let proofs = || proofs.iter().filter(is_alike);
        // The stat of a young file may hide an edit, so its hash decides where there is one.
        let has_same_stat =
            |proof: &Stamp| proof.stat == stat && !(proof.young && proof.hash.is_some());
        match stat.kind {
            FileKind::File if proofs().any(has_same_stat) => true,
            FileKind::File if self.has_lost_its_bytes(path, &stat, proofs()) => true,
            FileKind::File | FileKind::Symlink if proofs().any(|proof| proof.hash.is_some()) => {
                let hash = self.hash_of(path);
                hash.is_some() && proofs().any(|proof| proof.hash == hash)
            }
            // These hold no content to lose.
            FileKind::Fifo | FileKind::Socket => proofs().next().is_some(),
            _ => false,
        }
    }

    /// Whether a power cut has left the work's own file empty or full of zeros. It then still has
    /// the inode and the mtime of its proof, and holds nothing that anyone could miss.
    fn has_lost_its_bytes<'p>(
        &self,
        path: &[u8],
        stat: &Stat,
        proofs: impl IntoIterator<Item = &'p Stamp>,
    ) -> bool {
        let identity = |stat: &Stat| (stat.kind, stat.inode, stat.mtime);
        // A proof that is only a hash has a blank stat, which a user's file could match by chance.
        let is_same_file = |proof: &Stamp| {
            proof.stat.mtime != Time::default() && identity(&proof.stat) == identity(stat)
        };
        let is_blank =
            |file| BufReader::new(file).bytes().all(|byte| byte.is_ok_and(|byte| byte == 0));
        stat.kind == FileKind::File
            && proofs.into_iter().any(is_same_file)
            && platform::open_to_read(&self.path_of(path)).is_ok_and(is_blank)
    }

    fn hash_of(&self, path: &[u8]) -> Option<[u8; 32]> {
        let scanner = Scanner {
            follow_symlinks: FollowSymlinks::Never,
            ..self.normalizer.scanner(Style::Hash)
        };
        scanner.scan(&ByteList::of(&[path]), None).ok()?.snapshot.listed.stamp(0).hash
    }

    pub fn warn_if_kept(&self, path: &[u8], verdict: Verdict) {
        let why = match verdict {
            Verdict::Absent | Verdict::Own => return,
            Verdict::Spared => "it is in use as an input or another output",
            Verdict::Foreign => "it is not what the work left there",
        };
        let path = self.normalizer.path_of(path);
        tracing::warn!(path = %path.display(), "a former output stays, since {why}");
    }

    fn path_of(&self, path: &[u8]) -> PathBuf {
        platform::join(self.normalizer.base(), path)
    }
}

/// Whether two stamps have one kind and one hash. The mode is not compared, since a file whose mode
/// alone was changed holds nothing of the user's.
pub fn has_same_content(seen: &Stamp, proof: &Stamp) -> bool {
    // A file has no hash if it could not be read, or changed while it was read.
    let is_known = seen.hash.is_some() || seen.stat.kind != FileKind::File;
    is_known && (seen.stat.kind, seen.hash) == (proof.stat.kind, proof.hash)
}
