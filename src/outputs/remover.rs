//! The one rule for deleting: restamp deletes a file only if it is provably what the work left.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::Path;

use super::aliases::{self, Spared};
use super::proof::{self, Route};
use super::trash::Trash;
use crate::changes::PathNormalizer;
use crate::error::{Error, IoContext, Result};
use crate::platform::{self, FileKind, Stat, hooks};
use crate::stamp::{ByteList, Row, Stamp, walk};
use crate::store::disk;

/// What a caller wants for one path. The last three delete what is provably the work's own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// It stays with all that is below it.
    Stays,
    /// It stays, and if it is a directory, each of its entries has its own fate.
    Entered,
    /// It is no longer an output. Anything but the work's own file stays.
    Former,
    /// A run may have written it and left no proof. Anything but the work's own file goes to the
    /// trash, unless it lies behind a symlink that is newer than it.
    Unproven,
    /// An output is about to take its place. Anything but the work's own file goes to the trash.
    InTheWay,
}

/// What a caller knows of one path.
pub struct Evidence {
    pub fate: Fate,
    /// Stamps that were taken after the work. Any one of them can prove the file to be its own.
    pub proofs: Vec<Stamp>,
    /// A stamp that the caller has just taken, which saves hashing the file again.
    pub seen: Option<Stamp>,
}

impl Fate {
    pub fn with(self, proofs: impl IntoIterator<Item = Stamp>) -> Evidence {
        Evidence { fate: self, proofs: Vec::from_iter(proofs), seen: None }
    }
}

/// What became of a path. For a directory it is the last in this order among its entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Absent,
    /// It was deleted, or moved to the trash.
    Removed,
    /// The caller wants it to stay, or it is a mount point.
    Wanted,
    /// It is an input or another owner's output, or the way to one.
    Spared,
    /// It is not what the work left, so it may be a user's.
    Foreign,
    /// It could not be read, so a later attempt may end otherwise.
    Unreadable,
}

/// Removes outputs. All paths are normal paths.
pub struct Remover {
    normalizer: PathNormalizer,
    pub spared: Spared,
    pub trash: Trash,
    /// For a caller that does the deleting. Read-only directories are still made writable.
    pub is_dry_run: bool,
}

impl Remover {
    pub fn new(normalizer: &PathNormalizer) -> Remover {
        let trash = Trash::new(normalizer.base(), normalizer.trash_parent());
        let spared = Spared::new(normalizer);
        Remover { normalizer: normalizer.clone(), spared, trash, is_dry_run: false }
    }

    /// Removes the output at `path` as far as the rule allows, and warns once if some of it stays.
    ///
    /// `known` is asked about `path` and each path below it. A directory goes entry by entry, and
    /// then only if it is empty. No symlink at or below `path` is followed.
    pub fn remove(&mut self, path: &[u8], known: &dyn Fn(&[u8]) -> Evidence) -> Result<Verdict> {
        let verdict = self.remove_entry(path, Route::to(self.normalizer.base(), path), known)?;
        if let Some(why) = verdict.why_it_stays() {
            let path = self.normalizer.path_of(path);
            tracing::warn!(path = %path.display(), "a former output stays, since {why}");
        }
        Ok(verdict)
    }

    /// As [`Remover::remove`], for a former output that the work `left` as this row has it.
    pub fn remove_former(&mut self, path: &[u8], left: &Row) -> Result<Verdict> {
        let proofs: HashMap<_, _> = match left.stamp.symlink_digest {
            0 => left.entries(path).collect(),
            _ => [(path, left.stamp)].into(),
        };
        self.remove(path, &|entry| Fate::Former.with(proofs.get(entry).copied()))
    }

    fn remove_entry(
        &mut self,
        path: &[u8],
        route: Route,
        known_of: &dyn Fn(&[u8]) -> Evidence,
    ) -> Result<Verdict> {
        let known = known_of(path);
        if known.fate == Fate::Stays {
            return Ok(Verdict::Wanted);
        }
        // A scan marks a directory that it cannot list with an entry that no file can be.
        if path.last() == Some(&0) {
            return Ok(Verdict::Absent);
        }
        let file = self.normalizer.absolute(path);
        let stat = match platform::lstat(&file) {
            Err(error) if platform::is_absent(&error) => return Ok(Verdict::Absent),
            Err(error) => return unless_former(&known, Error::io("stat", &file, error)),
            Ok(stat) => stat,
        };
        let may_be_trashed = known.fate == Fate::InTheWay
            || (known.fate == Fate::Unproven && route.was_taken(&stat, &Stamp::default()));
        let mut proofs = known.proofs.iter().filter(|proof| route.was_taken(&stat, proof));
        if stat.kind == FileKind::Dir {
            let is_own = proofs.any(|it| it.stat.kind == FileKind::Dir && it.symlink_digest == 0);
            if !(is_own || may_be_trashed || known.fate == Fate::Entered) {
                return Ok(Verdict::Foreign);
            }
            unlock(&file, &stat);
            let mut entries = Vec::new();
            let prefix = walk::prefix_of(path);
            let listed = platform::list(&file, |name, _| entries.push([&prefix, name].concat()));
            if let Err(error) = disk::unless_absent(listed) {
                return unless_former(&known, Error::io("list", &file, error));
            }
            entries.sort_unstable();
            let mut verdict = Verdict::Absent;
            for entry in entries.iter().rev() {
                verdict = verdict.max(self.remove_entry(entry, route, known_of)?);
            }
            return match known.fate {
                _ if verdict > Verdict::Removed => Ok(verdict),
                Fate::Entered => Ok(Verdict::Wanted),
                fate => self.remove_empty_directory(path, fate),
            };
        }

        if known.fate == Fate::Entered {
            return Ok(Verdict::Wanted);
        }
        if self.spared.may_hold_files() && self.spared.covers(path) {
            return Ok(Verdict::Spared);
        }
        let proofs = Vec::from_iter(proofs.copied());
        match proof::is_as_left(&self.normalizer, path, &stat, &proofs, known.seen) {
            Ok(true) if self.is_dry_run => {}
            Ok(true) => {
                let removed =
                    hooks::step("remove", &file).and_then(|()| platform::remove_file(&file));
                disk::unless_absent(removed).cannot("remove", &file)?;
            }
            _ if may_be_trashed => self.trash.move_in(path)?,
            Ok(false) => return Ok(Verdict::Foreign),
            Err(_) => return Ok(Verdict::Unreadable),
        }
        Ok(Verdict::Removed)
    }

    fn remove_empty_directory(&mut self, dir: &[u8], fate: Fate) -> Result<Verdict> {
        if fate != Fate::InTheWay && self.spared.covers(dir) {
            return Ok(Verdict::Spared);
        }
        let path = self.normalizer.absolute(dir);
        if self.is_dry_run {
            return Ok(Verdict::Removed);
        }
        hooks::step("remove", &path).cannot("remove", &path)?;
        let Err(error) = disk::unless_absent(platform::remove_dir(&path)) else {
            return Ok(Verdict::Removed);
        };
        match error.kind() {
            ErrorKind::ResourceBusy => Ok(Verdict::Wanted),
            _ if fate != Fate::InTheWay => Ok(Verdict::Foreign),
            _ => Err(Error::io("remove", &path, error)),
        }
    }

    /// The work is about to write the file at `path`. Unless one of `proofs` shows that file to be
    /// its own, the trash gets a copy, and keeps it if the file then changes.
    pub fn before_overwrite(&mut self, path: &[u8], proofs: &[Stamp]) -> Result<()> {
        match self.is_as_left(path, proofs) {
            Some(false) => self.trash.back_up(path),
            _ => Ok(()),
        }
    }

    /// Whether the file at `path` is what one of `proofs` says. It is `None` if that is unknown.
    pub fn is_as_left(&self, path: &[u8], proofs: &[Stamp]) -> Option<bool> {
        let stat = platform::lstat(&self.normalizer.absolute(path)).ok()?;
        proof::is_as_left(&self.normalizer, path, &stat, proofs, None).ok()
    }

    pub fn is_directory(&self, path: &[u8]) -> bool {
        platform::lstat(&self.normalizer.absolute(path))
            .is_ok_and(|stat| stat.kind == FileKind::Dir)
    }

    /// Makes writable a directory that was made for the work, if the work left it read-only.
    pub fn unlock(&self, dir: &[u8]) {
        let path = self.normalizer.absolute(dir);
        if let Ok(stat) = platform::lstat(&path)
            && platform::is_locked(stat.mode)
            && Route::to(self.normalizer.base(), dir).was_taken(&stat, &Stamp::default())
        {
            unlock(&path, &stat);
        }
    }

    /// Where case is ignored, the `former` output `Foo.js` is the `current` output `foo.js`. This
    /// gives such a file its new spelling, and spares it.
    pub fn respell(&mut self, former: &ByteList, current: &ByteList) -> Result<()> {
        if former.is_empty() {
            return Ok(());
        }
        let former: HashMap<_, _> = former.iter().map(|old| (aliases::folded(old), old)).collect();
        for new in current.iter() {
            let Some(old) = former.get(&aliases::folded(new)) else { continue };
            self.spared.add_trees(ByteList::of(&[new]));
            let [old, new] = [old, new].map(|path| self.normalizer.absolute(path));
            if old.file_name() != new.file_name() && aliases::is_one_entry(&old, &new) {
                // Some systems pass over a rename that changes only the case.
                let between = disk::temp_beside(&old);
                let renamed =
                    disk::rename(&old, &between).and_then(|()| disk::rename(&between, &new));
                renamed.cannot("rename", &old)?;
            }
        }
        Ok(())
    }
}

impl Verdict {
    pub fn why_it_stays(self) -> Option<&'static str> {
        match self {
            Verdict::Absent | Verdict::Removed | Verdict::Wanted => None,
            Verdict::Spared => Some("it is in use as an input or another output"),
            Verdict::Foreign => Some("it is not what the work left there"),
            Verdict::Unreadable => Some("it cannot be read"),
        }
    }
}

/// A former output that cannot be examined can stay. Anything else had to go.
fn unless_former(known: &Evidence, error: Error) -> Result<Verdict> {
    if known.fate == Fate::Former { Ok(Verdict::Unreadable) } else { Err(error) }
}

/// If this fails, the change that needed it reports the error.
fn unlock(path: &Path, stat: &Stat) {
    if stat.kind == FileKind::Dir && platform::is_locked(stat.mode) {
        let _ = platform::make_writable(path);
    }
}
