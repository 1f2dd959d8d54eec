//! Reading what earlier releases kept of tasks, in today's shapes.
//!
//! | release | wrote | which today is |
//! | --- | --- | --- |
//! | b3f46e0 | a record for each task | a state in the log |
//! | b3f46e0 and 25ae92a | a task's marks: paths between zero bytes | the task's journal |
//!
//! A record is removed as soon as the log has its state. So if one is there, it is the newer of the
//! two. Reading changes nothing on disk: the next update of the log moves all the records into it.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::SystemTime;

use bytes::Bytes;

use super::input_list::InputList;
use super::state::TaskState;
use crate::error::{IoContext, Result};
use crate::platform;
use crate::stamp::Snapshot;
use crate::store::disk::{self, OpenFile};
use crate::store::record::{self, Record};
use crate::store::{Kind, Miss, names};

/// The files of earlier releases in one checkout's directory of states.
#[derive(Default)]
pub struct OlderFiles {
    /// Whether the last listing found none, so that no task need look for its own.
    are_absent: AtomicBool,
    has_records: AtomicBool,
}

/// A state from a record, and when it was last used.
pub type OlderState = (TaskState, Option<SystemTime>);

impl OlderFiles {
    pub fn may_exist(&self) -> bool {
        !self.are_absent.load(SeqCst)
    }

    /// Whether a record has been seen since the records last moved into the log.
    pub fn has_records(&self) -> bool {
        self.has_records.load(SeqCst)
    }

    /// The paths of all the records in `dir`.
    pub fn records_in(&self, dir: &Path) -> Result<Vec<PathBuf>> {
        let (mut records, mut has_marks) = (Vec::new(), false);
        let listed = platform::list(dir, |name, _| match names::suffix_of(name) {
            Some(names::RECORD) => records.push(dir.join(platform::as_path(name))),
            suffix => has_marks |= suffix == Some(names::MARKS),
        });
        disk::unless_absent(listed).cannot("list", dir)?;
        self.are_absent.store(records.is_empty() && !has_marks, SeqCst);
        self.has_records.store(!records.is_empty(), SeqCst);
        Ok(records)
    }

    /// The path of the record of the task `id`, if it has one in `dir`.
    pub fn record_of(&self, dir: &Path, id: &str) -> Option<PathBuf> {
        let path = self.may_exist().then(|| dir.join(names::stem(id) + names::RECORD));
        path.filter(|path| path.symlink_metadata().is_ok())
            .inspect(|_| self.has_records.store(true, SeqCst))
    }
}

pub fn read_state(path: &Path) -> Result<Option<OlderState>, Miss> {
    let Some(file) = OpenFile::open(path)? else { return Ok(None) };
    let state = decode_state(&Record::read_whole(&file)?);
    let is_its_own =
        |state: &TaskState| path.ends_with(names::stem(&state.header.id) + names::RECORD);
    Ok(Some((state.filter(is_its_own).ok_or(Miss::Damaged)?, file.modified)))
}

fn decode_state(record: &Record) -> Option<TaskState> {
    let mut sections = &record.sections[..];
    let header = record::unpack(sections.split_off_first()?)?;
    let value = sections.split_off_first()?.clone();
    let inputs = InputList::of_snapshot(&Snapshot::read(&mut sections)?);
    let inputs = vec![InputList { is_named: true, ..inputs }];
    let outputs = Snapshot::read(&mut sections)?;
    let is_whole = sections.is_empty() && record.is(Kind::TaskState);
    is_whole.then(|| TaskState { header, value, inputs, outputs, ..TaskState::blank("") })
}

/// The marks at `path` as a note of a journal. A path that a kill cut short has no zero byte after
/// it, and so does not count.
pub fn read_marks(path: &Path) -> Option<Bytes> {
    let file = OpenFile::open(path).ok()??;
    file.read(0, file.length).ok()
}
