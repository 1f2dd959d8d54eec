//! The owner of one store's outputs: it prepares each write, and removes what is no longer made.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::claims::{self, Claim, Claims, Note};
use super::replace::Replacement;
use crate::error::{IoContext, Result};
use crate::outputs::{Remover, Verdict, has_same_content, trash};
use crate::parallel::threads::lock;
use crate::platform::{self, hooks};
use crate::stamp::{ByteList, Stamp, walk};
use crate::store::{Journal, Need, disk, names};
use crate::tracked_fs::reads::{Answer, Observer, Target};

pub struct Ownership {
    pub observer: Arc<Observer>,
    pub journal: Journal,
    /// Whether a failure to write the journal is an error or a warning.
    need: Need,
    state: Mutex<State>,
}

struct State {
    claims: Claims,
    /// The paths that this run has begun to write. They are never removed to make room.
    written: HashSet<Bytes>,
    /// The former outputs that were in the way of a write. An edited one is still on disk.
    in_the_way: HashSet<Bytes>,
    /// Removes the former outputs that are in the way of a write.
    remover: Remover,
}

/// Which trace has a claimed path as an output.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holder {
    Nobody,
    /// One that this run has made or confirmed, so the claims on the path are needless.
    Current,
    /// One that this run has not checked. A claim may be the only proof of what the file holds.
    Unchecked,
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
                let _ = disk::remove(&platform::join(observer.normalizer.base(), &temp));
            }
        }
        let remover = Remover::new(&observer.normalizer);
        let [written, in_the_way] = Default::default();
        let state = Mutex::new(State { claims, written, in_the_way, remover });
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
        self.need.check(self.journal.append(packed))?;
        let made = notes.into_iter().filter(|note| matches!(note, Note::Directory(_)));
        made.for_each(|note| lock(&self.state).claims.apply(note));
        Ok(())
    }

    /// Removes the former outputs that keep `target` from being written afresh: one where it needs
    /// a directory, and a directory or symlink at the path itself. A plain file there stays, unless
    /// it is read-only and may not already hold the `contents` that are to be written.
    pub fn make_room(&self, target: &Target, contents: Option<&[u8]>) -> Result<()> {
        let path = &target.normal;
        let State { claims, written, in_the_way, remover } = &mut *lock(&self.state);
        if !written.insert(path.clone()) {
            return Ok(());
        }
        let above = parents_of(path).map(|parent| path.slice_ref(parent));
        let mut blockers: Vec<_> =
            above.filter(|parent| claims.by_path.contains_key(parent)).collect();
        // A directory, or a symlink that leads to one, is no obstacle above the path.
        blockers.retain(|parent| !self.path_of(parent).is_dir());
        let differs = |contents| Replacement::plan(&target.absolute, contents).is_some();
        let is_blocked = target.absolute.symlink_metadata().is_ok_and(|found| {
            !found.is_file() || (found.permissions().readonly() && contents.is_none_or(differs))
        });
        if is_blocked {
            blockers.extend(claims.at_or_below(path));
        }
        for blocker in
            blockers.iter().filter(|blocker| *blocker == path || !written.contains(*blocker))
        {
            self.remove_claimed(blocker, claims, remover)?;
            in_the_way.insert(blocker.clone());
        }
        if is_blocked {
            let prefix = walk::prefix_of(path);
            self.prune(claims, remover, |dir| dir == path || dir.starts_with(&prefix))?;
        }
        Ok(())
    }

    /// Notes `notes` and the directories that `target` lacks, and only then makes those.
    pub fn prepare(&self, target: &Target, mut notes: Vec<Note>) -> Result<()> {
        let missing =
            parents_of(&target.normal).take_while(|dir| !disk::exists(&self.path_of(dir)));
        let missing: Vec<_> = missing.map(|dir| target.normal.slice_ref(dir)).collect();
        notes.extend(missing.iter().cloned().map(Note::Directory));
        self.note(notes)?;
        let Some(parent) = missing.first().map(|dir| self.path_of(dir)) else { return Ok(()) };
        hooks::step("mkdir", &parent)
            .and_then(|()| fs::create_dir_all(&parent))
            .cannot("create the directory of", target.given)
    }

    /// Ends the claims on each path if `is_done` holds for all the sources that claim it, and
    /// removes the file if it has no `holder`. A path whose holder is unchecked keeps its claims.
    /// Then removes each empty directory that was made for outputs, unless it `is_needed`.
    pub fn sweep(
        &self,
        when: Sweep,
        mut remover: Remover,
        is_done: impl Fn(&[u8]) -> bool,
        holder: impl Fn(&[u8]) -> Holder,
        is_needed: impl Fn(&[u8]) -> bool,
    ) -> Result<()> {
        let claims = &mut lock(&self.state).claims;
        let is_over = |by: &[Claim]| by.iter().all(|by| is_done(&by.source));
        claims.by_path.retain(|path, by| !(holder(path) == Holder::Current && is_over(by)));
        let (former, kept): (Vec<_>, Vec<_>) = claims
            .by_path
            .iter()
            .partition(|(path, by)| holder(path) == Holder::Nobody && is_over(by));
        remover.spare_entries(kept.iter().map(|(path, _)| path).collect());
        let mut former: Vec<_> = former.into_iter().map(|(path, _)| path.clone()).collect();
        former.retain(|path| when == Sweep::AfterWork || !remover.is_spared(path));
        // One file that cannot be removed keeps its claim, and does not hold up the others.
        let removals = former.iter().map(|path| self.remove_claimed(path, claims, &mut remover));
        let removed = removals.fold(Ok(()), Result::and);
        removed.and(self.prune(claims, &mut remover, |dir| !is_needed(dir)))
    }

    fn remove_claimed(
        &self,
        path: &Bytes,
        claims: &mut Claims,
        remover: &mut Remover,
    ) -> Result<()> {
        let by = claims.by_path.get(path).map_or(&[][..], Vec::as_slice);
        let mut proofs: Vec<_> = by.iter().filter_map(|claim| claim.left?.to_proof()).collect();
        // A claim has no stat, which alone identifies a file that lost its bytes. That stamp counts
        // as young, so that for any other file the hash still decides.
        let stored = self.observer.outputs.stored(path);
        let stored = stored.filter(|stored| proofs.iter().any(|it| has_same_content(stored, it)));
        proofs.extend(stored.map(|stored| Stamp { young: true, ..stored }));
        if by.iter().any(|claim| claim.left.is_none()) {
            if remover.remove_quietly(path, &proofs)? == Verdict::Foreign {
                self.move_to_trash(path)?;
            }
        } else if !proofs.is_empty()
            && remover.remove_file(path, &proofs)? == Verdict::Foreign
            && !self.is_known_to_differ(path, &proofs)
        {
            // The file could not be read, so the claim stays for a later run to try again.
            return Ok(());
        }
        claims.by_path.remove(path);
        Ok(())
    }

    fn is_known_to_differ(&self, path: &Bytes, proofs: &[Stamp]) -> bool {
        let stamp = self.observer.outputs.scan(&ByteList::of(&[path]), None).listed.stamp(0);
        Answer::of_stamp(&stamp) != Answer::Unknown
            && proofs.iter().all(|proof| proof.hash != stamp.hash)
    }

    /// Moves a former output that has no proof to the trash. The file is most likely the work's,
    /// but may be a user's.
    fn move_to_trash(&self, path: &[u8]) -> Result<()> {
        let normalizer = &self.observer.normalizer;
        let from = self.path_of(path);
        let folder = trash::inside(normalizer.trash_parent()).join(trash::new_folder_name());
        let to = folder.join(from.file_name().unwrap_or_default());
        trash::move_to(&from, &to).cannot("move to the trash", &from)?;
        tracing::warn!(path = %from.display(), to = %to.display(), "a former output with no proof is in the trash");
        Ok(())
    }

    /// Removes the chosen directories that were made for outputs, if they are empty.
    fn prune(
        &self,
        claims: &mut Claims,
        remover: &mut Remover,
        is_chosen: impl Fn(&Bytes) -> bool,
    ) -> Result<()> {
        // A directory sorts after its parent, so the deepest go first.
        let chosen: Vec<_> =
            claims.directories.iter().rev().filter(|dir| is_chosen(dir)).cloned().collect();
        for dir in chosen {
            if matches!(remover.remove_directory(&dir)?, Verdict::Own | Verdict::Absent) {
                claims.directories.remove(&dir);
            }
        }
        Ok(())
    }

    fn path_of(&self, path: &[u8]) -> PathBuf {
        platform::join(self.observer.normalizer.base(), path)
    }
}

/// The directories above a normal path, nearest first.
fn parents_of(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    memchr::memrchr_iter(b'/', path).filter(|&slash| slash > 0).map(|slash| &path[..slash])
}
