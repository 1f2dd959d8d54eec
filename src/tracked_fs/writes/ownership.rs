//! The owner of one store's outputs: it prepares each write, and removes what is no longer made.

use std::collections::HashSet;
use std::fs;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::claims::{self, Claim, Claims, Note};
use crate::error::{IoContext, Result};
use crate::outputs::{Fate, Remover, Verdict, has_same_content};
use crate::parallel::threads::lock;
use crate::platform::{FileKind, hooks};
use crate::stamp::{ByteList, Stamp, walk};
use crate::store::{Journal, Need, disk, names};
use crate::tracked_fs::reads::{Answer, Observer, Target};

pub struct Ownership {
    pub observer: Arc<Observer>,
    pub journal: Journal,
    /// Whether a failure to write the journal is an error or a warning.
    need: Need,
    state: Mutex<OwnedFiles>,
}

struct OwnedFiles {
    claims: Claims,
    /// The paths that this run has begun to write. They are never removed to make room.
    written: HashSet<Bytes>,
    /// The former outputs that were in the way of a write. An edited one is still on disk.
    in_the_way: HashSet<Bytes>,
    /// Removes the former outputs that are in the way of a write.
    remover: Remover,
    /// Deals with a plain file that the work is about to write. It spares nothing, since the write
    /// would not.
    overwriter: Remover,
}

/// What a write needs of the plain file that is at its path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EarlierFile {
    /// It is overwritten, with bytes that have this hash if that is known.
    Overwritten(Option<[u8; 32]>),
    /// Another program will write, and may add to what it finds, as `ar` does.
    Removed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sweep {
    /// The traces may be out of date. So a claimed file that is spared, as when a trace has it as
    /// an input, keeps its claim for a later sweep.
    BeforeWork,
    AfterWork,
}

impl Ownership {
    pub fn new(
        observer: &Arc<Observer>,
        journal: Journal,
        need: Need,
        mut claims: Claims,
    ) -> Ownership {
        for temp in std::mem::take(&mut claims.temporaries) {
            if names::suffix_of(&temp) == Some(names::TEMP) {
                let _ = disk::remove(&observer.normalizer.absolute(&temp));
            }
        }
        let [remover, overwriter] = [(); 2].map(|()| Remover::new(&observer.normalizer));
        let [written, in_the_way] = Default::default();
        let state = Mutex::new(OwnedFiles { claims, written, in_the_way, remover, overwriter });
        Ownership { observer: observer.clone(), journal, need, state }
    }

    /// `remover` spares the inputs that are known before the work.
    pub fn begin_work(&self, remover: Remover) {
        lock(&self.state).remover = remover;
    }

    /// Claims an output from an earlier run's trace. A run that was killed since may have left
    /// something else at `path`, so that run's claim stays too.
    pub fn claim_former(&self, source: &Bytes, path: &Bytes, left: Answer) {
        let claims = &mut lock(&self.state).claims;
        // After a conflict, the trace has the output as unknown. That adds nothing to a claim that
        // is already there.
        if left != Answer::Unknown || !claims.by_path.contains_key(path) {
            claims.add(path.clone(), Claim::new(source, left));
        }
    }

    /// Claims what work has just left.
    pub fn claim(&self, source: &Bytes, path: &Bytes, left: Answer) {
        let claim = Claim::new(source, left);
        lock(&self.state).claims.apply(Note::Claim { path: path.clone(), claim });
    }

    pub fn claims_on(&self, path: &[u8]) -> Vec<Claim> {
        lock(&self.state).claims.by_path.get(path).cloned().unwrap_or_default()
    }

    pub fn has_anything_to_sweep(&self) -> bool {
        let claims = &lock(&self.state).claims;
        !claims.by_path.is_empty() || !claims.directories.is_empty()
    }

    pub fn has_claim_by(&self, is_chosen: impl Fn(&[u8]) -> bool) -> bool {
        lock(&self.state).claims.by_path.values().flatten().any(|claim| is_chosen(&claim.source))
    }

    /// Whether some source of this store has written `path`, in this run or an earlier one.
    pub fn is_known_output(&self, path: &[u8]) -> bool {
        self.is_former_output(path) || lock(&self.state).written.contains(path)
    }

    /// Whether some source of this store wrote `path` in an earlier run.
    pub fn is_former_output(&self, path: &[u8]) -> bool {
        self.observer.outputs.stored(path).is_some()
            || lock(&self.state).claims.by_path.contains_key(path)
    }

    /// Whether `path` was a former output until [`Ownership::make_room`] ended its claims.
    pub fn was_in_the_way(&self, path: &[u8]) -> bool {
        lock(&self.state).in_the_way.contains(path)
    }

    pub fn pack_claims(&self) -> Bytes {
        claims::pack(&lock(&self.state).claims.to_notes(), || self.observer.root_identity())
    }

    /// Appends `notes` to the journal, from which a later run learns them if this one is killed.
    pub fn note(&self, notes: Vec<Note>) -> Result<()> {
        if notes.is_empty() {
            return Ok(());
        }
        let packed = claims::pack(&notes, || self.observer.root_identity());
        // The record must know these directories even if the journal cannot be written.
        let made = notes.into_iter().filter(|note| matches!(note, Note::Directory(_)));
        made.for_each(|note| lock(&self.state).claims.apply(note));
        self.need.check(self.journal.append(packed)).map(drop)
    }

    /// Removes the former outputs that keep `target` from being written afresh: one where it needs
    /// a directory, and a directory or symlink at the path itself. A plain file there stays, unless
    /// `earlier` says otherwise or it is read-only.
    pub fn make_room(&self, target: &Target, earlier: EarlierFile) -> Result<()> {
        let path = &target.normal;
        let OwnedFiles { claims, written, in_the_way, remover, overwriter } =
            &mut *lock(&self.state);
        if !written.insert(path.clone()) {
            return Ok(());
        }
        unlock_above(path, claims, remover);
        let above = parents_of(path).map(|parent| path.slice_ref(parent));
        let mut blockers: Vec<_> =
            above.filter(|parent| claims.by_path.contains_key(parent)).collect();
        // A directory, or a symlink that leads to one, is no obstacle above the path.
        blockers.retain(|parent| !self.observer.normalizer.absolute(parent).is_dir());
        match target.absolute.symlink_metadata() {
            Err(_) => {}
            Ok(found) if !found.is_file() => blockers.extend(claims.at_or_below(path)),
            Ok(found) => {
                let plain_file = Stamp::of_kind(FileKind::File);
                let new = match earlier {
                    EarlierFile::Overwritten(hash) => Some(Stamp { hash, ..plain_file }),
                    EarlierFile::Removed => None,
                };
                let is_in_the_way = new.is_none_or(|new| {
                    found.permissions().readonly()
                        && overwriter.is_as_left(path, &[new]) != Some(true)
                });
                if !is_in_the_way || !claims.by_path.contains_key(path) {
                    let mut proofs = self.proofs_of(path, claims);
                    proofs.extend(new);
                    return overwriter.before_overwrite(path, &proofs);
                }
                in_the_way.insert(path.clone());
                return self.remove_claimed(path, Fate::InTheWay, claims, overwriter).map(drop);
            }
        }
        blockers.retain(|blocker| blocker == path || !written.contains(blocker));
        for blocker in &blockers {
            // An edited file in a directory of outputs stays, and a program may then overwrite it.
            if self.remove_claimed(blocker, Fate::Former, claims, remover)? == Verdict::Foreign {
                overwriter.before_overwrite(blocker, &[])?;
            }
            in_the_way.insert(blocker.clone());
        }
        let prefix = walk::prefix_of(path);
        let below =
            claims.directories.range(path.clone()..).take_while(|dir| dir.starts_with(path));
        let below = below.filter(|dir| *dir == path || dir.starts_with(&prefix)).cloned().collect();
        remove_directories(below, claims, remover)
    }

    /// Notes `notes` and the directories that `target` lacks, and only then makes those.
    pub fn prepare(&self, target: &Target, mut notes: Vec<Note>) -> Result<()> {
        let path_of = |dir: &[u8]| self.observer.normalizer.absolute(dir);
        let missing = parents_of(&target.normal).take_while(|dir| !disk::exists(&path_of(dir)));
        let missing: Vec<_> = missing.map(|dir| target.normal.slice_ref(dir)).collect();
        notes.extend(missing.iter().cloned().map(Note::Directory));
        self.note(notes)?;
        let Some(parent) = missing.first().map(|dir| path_of(dir)) else { return Ok(()) };
        hooks::step("mkdir", &parent)
            .and_then(|()| fs::create_dir_all(&parent))
            .cannot("create the directory of", target.given)
    }

    /// Ends the claims on each path if `is_done` holds for all the sources that claim it, and removes
    /// the file if it is none of the traces' `outputs`. One that is in an `unchecked` trace keeps its
    /// claims, which may be the only proof of what it holds. Then removes each empty directory that
    /// was made for outputs, unless it holds one or is among the traces' `directories`.
    pub fn sweep(
        &self,
        when: Sweep,
        mut remover: Remover,
        [outputs, unchecked, directories]: [&ByteList; 3],
        is_done: impl Fn(&[u8]) -> bool,
    ) -> Result<()> {
        let claims = &mut lock(&self.state).claims;
        let is_over = |by: &[Claim]| by.iter().all(|by| is_done(&by.source));
        let is_current =
            |path: &[u8]| outputs.find(path).is_some() && unchecked.find(path).is_none();
        claims.by_path.retain(|path, by| !(is_current(path) && is_over(by)));
        let (former, kept): (Vec<_>, Vec<_>) = claims
            .by_path
            .iter()
            .partition(|(path, by)| outputs.find(path).is_none() && is_over(by));
        remover.spared.add_entries(kept.iter().map(|(path, _)| path).collect());
        remover.spared.add_entries(outputs.clone());
        let mut former: Vec<_> = former.into_iter().map(|(path, _)| path.clone()).collect();
        match when {
            Sweep::BeforeWork => former.retain(|path| !remover.spared.covers(path)),
            Sweep::AfterWork => remover.respell(&ByteList::of(&former), outputs)?,
        }
        // One file that cannot be removed keeps its claim, and does not hold up the others.
        let remove = |path| self.remove_claimed(path, Fate::Former, claims, &mut remover).map(drop);
        let removed = former.iter().map(remove).fold(Ok(()), Result::and);
        let is_needed = |dir: &[u8]| {
            let prefix = walk::prefix_of(dir);
            let next = outputs.lower_bound(&prefix);
            directories.find(dir).is_some()
                || (next < outputs.len() && outputs.get(next).starts_with(&prefix))
        };
        let needless = claims.directories.iter().filter(|dir| !is_needed(dir)).cloned().collect();
        removed.and(remove_directories(needless, claims, &mut remover))
    }

    /// Removes the file at `path`, and ends the claims on it. If one of them does not know what was
    /// left, the file is most likely the work's, but may be a user's.
    fn remove_claimed(
        &self,
        path: &Bytes,
        fate: Fate,
        claims: &mut Claims,
        remover: &mut Remover,
    ) -> Result<Verdict> {
        let proofs = self.proofs_of(path, claims);
        let is_in_doubt =
            claims.by_path.get(path).into_iter().flatten().any(|it| it.left.is_none());
        let fate = match fate {
            Fate::Former if is_in_doubt => Fate::Unproven,
            Fate::Former if proofs.is_empty() => Fate::Stays,
            fate => fate,
        };
        unlock_above(path, claims, remover);
        let known = |entry: &[u8]| fate.with(proofs.iter().copied().filter(|_| entry == path));
        let verdict = remover.remove(path, &known)?;
        if verdict != Verdict::Unreadable {
            claims.by_path.remove(path);
        }
        Ok(verdict)
    }

    fn proofs_of(&self, path: &[u8], claims: &Claims) -> Vec<Stamp> {
        let by = claims.by_path.get(path).into_iter().flatten();
        let mut proofs: Vec<_> = by.filter_map(|claim| claim.left?.to_proof()).collect();
        // A claim has only a hash. The stored stamp of that content says which file had it, too.
        if let Some(stored) = self.observer.outputs.stored(path) {
            let same = proofs.iter_mut().filter(|proof| has_same_content(&stored, proof));
            same.for_each(|proof| *proof = stored);
        }
        proofs
    }
}

/// Removes those of the sorted `dirs`, which were made for outputs, that are empty.
fn remove_directories(dirs: Vec<Bytes>, claims: &mut Claims, remover: &mut Remover) -> Result<()> {
    // A directory sorts after its parent, so the deepest go first.
    for dir in dirs.iter().rev() {
        unlock_above(dir, claims, remover);
        let known = |entry: &[u8]| match entry == dir {
            true => Fate::Former.with([Stamp::of_kind(FileKind::Dir)]),
            false => Fate::Stays.with([]),
        };
        if !remover.is_directory(dir) || remover.remove(dir, &known)? == Verdict::Removed {
            claims.directories.remove(dir);
        }
    }
    Ok(())
}

/// The work may have left the directory of `path` read-only, as Go does with a module's.
fn unlock_above(path: &[u8], claims: &Claims, remover: &Remover) {
    if let Some(dir) = parents_of(path).next().filter(|dir| claims.directories.contains(*dir)) {
        remover.unlock(dir);
    }
}

/// The directories above a normal path, nearest first.
fn parents_of(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    memchr::memrchr_iter(b'/', path).filter(|&slash| slash > 0).map(|slash| &path[..slash])
}
