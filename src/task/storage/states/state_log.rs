//! The one file in which a checkout keeps its tasks' states: a row of frames that only grows, until
//! it is compacted.
//!
//! A reader needs no lock. The first frame that does not parse ends the log, so a kill or a writer
//! that is still busy hides only the newest states. That is safe, since an older state is still
//! true. A writer holds the lock, reads what others have added, and overwrites any torn tail.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::compact::compact;
use super::log_maps::{Changes, Maps, Topic};
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::parallel::threads::lock;
use crate::platform::{self, Stat, hooks};
use crate::store::Miss;
use crate::store::disk::{self, OpenFile};
use crate::store::lock::{Lock, Sharing};
use crate::store::record::Record;

/// Small frames are read in pieces of this size, and not one by one.
const PIECE_BYTES: u64 = 64 << 10;
/// Fewer appended entries than this, or fewer appended bytes, are never worth a compaction.
const MIN_ENTRIES: usize = 256;
const MIN_BYTES: u64 = 64 << 10;
/// A short lock time-out is meant for a busy task, and the log's lock is held only briefly.
const MIN_WAIT: Duration = Duration::from_secs(10);

/// It keeps what it has read, so that a later call costs one stat if nothing was added.
pub struct StateLog {
    path: PathBuf,
    lock_timeout: Option<Duration>,
    loaded: Mutex<Loaded>,
}

/// When a write compacts the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Compaction {
    /// In the middle of a run, which would otherwise compact several times.
    Never,
    IfDue,
    Always,
}

#[derive(Default)]
struct Loaded {
    maps: Arc<Maps>,
    /// The file's stat from before it was last read, or from after it was last written.
    stat: Option<Stat>,
    /// The random id of the first frame, which tells this file from one that has replaced it.
    id: u64,
    /// The length of the sound frames.
    length: u64,
    /// The length of the frames that the last compaction wrote.
    compacted_length: u64,
    frames: usize,
}

impl StateLog {
    pub fn new(states_dir: &Path, lock_timeout: Option<Duration>) -> StateLog {
        let lock_timeout = lock_timeout.map(|timeout| timeout.max(MIN_WAIT));
        StateLog { path: states_dir.join("log"), lock_timeout, loaded: Mutex::default() }
    }

    /// What the log holds now.
    pub fn read(&self) -> Arc<Maps> {
        let mut loaded = lock(&self.loaded);
        match loaded.catch_up(&self.path) {
            Ok(()) => loaded.maps.clone(),
            Err(_) => Arc::new(Maps::damaged()),
        }
    }

    /// Writes the changes that `change` makes, given what the log holds. No other writer comes in
    /// between. `afterwards` is called once they are written, and still under the lock.
    pub fn write<T>(
        &self,
        compaction: Compaction,
        change: impl FnOnce(&Arc<Maps>, &mut Changes) -> T,
        afterwards: impl FnOnce(&T),
    ) -> Result<T> {
        let loaded = &mut *lock(&self.loaded);
        let lock_path = self.path.with_extension("lock");
        let _lock = Lock::acquire(&lock_path, Sharing::Exclusive, self.lock_timeout)?;
        // A read may fail only for the moment, and replacing the log would lose every state for
        // good.
        loaded
            .catch_up(&self.path)
            .map_err(|miss| Error::at(ErrorKind::Io, "add to", &self.path, miss))?;
        let mut changes = Changes::default();
        let output = change(&loaded.maps, &mut changes);
        let compacts = match compaction {
            Compaction::Never => false,
            Compaction::IfDue => loaded.is_compaction_due(&changes),
            Compaction::Always => true,
        };
        if compacts || loaded.frames < Topic::ALL.len() {
            loaded.replace(&self.path, &compact(&loaded.maps, changes))?;
        } else {
            let frames = frames_to_append(&loaded.maps, changes);
            loaded.append(&self.path, &frames).cannot("write", &self.path)?;
        }
        afterwards(&output);
        Ok(output)
    }
}

impl Loaded {
    fn catch_up(&mut self, path: &Path) -> Result<(), Miss> {
        let stat = platform::stat(path).ok();
        if stat.is_some() && stat == self.stat {
            return Ok(());
        }
        let file = match OpenFile::open(path) {
            Ok(Some(file)) => file,
            Err(Miss::Unreadable) => return Err(Miss::Unreadable),
            opened => {
                let maps = if opened.is_err() { Maps::damaged() } else { Maps::default() };
                *self = Loaded { maps: Arc::new(maps), ..Loaded::default() };
                return Ok(());
            }
        };
        self.stat = None;
        let has_only_grown =
            self.frames > 0 && file.length > self.length && Record::id_at_start(&file)? == self.id;
        if !has_only_grown {
            *self = Loaded::default();
        }
        match self.read_new_frames(&file) {
            Err(Miss::Unreadable) => return Err(Miss::Unreadable),
            Err(miss) if self.frames < Topic::ALL.len() => {
                tracing::warn!(record = %path.display(), "cache miss: {miss}");
                Arc::make_mut(&mut self.maps).is_damaged = true;
            }
            _ => {}
        }
        self.stat = stat;
        Ok(())
    }

    fn read_new_frames(&mut self, file: &OpenFile) -> Result<(), Miss> {
        let mut piece = bytes::Bytes::new();
        while self.length < file.length || self.frames == 0 {
            let mut frame = Record::split_off_first(&mut piece);
            if frame.is_none() {
                piece = file.read(self.length, PIECE_BYTES.min(file.length - self.length))?;
                frame = Record::split_off_first(&mut piece);
            }
            let frame = frame.map_or_else(|| Record::read_at(file, self.length), Ok)?;
            self.add(&frame).ok_or(Miss::Damaged)?;
        }
        Ok(())
    }

    fn add(&mut self, frame: &Record) -> Option<()> {
        Maps::add(&mut self.maps, frame)?;
        self.length += frame.length();
        self.frames += 1;
        if self.frames == 1 {
            self.id = frame.supersedes;
        }
        if self.frames <= Topic::ALL.len() {
            self.compacted_length = self.length;
        }
        Some(())
    }

    /// Every reader pays for the appended bytes, and far more for each entry of a small frame.
    fn is_compaction_due(&self, changes: &Changes) -> bool {
        let mut sorted = 0;
        let mut later = 0;
        let mut bytes = self.length - self.compacted_length;
        for topic in Topic::ALL {
            let (map, entries) = (&self.maps[topic], &changes[topic]);
            sorted += map.sorted_count();
            if !is_written_whole(&self.maps, changes, topic) {
                later += map.later_count() + entries.len();
            }
            bytes +=
                entries.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>() as u64;
        }
        later.max(self.frames) > MIN_ENTRIES + sorted / 64
            || bytes > MIN_BYTES + self.compacted_length / 2
    }

    fn replace(&mut self, path: &Path, frames: &[Record]) -> Result<()> {
        if path.is_dir() {
            disk::remove_all(path)?;
        }
        disk::replace(path, &path.with_extension("temp"), frames.iter().flat_map(Record::parts))?;
        *self = Loaded { stat: platform::stat(path).ok(), ..Loaded::default() };
        frames.iter().for_each(|frame| _ = self.add(frame));
        Ok(())
    }

    fn append(&mut self, path: &Path, frames: &[Record]) -> io::Result<()> {
        if frames.is_empty() {
            return Ok(());
        }
        hooks::step("write", path)?;
        let mut file = File::options().write(true).open(path)?;
        // If the write fails, the next call must look at the file again.
        if self.stat.take().is_none_or(|stat| stat.size != self.length) {
            file.set_len(self.length)?;
        }
        file.seek(SeekFrom::Start(self.length))?;
        file.write_all(&frames.iter().flat_map(Record::parts).collect::<Vec<_>>().concat())?;
        self.stat = platform::fstat(&file).ok();
        frames.iter().for_each(|frame| _ = self.add(frame));
        Ok(())
    }
}

/// When most of a map changes, as the uses do once an hour, it is cheaper to read it whole again.
fn is_written_whole(maps: &Maps, changes: &Changes, topic: Topic) -> bool {
    changes[topic].len() > MIN_ENTRIES + maps[topic].sorted_count() / 4
}

fn frames_to_append(maps: &Maps, mut changes: Changes) -> Vec<Record> {
    let mut frames = Vec::new();
    for topic in Topic::ALL {
        let is_whole = is_written_whole(maps, &changes, topic);
        let entries = mem::take(&mut changes[topic]);
        if is_whole {
            frames.push(topic.frame(&maps[topic].merged(&maps[topic].later_with(entries)), true));
        } else if !entries.is_empty() {
            let entries = entries.iter().map(|(key, value)| (&key[..], &value[..]));
            frames.push(topic.frame(&Vec::from_iter(entries), false));
        }
    }
    frames
}
