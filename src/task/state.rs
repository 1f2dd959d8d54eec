//! What one checkout knows of one task: its last key, and the files as it left them.
//!
//! A state needs no in-flight mark. It says "these outputs are this key's", which an interrupted
//! run cannot make false: at worst the outputs no longer match.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::fingerprint::{Fingerprint, Hash};
use super::journal::Journal;
use super::{TaskCache, tree};
use crate::error::{ErrorKind, IoContext, Result};
use crate::platform;
use crate::stamp::Snapshot;
use crate::store::disk::{self, OpenFile};
use crate::store::lock::{Lock, Sharing};
use crate::store::record::{self, Record};
use crate::store::{Kind, Miss, names};

#[derive(Clone)]
pub struct State {
    pub head: Head,
    pub value: Bytes,
    pub inputs: Snapshot,
    pub outputs: Snapshot,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Head {
    pub id: String,
    pub ending: Ending,
    /// Whether no stored result may be used until a run has succeeded.
    pub is_cleaned: bool,
    /// For a run that an incremental task may carry on from, what must still be the same then.
    pub footing: Option<Hash>,
    pub key: Hash,
    pub output_hash: Hash,
    /// How long the work took when it ran.
    pub cost: Duration,
    pub messages: Vec<String>,
    pub fingerprint: Fingerprint,
}

/// The order is part of the stored format.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// The value and the outputs are the key's.
    Cached,
    #[default]
    NotCached,
    Failed,
}

impl State {
    pub fn blank(id: &str) -> State {
        State {
            head: Head { id: id.to_owned(), ..Head::default() },
            value: Bytes::new(),
            inputs: tree::empty_snapshot(),
            outputs: tree::empty_snapshot(),
        }
    }

    fn of(record: &Record) -> Option<State> {
        let mut sections = &record.sections[..];
        let head = record::unpack(sections.split_off_first()?)?;
        let value = sections.split_off_first()?.clone();
        let (inputs, outputs) = (Snapshot::read(&mut sections)?, Snapshot::read(&mut sections)?);
        sections.is_empty().then_some(State { head, value, inputs, outputs })
    }
}

/// A state as it was read.
pub struct Stored {
    pub state: State,
    pub checksum: Hash,
    /// When it was written, or last noted as used.
    pub noted: Option<SystemTime>,
}

impl Stored {
    pub fn of(record: &Record, noted: Option<SystemTime>) -> Result<Stored, Miss> {
        let state =
            State::of(record).filter(|_| record.is(Kind::TaskState)).ok_or(Miss::Damaged)?;
        let checksum = record.checksum().try_into().map_err(|_| Miss::Damaged)?;
        Ok(Stored { state, checksum, noted })
    }
}

/// The files of one task in a cache.
pub struct Home {
    pub record: PathBuf,
}

impl Home {
    pub fn of(cache: &TaskCache, id: &str) -> Home {
        Home { record: cache.states().join(names::stem(id) + names::RECORD) }
    }

    /// The homes that hold a state.
    pub fn all(cache: &TaskCache) -> Result<Vec<Home>> {
        let (dir, mut homes) = (cache.states(), Vec::new());
        let listed = platform::list(dir, |name, _| {
            if names::suffix_of(name) == Some(names::RECORD) {
                homes.push(Home { record: dir.join(platform::as_path(name)) });
            }
        });
        disk::unless_absent(listed).cannot("list", dir)?;
        Ok(homes)
    }

    /// Of its record.
    pub fn name(&self) -> &[u8] {
        self.record.file_name().unwrap_or_default().as_encoded_bytes()
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        self.record.with_extension(&suffix[1..])
    }

    /// Where the trackers inside the task keep their stores.
    pub fn private_dir(&self) -> PathBuf {
        self.beside(names::SUB)
    }

    pub fn journal(&self) -> Journal {
        Journal::at(self.beside(names::MARKS))
    }

    pub fn read(&self) -> Result<Option<Stored>, Miss> {
        let Some(source) = OpenFile::open(&self.record)? else { return Ok(None) };
        Stored::of(&Record::read_whole(&source)?, source.modified).map(Some)
    }

    pub fn checksum(&self) -> Option<Hash> {
        self.read().ok().flatten().map(|stored| stored.checksum)
    }

    /// The caller holds the lock.
    pub fn write(&self, state: &State) -> Result<()> {
        let mut sections = vec![record::pack(&state.head), state.value.clone()];
        state.inputs.write(&mut sections);
        state.outputs.write(&mut sections);
        if self.record.is_dir() {
            disk::remove_all(&self.record)?;
        }
        Record::plain(Kind::TaskState, sections).write(&self.record, &self.beside(names::TEMP))
    }

    /// Whether anyone has ever begun to run or restore the task.
    pub fn has_lock(&self) -> bool {
        disk::exists(&self.beside(names::LOCK))
    }

    pub fn lock_if_free(&self) -> Option<Lock> {
        Lock::acquire_if_free(&self.beside(names::LOCK), Sharing::Exclusive).ok().flatten()
    }

    /// The inner error is for a cache that cannot be written, which the caller may do without.
    pub fn lock(&self, cache: &TaskCache) -> Result<Result<Lock>> {
        cache.create();
        lock_if_writable(cache, &self.beside(names::LOCK), Sharing::Exclusive)
    }
}

/// Waits for a lock. The inner error is the system's refusal, as in a read-only cache.
pub fn lock_if_writable(cache: &TaskCache, path: &Path, sharing: Sharing) -> Result<Result<Lock>> {
    match Lock::acquire(path, sharing, cache.dir().settings().lock_timeout) {
        Err(error) if error.kind() != ErrorKind::Io => Err(error),
        lock => Ok(lock),
    }
}
