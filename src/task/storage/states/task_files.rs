//! The files that a checkout keeps for one task: its lock, its journal and its private cache.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::older;
use crate::changes::is_outside_root;
use crate::platform;
use crate::stamp::ByteList;
use crate::store::lock::Lock;
use crate::store::log::{Journal, JournalPosition};
use crate::store::{disk, names, record};
use crate::task::paths;

/// The directory of the locks of plans' workers.
pub(super) const WORKERS: &str = "workers";

/// The paths of one task's files. They differ only in their suffix.
pub struct TaskFiles {
    stem: PathBuf,
    may_have_older_files: bool,
}

impl TaskFiles {
    pub(super) fn new(states_dir: &Path, id: &str, may_have_older_files: bool) -> TaskFiles {
        TaskFiles { stem: states_dir.join(names::stem(id)), may_have_older_files }
    }

    fn with_suffix(&self, suffix: &str) -> PathBuf {
        self.stem.with_extension(&suffix[1..])
    }

    /// The directory of the private cache, where trackers inside the task keep their records.
    pub fn private_dir(&self) -> PathBuf {
        self.with_suffix(names::SUB)
    }

    pub fn journal(&self) -> TaskJournal {
        let older = self.may_have_older_files.then(|| self.with_suffix(names::MARKS));
        TaskJournal { path: self.with_suffix(names::JOURNAL), older, opened: None }
    }

    /// A path that the holder of the task's lock may create, and must remove again.
    pub fn temp(&self) -> PathBuf {
        self.with_suffix(names::TEMP)
    }

    pub fn lock_path(&self) -> PathBuf {
        self.with_suffix(names::LOCK)
    }
}

/// A run that has begun to write its outputs and has not saved its state. It is the note in the
/// lock of the task or its worker, so it outlasts a kill, a full disk and a lack of file descriptors.
#[derive(Serialize, Deserialize)]
pub struct UnsavedRun {
    pub id: String,
    pub outputs: Vec<Vec<u8>>,
    pub areas: Vec<Vec<u8>>,
}

impl UnsavedRun {
    pub fn new(id: &str, outputs: &ByteList, areas: &ByteList) -> UnsavedRun {
        let [outputs, areas] = [outputs, areas].map(|all| all.iter().map(Vec::from).collect());
        UnsavedRun { id: id.to_owned(), outputs, areas }
    }

    pub fn note_in(&self, lock: &Lock) -> io::Result<()> {
        let noted = lock.set_note(&record::pack_to_vec(self));
        noted.inspect_err(|error| tracing::debug!(%error, "the outputs of a run are not noted"))
    }

    /// The end of a longer, earlier note may follow this one.
    pub fn in_note(note: &[u8]) -> Option<UnsavedRun> {
        postcard::from_bytes(note).ok()
    }

    /// Those of all tasks, whether they are still running or not.
    pub fn all(states_dir: &Path) -> Vec<UnsavedRun> {
        let locks = [&states_dir.join(WORKERS), states_dir].map(UnsavedRun::in_dir);
        locks.into_iter().flatten().filter_map(|(_, run)| run).collect()
    }

    /// Each lock in `dir`, with the run that it notes.
    pub(super) fn in_dir(dir: &Path) -> Vec<(PathBuf, Option<UnsavedRun>)> {
        let stems = disk::stems_in(dir, names::LOCK).unwrap_or_default().into_iter();
        let locks = stems.map(|stem| dir.join(stem + names::LOCK));
        locks.map(|lock| (lock.clone(), UnsavedRun::at(&lock))).collect()
    }

    pub(super) fn at(lock: &Path) -> Option<UnsavedRun> {
        UnsavedRun::in_note(&platform::read_plain_file(lock).ok()?)
    }
}

/// The outputs that a task has named in its areas since it last saved its state. In a note, a zero
/// byte follows each path.
///
/// An area is never cleared as a whole, so without this list the files of a killed run would stay
/// there for ever. A write to it may fail, since being listed never gets an output deleted. A listed
/// file that no run recorded is moved to the trash. The list also has the temporary files through
/// which outputs were replaced, which are known by their suffix.
pub struct TaskJournal {
    path: PathBuf,
    older: Option<PathBuf>,
    opened: Option<Journal>,
}

impl TaskJournal {
    pub fn read(&self) -> ByteList {
        self.listed(|path| !is_temporary(path))
    }

    fn listed(&self, is_wanted: impl Fn(&[u8]) -> bool) -> ByteList {
        let mut notes = Journal::notes_at(self.path.clone());
        notes.extend(self.older.as_deref().and_then(older::read_marks));
        let pieces = notes.iter().flat_map(|note| note.split_inclusive(|&byte| byte == 0));
        let listed = pieces.filter_map(|piece| piece.strip_suffix(b"\0"));
        paths::sorted(listed.filter(|path| !path.is_empty() && is_wanted(path)))
    }

    pub fn may_exist(&self) -> bool {
        self.older.iter().chain([&self.path]).any(|path| disk::exists(path))
    }

    /// The caller holds the task's lock.
    pub fn add<'p>(&mut self, outputs: impl IntoIterator<Item = &'p [u8]>) {
        let note = Vec::from_iter(outputs.into_iter().flat_map(|path| [path, b"\0"])).concat();
        let open = || Journal::open(self.path.clone(), JournalPosition::default()).0;
        if !note.is_empty()
            && let Err(error) = self.opened.get_or_insert_with(open).append(note.into())
        {
            tracing::debug!(%error, "an output is not noted");
        }
    }

    /// Deletes the journal, and any temporary file that a kill left below `root`. The caller has
    /// saved a state that records every output in the journal.
    pub fn discard(&self, root: &Path) {
        if !self.may_exist() {
            return;
        }
        for temporary in self.listed(|path| is_temporary(path) && !is_outside_root(path)).iter() {
            let _ = disk::remove(&platform::join(root, temporary));
        }
        self.older.iter().chain([&self.path]).for_each(|path| _ = disk::tidy(path));
    }
}

fn is_temporary(path: &[u8]) -> bool {
    names::suffix_of(path) == Some(names::TEMP)
}
