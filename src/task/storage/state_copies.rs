//! Copies of many tasks' states in one file, so that a state costs a stat and not an open and a
//! read.
//!
//! Each task's own record stays authoritative. A copy is used only while the record has the stat
//! that it had when it was copied.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::state::LastRun;
use super::task_files::TaskFiles;
use crate::platform::{Cursor, FileKind, OpenDir};
use crate::stamp::StatCache;
use crate::store::lock::{Lock, Sharing};
use crate::store::record::Record;
use crate::store::{Kind, Miss};

const COPIES: &str = "copies";
/// With fewer tasks there is under a millisecond to gain.
const MIN_TASKS: usize = 256;
/// A larger state is not copied, since opening it costs little beside reading it.
const MAX_BYTES: u64 = 4096;
/// The file is written anew once it lacks one state in this many.
const TASKS_PER_GAP: usize = 16;

pub struct StateCopies {
    dir: PathBuf,
    copies: StatCache,
    tasks: usize,
    states: OpenDir,
    /// The project's root, held open to make the stats of the tasks' inputs and outputs cheaper.
    pub root: OpenDir,
}

impl StateCopies {
    /// Reads the copies for a run of so many `tasks`, unless they are too few to gain by it.
    pub fn read(states_dir: &Path, root: &Path, tasks: usize) -> Option<StateCopies> {
        (tasks >= MIN_TASKS).then(|| {
            let record = Record::read(&states_dir.join(COPIES)).ok().flatten();
            let record = record.filter(|record| record.is(Kind::TaskStates));
            let copies = record.and_then(|record| StatCache::read(&record.sections));
            StateCopies {
                dir: states_dir.to_owned(),
                copies: copies.unwrap_or_default(),
                tasks,
                states: OpenDir::new(states_dir),
                root: OpenDir::new(root),
            }
        })
    }

    /// As [`TaskFiles::read`], but from the task's copy if that is current.
    pub fn last_run(&self, id: &str, files: &TaskFiles) -> Result<Option<LastRun>, Miss> {
        let stat = match Cursor::with(&self.dir, Some(&self.states)).lstat(files.record_name(), b"")
        {
            Ok(stat) if stat.kind == FileKind::File && stat.size <= MAX_BYTES => stat,
            _ => return files.read(),
        };
        // The checksum of the whole file was verified, so the copy's own need not be.
        if let Some(record) = self.copies.get(id.as_bytes(), &stat).and_then(Record::split) {
            return LastRun::from_record(&record, stat.mtime.to_system()).map(Some);
        }
        let Some(record) = Record::read(&files.record)? else { return Ok(None) };
        self.copies.insert(id.as_bytes(), stat, || record.to_bytes());
        LastRun::from_record(&record, stat.mtime.to_system()).map(Some)
    }

    /// Writes the copies if enough are new, and drops those for whose id `exists` is false. The
    /// copies only save time, so a failure is ignored.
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
