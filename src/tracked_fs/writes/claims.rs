//! What a tracker owns besides the outputs in its traces.
//!
//! A trace exists only for work that succeeded. The outputs of work that failed, was killed or is
//! running are claims, and so are former outputs until they are removed.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::changes;
use crate::stamp::walk;
use crate::store::record;
use crate::tracked_fs::reads::Answer;

/// One fact about ownership, as the journal and the record hold it. All paths are normal paths.
#[derive(Serialize, Deserialize)]
pub enum Note {
    Claim {
        path: Bytes,
        claim: Claim,
    },
    /// A directory that was made for outputs.
    Directory(Bytes),
    /// A temporary file, which a kill may have left.
    Temporary(Bytes),
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub source: Bytes,
    /// What the work left. It is `None` from when another program is about to write the file until
    /// the work ends, and so for good after a kill. It is also `None` if the file could not be
    /// read.
    pub left: Option<Answer>,
}

impl Claim {
    pub fn new(source: &Bytes, left: Answer) -> Claim {
        Claim { source: source.clone(), left: Some(left).filter(|left| *left != Answer::Unknown) }
    }
}

#[derive(Default)]
pub struct Claims {
    pub by_path: BTreeMap<Bytes, Vec<Claim>>,
    pub directories: BTreeSet<Bytes>,
    pub temporaries: Vec<Bytes>,
}

impl Claims {
    /// Adds a claim beside the others on `path`.
    pub fn add(&mut self, path: Bytes, claim: Claim) {
        let claims = self.by_path.entry(path).or_default();
        if !claims.contains(&claim) {
            claims.push(claim);
        }
    }

    /// Applies one note. Notes come in the order of events, so a claim replaces the same source's
    /// earlier claim on that path if that one did not know what was left.
    pub fn apply(&mut self, note: Note) {
        match note {
            Note::Claim { path, claim } => {
                if let Some(claims) = self.by_path.get_mut(&path) {
                    claims.retain(|old| old.source != claim.source || old.left.is_some());
                }
                self.add(path, claim);
            }
            Note::Directory(path) => _ = self.directories.insert(path),
            Note::Temporary(path) => self.temporaries.push(path),
        }
    }

    /// Applies what [`pack`] made. Notes from a project at another place own nothing outside the
    /// root, since those files are that project's.
    pub fn apply_packed(
        &mut self,
        packed: &[u8],
        root_identity: impl Fn() -> Answer,
    ) -> Option<()> {
        let (written_at, notes): (Option<Answer>, Vec<Note>) = record::unpack(packed)?;
        let is_elsewhere = written_at.is_some_and(|place| place != root_identity());
        let own = notes.into_iter().filter(|note| !(is_elsewhere && note.is_outside_root()));
        own.for_each(|note| self.apply(note));
        Some(())
    }

    pub fn to_notes(&self) -> Vec<Note> {
        let claims = self.by_path.iter().flat_map(|(path, claims)| {
            // A claim with no `left` comes last, since `apply` would drop it for a later one.
            let mut claims = claims.clone();
            claims.sort_by_key(|claim| claim.left.is_none());
            claims.into_iter().map(|claim| Note::Claim { path: path.clone(), claim })
        });
        claims.chain(self.directories.iter().cloned().map(Note::Directory)).collect()
    }

    /// The claimed paths that are `path` or lie below it.
    pub fn at_or_below(&self, path: &Bytes) -> Vec<Bytes> {
        let prefix = Bytes::from(walk::prefix_of(path));
        let below = self.by_path.range(prefix.clone()..).map(|(path, _)| path);
        let at = self.by_path.get_key_value(path).map(|(path, _)| path);
        at.into_iter().chain(below.take_while(|path| path.starts_with(&prefix))).cloned().collect()
    }
}

impl Note {
    fn is_outside_root(&self) -> bool {
        let (Note::Claim { path, .. } | Note::Directory(path) | Note::Temporary(path)) = self;
        changes::is_outside_root(path)
    }
}

pub fn pack(notes: &[Note], root_identity: impl FnOnce() -> Answer) -> Bytes {
    record::pack(&(notes.iter().any(Note::is_outside_root).then(root_identity), notes))
}
