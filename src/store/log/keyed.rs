//! A keyed log: a few maps in one file, which grows until it is compacted.
//!
//! The file starts with a whole frame for each map, and later frames hold changes. A reader takes
//! no lock, and may miss the newest changes. A writer holds the lock and first reads what others
//! have added, so no process loses another's writes.

use std::cell::RefCell;
use std::mem;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use super::file::FrameLog;
use super::maps::{Changes, MapRows, Maps};
use super::whole_frame::{self, WholeFrame};
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::threads::lock;
use crate::platform::{self, Stat};
use crate::store::disk::{Miss, OpenFile};
use crate::store::lock::{IdleLock, Lock, Locker, Sharing};
use crate::store::record::{Kind, Record};

/// Fewer appended entries than this, or fewer appended bytes, are never worth a compaction.
const MIN_ENTRIES: usize = 256;
const MIN_BYTES: u64 = 64 << 10;

/// What one sort of keyed log holds.
#[derive(Clone, Copy)]
pub struct LogLayout {
    /// The kind of each map's frames, for at most four maps. Changes are written in this order, so
    /// a map whose values refer to another's keys comes after that one.
    pub kinds: &'static [Kind],
    /// Is given the rows of each map at a compaction, and removes those that are no longer needed.
    pub filter: fn(&mut [MapRows]),
}

/// It keeps what it has read, so that a later call costs one stat if nothing was added. After a
/// write it keeps the log and its lock open too.
pub struct KeyedLog {
    locker: Locker,
    loaded: Mutex<LoadedLog>,
}

/// When a commit compacts the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Compaction {
    /// In the middle of a run, which would otherwise compact several times.
    Never,
    IfDue,
    Always,
}

/// A keyed log that is locked and read to its end. No other writer gets in until this is dropped.
pub struct LogUpdate<'a> {
    _lock: Lock,
    loaded: MutexGuard<'a, LoadedLog>,
}

/// Whether large whole frames are read at once.
#[derive(Clone, Copy, PartialEq)]
enum Reading {
    All,
    AsNeeded,
}

struct LoadedLog {
    layout: LogLayout,
    file: FrameLog,
    /// The file's stat from before it was last read, or from after it was last written.
    stat: Option<Stat>,
    content: LogContent,
    /// Whether the last writer gave up waiting for the lock.
    is_stuck: bool,
    /// The lock's file, for as long as no other writer has touched the log. If the lock had been
    /// deleted with its cache, the log would be gone too.
    idle_lock: Option<IdleLock>,
}

#[derive(Default)]
struct LogContent {
    maps: Arc<Maps>,
    /// The random id of the first frame, which tells this file from one that has replaced it.
    id: u64,
    /// The length of the frames that the last compaction wrote.
    compacted_length: u64,
    frames: usize,
}

impl KeyedLog {
    /// The log at `path`. Its lock and its temporary file have the extensions `lock` and `temp`.
    pub fn new(path: PathBuf, layout: LogLayout, locker: &Locker) -> KeyedLog {
        let (file, content) = (FrameLog::at(path), LogContent::default());
        let loaded =
            LoadedLog { layout, file, stat: None, content, is_stuck: false, idle_lock: None };
        KeyedLog { locker: locker.clone(), loaded: Mutex::new(loaded) }
    }

    /// What the log holds now. One that cannot be read counts as damaged.
    pub fn read(&self) -> Arc<Maps> {
        self.try_read().unwrap_or_else(Maps::damaged)
    }

    /// As `read`, for a caller that would remove what the log does not name.
    pub fn try_read(&self) -> Result<Arc<Maps>> {
        lock(&self.loaded).catch_up(Reading::All).cloned()
    }

    /// As `read`, for a caller that wants only a few keys of a log that may be large. The file may
    /// then stay open until the log is compacted or dropped.
    pub fn read_for_few(&self) -> Arc<Maps> {
        lock(&self.loaded).catch_up(Reading::AsNeeded).cloned().unwrap_or_else(Maps::damaged)
    }

    /// What the log held when it was last read or written.
    pub fn as_last_read(&self) -> Arc<Maps> {
        lock(&self.loaded).content.maps.clone()
    }

    /// Waits for the lock, and reads what others have added. Drop the result soon, and do not call
    /// `read` before then.
    pub fn update(&self) -> Result<LogUpdate<'_>> {
        let mut loaded = lock(&self.loaded);
        if let Some(_lock) = loaded.idle_lock.as_ref().and_then(IdleLock::lock_if_free) {
            loaded.catch_up(Reading::AsNeeded)?;
            if loaded.idle_lock.is_some() {
                return Ok(LogUpdate { _lock, loaded });
            }
        }
        let lock_path = loaded.file.path.with_extension("lock");
        // Behind a holder that is stuck, each of many updates must not wait the longer time again.
        let lock = match loaded.is_stuck {
            true => self.locker.acquire(&lock_path, Sharing::Exclusive),
            false => self.locker.acquire_brief(&lock_path),
        };
        loaded.is_stuck = lock.as_ref().is_err_and(Error::is_given_up);
        let _lock = lock?;
        // A read may fail only for the moment, and replacing the log would lose it all for good.
        loaded.catch_up(Reading::AsNeeded)?;
        loaded.idle_lock = _lock.to_idle().filter(|_| cfg!(unix));
        Ok(LogUpdate { _lock, loaded })
    }
}

impl LogUpdate<'_> {
    /// What the log holds, with all that was committed.
    pub fn maps(&self) -> &Arc<Maps> {
        &self.loaded.content.maps
    }

    pub fn commit(&mut self, changes: Changes, compaction: Compaction) -> Result<()> {
        let loaded = &mut *self.loaded;
        let kinds = loaded.layout.kinds;
        let compacts = match compaction {
            Compaction::Never => false,
            Compaction::IfDue => loaded.is_compaction_due(&changes),
            Compaction::Always => true,
        };
        let lacks_start = |loaded: &LoadedLog| loaded.content.frames < kinds.len();
        let rewrites = |index| loaded.is_written_whole(index, changes[index].len());
        // What is written again must first be read and checked, which may find damage.
        let is_read = loaded.content.maps.whole_frames().all(WholeFrame::is_read);
        if !is_read && (compacts || lacks_start(loaded) || (0..kinds.len()).any(rewrites)) {
            loaded.catch_up(Reading::All)?;
        }
        let compacts = compacts || lacks_start(loaded);
        let frames = if compacts { loaded.compacted(changes) } else { loaded.appended(changes) };
        if frames.is_empty() {
            return Ok(());
        }
        // If the write fails, the next call must look at the file again.
        loaded.stat = None;
        if compacts {
            loaded.file.replace(&frames)?;
            loaded.content = LogContent::default();
        } else {
            loaded.file.append(&frames)?;
        }
        loaded.stat = loaded.file.stat_after_write();
        frames.iter().for_each(|frame| _ = loaded.content.add(kinds, frame));
        Ok(())
    }
}

impl LoadedLog {
    /// Fails only if the file cannot be read. Damage ends the log, like a torn write.
    fn catch_up(&mut self, mut reading: Reading) -> Result<&Arc<Maps>> {
        if reading == Reading::All {
            self.content.maps.whole_frames().for_each(|frame| _ = frame.columns());
        }
        // An unread frame has turned out to be damaged, so the log ends earlier than it seemed to.
        if self.content.maps.whole_frames().any(WholeFrame::has_failed) {
            (self.stat, self.content, reading) = (None, LogContent::default(), Reading::All);
        }
        let stat = platform::stat(&self.file.path).ok();
        if stat.is_some() && stat == self.stat {
            return Ok(&self.content.maps);
        }
        (self.stat, self.idle_lock) = (None, None);
        let read = self.read_new_frames(reading);
        if read == Err(Miss::Unreadable) {
            return Err(Error::at(ErrorKind::Io, "use", &self.file.path, Miss::Unreadable));
        }
        if read != Ok(false) && self.content.frames < self.layout.kinds.len() {
            let miss = read.err().unwrap_or(Miss::Damaged);
            tracing::warn!(record = %self.file.path.display(), "cache miss: {miss}");
            Arc::make_mut(&mut self.content.maps).is_damaged = true;
        }
        self.stat = stat;
        Ok(&self.content.maps)
    }

    /// Brings the maps up to date with the log's file, and says whether that file exists.
    fn read_new_frames(&mut self, reading: Reading) -> Result<bool, Miss> {
        let opened = OpenFile::open(&self.file.path);
        let has_only_grown = match &opened {
            Ok(Some(file)) if self.content.frames > 0 && file.length > self.file.length() => {
                Record::id_at_start(file)? == self.content.id
            }
            _ => false,
        };
        if !has_only_grown {
            self.file.rewind();
            self.content = LogContent::default();
        }
        let Some(file) = opened?.map(Arc::new) else { return Ok(false) };
        let (content, kinds) = (RefCell::new(&mut self.content), self.layout.kinds);
        // Windows may not replace a file that is open.
        let skips = reading == Reading::AsNeeded && cfg!(unix);
        let skip = |offset, head: Record| {
            let (index, id) = (kinds.iter().position(|it| skips && head.is(*it))?, head.supersedes);
            let (whole, length) = WholeFrame::unread(&file, offset, head)?;
            let content = &mut **content.borrow_mut();
            Maps::replace(&mut content.maps, index, whole);
            content.count(kinds, id, length);
            Some(length)
        };
        self.file.read_on(&file, |frame| content.borrow_mut().add(kinds, frame), skip)?;
        Ok(true)
    }

    /// Every reader pays for the appended bytes, and far more for each entry of a small frame.
    fn is_compaction_due(&self, changes: &Changes) -> bool {
        let LogContent { maps, compacted_length, frames, .. } = &self.content;
        let mut sorted = 0;
        let mut later = 0;
        let mut bytes = self.file.length().saturating_sub(*compacted_length);
        for index in 0..self.layout.kinds.len() {
            let (map, entries) = (&maps[index], &changes[index]);
            sorted += map.sorted_count();
            if !self.is_written_whole(index, entries.len()) {
                later += map.later_count() + entries.len();
            }
            bytes +=
                entries.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>() as u64;
        }
        later.max(*frames) > MIN_ENTRIES + sorted / 64 || bytes > MIN_BYTES + compacted_length / 2
    }

    /// When most of a map changes at once, it is cheaper to read the whole map again.
    fn is_written_whole(&self, index: usize, changed: usize) -> bool {
        changed > MIN_ENTRIES + self.content.maps[index].sorted_count() / 4
    }

    /// The frames that add `changes` to the log.
    fn appended(&self, mut changes: Changes) -> Vec<Record> {
        let mut frames = Vec::new();
        for (index, &kind) in self.layout.kinds.iter().enumerate() {
            let (map, entries) = (&self.content.maps[index], mem::take(&mut changes[index]));
            if self.is_written_whole(index, entries.len()) {
                frames.push(whole_frame::frame(kind, &map.merged(&map.later_with(entries)), true));
            } else if !entries.is_empty() {
                let rows = entries.iter().map(|(key, value)| (&key[..], &value[..]));
                frames.push(whole_frame::frame(kind, &Vec::from_iter(rows), false));
            }
        }
        frames
    }

    /// One frame for each map, with `changes` made and with only the rows that the filter keeps.
    fn compacted(&self, mut changes: Changes) -> Vec<Record> {
        let (maps, kinds) = (&self.content.maps, self.layout.kinds);
        let later = (0..kinds.len()).map(|it| maps[it].later_with(mem::take(&mut changes[it])));
        let later = Vec::from_iter(later);
        let mut rows = Vec::from_iter((0..kinds.len()).map(|it| maps[it].merged(&later[it])));
        (self.layout.filter)(&mut rows);
        kinds.iter().zip(&rows).map(|(&kind, rows)| whole_frame::frame(kind, rows, true)).collect()
    }
}

impl LogContent {
    /// `None` means that `frame` is no frame of this log.
    fn add(&mut self, kinds: &[Kind], frame: &Record) -> Option<()> {
        Maps::add(&mut self.maps, kinds.iter().position(|kind| frame.is(*kind))?, frame)?;
        self.count(kinds, frame.supersedes, frame.length());
        Some(())
    }

    fn count(&mut self, kinds: &[Kind], id: u64, length: u64) {
        self.frames += 1;
        if self.frames == 1 {
            self.id = id;
        }
        if self.frames <= kinds.len() {
            self.compacted_length += length;
        }
    }
}
