//! Copies of many tasks' states in one file, so that a state costs a stat and not an open and a read.
//!
//! A task's own record stays the truth: its copy counts only while that keeps its stat.

use std::path::PathBuf;
use std::time::Duration;

use super::Site;
use super::state::{Home, Stored};
use crate::platform::{Cursor, FileKind, OpenDir};
use crate::stamp::StatCache;
use crate::store::lock::{Lock, Sharing};
use crate::store::record::Record;
use crate::store::{Kind, Miss};

const COPIES: &str = "copies";
/// With fewer tasks there is under a millisecond to gain.
const MIN_TASKS: usize = 256;
/// Opening a larger state costs little beside reading it.
const MAX_BYTES: u64 = 4096;
/// The file is written anew once it lacks one state in this many.
const TASKS_PER_GAP: usize = 16;

pub struct KnownStates {
    dir: PathBuf,
    copies: StatCache,
    tasks: usize,
    states: OpenDir,
    /// For the stats of the inputs and outputs that follow each state's.
    pub(super) root: OpenDir,
}

impl KnownStates {
    /// For a run of so many tasks, if it would gain by them.
    pub fn read(site: &Site, tasks: usize) -> Option<KnownStates> {
        (tasks >= MIN_TASKS).then(|| {
            let dir = site.cache.states().to_owned();
            let record =
                Record::read(&dir.join(COPIES)).ok().flatten().filter(|it| it.is(Kind::TaskStates));
            let copies = record.and_then(|record| StatCache::read(&record.sections));
            let [states, root] = [site.cache.states(), site.base()].map(OpenDir::new);
            KnownStates { dir, copies: copies.unwrap_or_default(), tasks, states, root }
        })
    }

    /// As [`Home::read`].
    pub(super) fn state_of(&self, id: &str, home: &Home) -> Result<Option<Stored>, Miss> {
        let stat = match Cursor::with(&self.dir, Some(&self.states)).lstat(home.name(), b"") {
            Ok(stat) if stat.kind == FileKind::File && stat.size <= MAX_BYTES => stat,
            _ => return home.read(),
        };
        // The checksum of the whole file stands for the copy's own.
        if let Some(record) = self.copies.get(id.as_bytes(), &stat).and_then(Record::split) {
            return Stored::of(&record, stat.mtime.to_system()).map(Some);
        }
        let Some(record) = Record::read(&home.record)? else { return Ok(None) };
        self.copies.insert(id.as_bytes(), stat, || record.to_bytes());
        Stored::of(&record, stat.mtime.to_system()).map(Some)
    }

    /// Stores the copies if enough are new, less those of tasks that no longer `exist`. This only
    /// saves time, so it may fail.
    pub fn refresh(&self, exists: impl Fn(&[u8]) -> bool) {
        if self.copies.inserted_count() < self.tasks / TASKS_PER_GAP {
            return;
        }
        let [path, lock, temp] =
            ["", "lock", "temp"].map(|extension| self.dir.join(COPIES).with_extension(extension));
        if let Ok(_lock) = Lock::acquire(&lock, Sharing::Exclusive, Some(Duration::ZERO))
            && let Err(error) =
                Record::plain(Kind::TaskStates, self.copies.to_sections(exists)).write(&path, &temp)
        {
            tracing::debug!(%error, "the copies of the states are not refreshed");
        }
    }
}
