//! The writes of the work on one source.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::claims::{Claim, Note};
use super::ownership::{EarlierFile, Ownership};
use super::replace::{HardLinks, Replacement};
use crate::error::{IoContext, Result};
use crate::parallel::threads::lock;
use crate::platform::{self, FileKind};
use crate::stamp::{ByteList, Row, Snapshot, Stamp, StampTable};
use crate::tracked_fs::reads::{
    Answer, Listings, Observation, QueryKind, ReadLog, Target, WorkStart,
};

/// What a `TrackedFs` needs of whoever owns its outputs: a source of a tracker, or a task.
pub trait OutputWriter: Send + Sync {
    fn write(&self, target: &Target, contents: &[u8], reads: &ReadLog) -> Result<()>;

    /// Prepares for another program to write `target`, and gives the path to write to.
    fn announce(&self, target: &Target, reads: &ReadLog) -> Result<PathBuf>;
}

pub struct SourceWrites {
    source: Bytes,
    /// All the tracker's sources. None of them can be an output.
    sources: ByteList,
    ownership: Arc<Ownership>,
    start: Arc<WorkStart>,
    entries: Mutex<BTreeMap<Bytes, WriteKind>>,
}

#[derive(Clone)]
enum WriteKind {
    /// A user's file. If `write` was the only writer, this is the hash of what it wrote.
    Rewritten(Option<[u8; 32]>),
    /// An output file. If `write` was the only writer, this is the hash of what it wrote.
    Written(Option<[u8; 32]>),
    /// An output of another program, with what was at its path before that ran.
    Announced(Row),
}

impl SourceWrites {
    pub fn new(
        source: &Bytes,
        sources: &ByteList,
        ownership: &Arc<Ownership>,
        start: &Arc<WorkStart>,
    ) -> SourceWrites {
        let (source, sources) = (source.clone(), sources.clone());
        let (ownership, start) = (ownership.clone(), start.clone());
        SourceWrites { source, sources, ownership, start, entries: Mutex::default() }
    }

    /// Counts the source as rewritten by other means than `TrackedFs`.
    pub fn rewrite_source(&self) {
        lock(&self.entries).insert(self.source.clone(), WriteKind::Rewritten(None));
    }

    /// Makes room for an output at `target`. If it is a user's file that is being rewritten, gives
    /// each name that the work has for it.
    /// `hash` is that of the new bytes, and `None` if another program will write.
    fn begin_write(
        &self,
        target: &Target,
        hash: Option<[u8; 32]>,
        reads: &ReadLog,
    ) -> Result<Option<Vec<Bytes>>> {
        let path = &target.normal;
        self.start.before_write(&target.absolute, Listings::All);
        let mut names = reads.names_of(target);
        let earlier = lock(&self.entries).get(path).cloned();
        let keeps_an_edit = || {
            let after = Stamp { hash, ..Stamp::default() };
            self.keeps_an_edit(path, &self.stamp_output(path).stamp, &after)
        };
        let is_rewritten = match earlier {
            Some(entry) => matches!(entry, WriteKind::Rewritten(_)),
            None if self.sources.find(path).is_some() => true,
            None if names.contains(&self.source) && !self.is_former_link(target) => true,
            None if !names.is_empty() && !self.ownership.is_known_output(path) => true,
            None if names.contains(path) && hash.is_some() && keeps_an_edit() => true,
            None => {
                let earlier = match hash {
                    None if !self.has_used(target, reads) => EarlierFile::Removed,
                    _ => EarlierFile::Overwritten(hash),
                };
                self.ownership.make_room(target, earlier)?;
                // A symlink or a device that is still there is a user's, and the write goes
                // through.
                let found = target.absolute.symlink_metadata();
                found.is_ok_and(|found| !found.is_file() && !found.is_dir())
            }
        };
        names.push(path.clone());
        Ok(is_rewritten.then_some(names))
    }

    /// Whether the work has read, looked for or written the file at `target`, and so counts on it.
    fn has_used(&self, target: &Target, reads: &ReadLog) -> bool {
        let Ok(stat) = platform::lstat(&target.absolute) else { return false };
        self.start.precedes(&stat) || reads.is_in_use(&target.normal)
    }

    /// Whether `target` is a former output that is a symlink or a hard link, as to its source.
    fn is_former_link(&self, target: &Target) -> bool {
        let is_link = |it: std::fs::Metadata| it.is_symlink() || platform::has_hard_links(&it);
        self.ownership.is_former_output(&target.normal)
            && target.absolute.symlink_metadata().is_ok_and(is_link)
    }

    /// Whether someone had edited a former output that the work read, and the work did not put its
    /// earlier content back. What it wrote may then hold the edit, so the file is now a user's.
    fn keeps_an_edit(&self, path: &[u8], before: &Stamp, after: &Stamp) -> bool {
        before.stat.kind == FileKind::File
            && !self.ownership.claims_on(path).is_empty()
            && !self.is_as_left(path, before, true)
            && !self.is_as_left(path, after, false)
    }

    fn stamp_output(&self, path: &[u8]) -> Row {
        self.scan(&self.ownership.observer.outputs, &ByteList::of(&[path])).row(0)
    }

    fn note_of(&self, path: &Bytes, left: Answer) -> Note {
        Note::Claim { path: path.clone(), claim: Claim::new(&self.source, left) }
    }

    fn scan(&self, stamps: &StampTable, paths: &ByteList) -> Snapshot {
        stamps.scan(paths, Some(self.start.time()))
    }

    /// Stamps what the work wrote. `succeeded` tells whether its result is to be remembered.
    ///
    /// A file that the work wrote or named and that is a user's counts as an input, and so is
    /// observed as a [`QueryKind::File`].
    pub fn finish(&self, reads: &ReadLog, succeeded: bool) -> Vec<Observation> {
        let mut entries = std::mem::take(&mut *lock(&self.entries));
        for path in reads.paths_in_use() {
            let now = || self.stamp_output(&path).stamp;
            let is_own =
                || self.ownership.claims_on(&path).iter().any(|it| it.source == self.source);
            let kind = match entries.get(&path) {
                // A user's file that another program both read and wrote is rewritten.
                Some(WriteKind::Announced(before))
                    if (before.stamp.exists() && !self.ownership.is_former_output(&path))
                        || self.keeps_an_edit(&path, &before.stamp, &now()) =>
                {
                    WriteKind::Rewritten(None)
                }
                // Work that finds its earlier output and does not write it again still needs it.
                None if is_own() && self.is_as_left(&path, &now(), false) => {
                    WriteKind::Written(None)
                }
                _ => continue,
            };
            entries.insert(path, kind);
        }

        let (mut rewritten, outputs): (BTreeMap<_, _>, BTreeMap<_, _>) =
            entries.into_iter().partition(|(_, entry)| matches!(entry, WriteKind::Rewritten(_)));
        let after = self.scan(&self.ownership.observer.outputs, &outputs.keys().collect());
        let (mut written, mut notes) = (Vec::new(), Vec::new());
        for (index, (path, entry)) in outputs.into_iter().enumerate() {
            let after = after.row(index);
            if let WriteKind::Announced(before) = entry {
                let (found, users) = self.outputs_in(&path, &before, &after, succeeded, &mut notes);
                for file in users {
                    rewritten.entry(file).or_insert(WriteKind::Rewritten(None));
                }
                if found.is_empty() {
                    rewritten.insert(path, WriteKind::Rewritten(None));
                }
                written.extend(found);
            } else {
                let answer = match entry {
                    // Someone has edited or removed the file since, which the next run must see.
                    WriteKind::Written(Some(hash)) if after.stamp.hash != Some(hash) => {
                        Answer::File { hash, is_executable: false }
                    }
                    _ => Answer::of_stamp(&after.stamp),
                };
                written.push(Observation::new(QueryKind::Output, path, answer));
            }
        }
        if let Err(error) = self.ownership.note(notes) {
            tracing::warn!(%error, "cannot note what the work wrote");
        }
        written.extend(self.observe_rewritten(rewritten));
        written
    }

    /// The outputs at or below a path that the work passed to `TrackedFs::output`. A file that the
    /// work left untouched is an output only if an earlier run made it. Adds to `notes` what a
    /// later run must know of them. Also gives the user's files below it that changed meanwhile.
    fn outputs_in(
        &self,
        path: &Bytes,
        before: &Row,
        after: &Row,
        succeeded: bool,
        notes: &mut Vec<Note>,
    ) -> (Vec<Observation>, Vec<Bytes>) {
        let before: BTreeMap<_, _> = before.entries(path).collect();
        let mut outputs = Vec::new();
        let mut users = Vec::new();
        for (entry, stamp) in after.entries(path) {
            let entry = Bytes::copy_from_slice(entry);
            let old = before.get(&entry[..]).copied().unwrap_or_default();
            let answer = Answer::of_stamp(&stamp);
            if stamp.stat.kind == FileKind::Dir {
                if old.stat.kind != FileKind::Dir {
                    notes.push(Note::Directory(entry.clone()));
                }
                if entry == path {
                    notes.push(self.note_of(path, answer));
                }
                outputs.push(Observation::new(QueryKind::OutputDirectory, entry, answer));
                continue;
            }
            let has_changed = old.stat != stamp.stat || old.hash != stamp.hash;
            // The work did not name this file, and its user may be the one who saved it.
            let is_users = entry != path
                && old.exists()
                && !self.ownership.is_known_output(&entry)
                && !self.ownership.was_in_the_way(&entry);
            if is_users {
                users.extend(has_changed.then_some(entry));
                continue;
            }
            let is_touched = has_changed || self.start.precedes(&stamp.stat);
            if is_touched || !stamp.exists() || self.is_as_left(&entry, &stamp, succeeded) {
                notes.push(self.note_of(&entry, answer));
                outputs.push(Observation::new(QueryKind::Output, entry, answer));
            }
        }
        (outputs, users)
    }

    /// Whether an earlier run left the file that has `stamp`. What a killed run may have left
    /// counts only if `trusts_killed_run`.
    fn is_as_left(&self, path: &[u8], stamp: &Stamp, trusts_killed_run: bool) -> bool {
        let is_same = |left: Answer| {
            left.to_proof().is_some_and(|proof| proof.hash.is_some() && proof.hash == stamp.hash)
        };
        let claims = self.ownership.claims_on(path);
        claims.iter().any(|claim| claim.left.map_or(trusts_killed_run, is_same))
    }

    fn observe_rewritten(&self, entries: BTreeMap<Bytes, WriteKind>) -> Vec<Observation> {
        let after = self.scan(&self.ownership.observer.files, &entries.keys().collect());
        let observe = |(index, (path, entry)): (usize, (Bytes, WriteKind))| {
            let answer = match (entry, Answer::of_row(&path, &after.row(index))) {
                // Someone else has written the file since.
                (WriteKind::Rewritten(Some(ours)), Answer::File { hash, .. }) if hash != ours => {
                    Answer::Unknown
                }
                (_, answer) => answer,
            };
            Observation::new(QueryKind::File, path, answer)
        };
        entries.into_iter().enumerate().map(observe).collect()
    }
}

impl OutputWriter for SourceWrites {
    fn write(&self, target: &Target, contents: &[u8], reads: &ReadLog) -> Result<()> {
        let hash = blake3::hash(contents).into();
        let names = self.begin_write(target, Some(hash), reads)?;
        let mut notes = Vec::new();
        if names.is_none() {
            notes.push(self.note_of(&target.normal, Answer::File { hash, is_executable: false }));
        }
        let replacement = Replacement::plan(&target.absolute, contents);
        if let Some(replacement) = &replacement {
            let temp = self.ownership.observer.normalizer.normalize(&replacement.temp)?;
            notes.push(Note::Temporary(temp.into()));
        }
        self.ownership.prepare(target, notes)?;
        let hard_links = if names.is_some() { HardLinks::Keep } else { HardLinks::Break };
        replacement
            .map_or(Ok(()), |it| it.write(contents, hard_links))
            .cannot("write", target.given)?;

        // Only a write that succeeded makes the file the work's own.
        let mut entries = lock(&self.entries);
        let Some(names) = names else {
            let earlier = entries.get(&target.normal);
            let is_only_writer = matches!(earlier, None | Some(WriteKind::Written(Some(_))));
            entries
                .insert(target.normal.clone(), WriteKind::Written(is_only_writer.then_some(hash)));
            return Ok(());
        };
        for name in names {
            let has_other_writer = matches!(entries.get(&name), Some(WriteKind::Rewritten(None)));
            entries.insert(name, WriteKind::Rewritten((!has_other_writer).then_some(hash)));
        }
        Ok(())
    }

    fn announce(&self, target: &Target, reads: &ReadLog) -> Result<PathBuf> {
        let path = &target.normal;
        let names = self.begin_write(target, None, reads)?;
        let earlier = lock(&self.entries).get(path).cloned();
        if let Some(names) = names {
            lock(&self.entries)
                .extend(names.into_iter().map(|name| (name, WriteKind::Rewritten(None))));
            self.ownership.prepare(target, Vec::new())?;
        } else if matches!(earlier, Some(WriteKind::Written(Some(_)))) {
            // Another program, such as a formatter, goes over what the work wrote.
            self.ownership.prepare(target, vec![self.note_of(path, Answer::Unknown)])?;
            lock(&self.entries).insert(path.clone(), WriteKind::Written(None));
        } else if earlier.is_none() {
            let before = self.stamp_output(path);
            // A file that is there and is not the work's stays a user's if this run is killed.
            let is_free = !before.stamp.exists() || self.is_as_left(path, &before.stamp, true);
            let note = is_free.then(|| self.note_of(path, Answer::Unknown));
            self.ownership.prepare(target, Vec::from_iter(note))?;
            lock(&self.entries).insert(path.clone(), WriteKind::Announced(before));
        }
        Ok(target.given.to_owned())
    }
}
