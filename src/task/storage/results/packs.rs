//! Packs: logs that hold many entries and small blobs, since a file for each costs more than the
//! work of a quick task.
//!
//! Each frame of a pack says what it holds and when it was written. The index, a keyed log, says
//! where each frame is, and how much of each pack it covers. A writer holds the index's lock, and
//! appends to a pack and then to the index. So whatever the index loses is found again by reading on
//! from where it ends. A reader takes no lock, and checks the frame that it is led to.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::entry::Hash;
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::parallel::threads::lock;
use crate::platform::{self, FileKind, hooks};
use crate::store::disk::{self, Miss, OpenFile};
use crate::store::lock::Locker;
use crate::store::log::{Changes, Compaction, FrameLog, KeyedLog, LogLayout, LogUpdate, Map, Maps};
use crate::store::record::{self, Kind, Record};

/// A larger blob stays a file, which a restore can clone.
pub const MAX_PACKED_BYTES: u64 = 32 << 10;
/// A pack this long gets no more frames. It bounds the room that a rewrite needs.
const FULL_BYTES: u64 = 8 << 20;
/// What a frame takes besides its content, and at most what its row takes in a compacted index.
pub const HEAD_BYTES: u64 = 105;
pub const ROW_BYTES: u64 = 86;
const SUFFIX: &str = ".pack";
const LAYOUT: LogLayout = LogLayout { kinds: &[Kind::PackIndex], filter: |_| () };
/// The index has one map. It has a [`Place`] for each [`PackKey`], and a length for each pack.
const ROWS: usize = 0;

/// The kind of a frame, and the key of its entry or the hash of its blob.
pub type PackKey = (u8, Hash);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub pack: u32,
    pub offset: u64,
    pub length: u64,
    /// When the frame was written or last used, in nanoseconds since 1970.
    used: u64,
}

impl Place {
    pub fn used(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_nanos(self.used)
    }
}

pub struct Packs {
    pub dir: PathBuf,
    index: KeyedLog,
    /// The pack to append to. It is locked only under the index's lock.
    open: Mutex<Option<(u32, FrameLog)>>,
}

/// Lets the reads of one entry's blobs share one look at the index, and an open pack. Keep it no
/// longer, since it misses what is added or collected later.
#[derive(Default)]
pub struct PackCursor {
    index: OnceLock<Arc<Maps>>,
    last: Mutex<Option<(u32, Arc<OpenFile>)>>,
}

impl std::fmt::Debug for Packs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.dir.fmt(f)
    }
}

pub fn frame(kind: Kind, hash: &Hash, content: Bytes) -> Record {
    Record::new(kind, *hash, nanos(hooks::now()), vec![content])
}

impl Packs {
    pub fn new(dir: PathBuf, locker: &Locker) -> Packs {
        Packs { index: KeyedLog::new(dir.join("index"), LAYOUT, locker), dir, open: None.into() }
    }

    pub fn path(&self, pack: u32) -> PathBuf {
        self.dir.join(format!("{pack:08x}{SUFFIX}"))
    }

    pub fn find(&self, key: &PackKey) -> Option<Place> {
        place_in(&self.index.read_for_few()[ROWS], key)
    }

    /// Whether the index had `key` when it was last read. This makes no system call.
    pub fn is_known(&self, key: &PackKey) -> bool {
        place_in(&self.index.as_last_read()[ROWS], key).is_some()
    }

    pub fn list(&self) -> Result<Vec<(PackKey, Place)>> {
        let maps = self.index.try_read()?;
        let later = maps[ROWS].later_with(Default::default());
        Ok(maps[ROWS].merged(&later).into_iter().filter_map(decode_row).collect())
    }

    /// The content of a frame. The error has the path of the pack.
    pub fn read(
        &self,
        key: &PackKey,
        cursor: &PackCursor,
    ) -> Result<Option<Bytes>, (PathBuf, Miss)> {
        let mut found =
            place_in(&cursor.index.get_or_init(|| self.index.read_for_few())[ROWS], key);
        while let Some(place) = found {
            match self.open_for(&place, cursor).and_then(|file| read_frame(&file, key, &place)) {
                Ok(mut frame) => return Ok(frame.sections.pop()),
                // A collection may just have moved it.
                Err(miss) => match self.find(key) {
                    Some(now) if now == place => return Err((self.path(place.pack), miss)),
                    now => found = now,
                },
            }
        }
        Ok(None)
    }

    fn open_for(&self, place: &Place, cursor: &PackCursor) -> Result<Arc<OpenFile>, Miss> {
        let mut last = lock(&cursor.last);
        let end = place.offset.saturating_add(place.length);
        last.take_if(|(pack, file)| *pack != place.pack || file.length < end);
        if let Some((_, file)) = &*last {
            return Ok(file.clone());
        }
        let file = OpenFile::open(&self.path(place.pack))?.ok_or(Miss::Damaged)?;
        Ok(last.insert((place.pack, file.into())).1.clone())
    }

    /// Adds `frames`, which a reader then finds all at once.
    pub fn append(&self, frames: &[Record]) -> Result<()> {
        let mut index = self.index.update()?;
        let mut changes = Changes::default();
        let mut open = lock(&self.open);
        // Another process may have added to the pack, or removed it.
        let has_room = |(pack, log): &(u32, FrameLog)| {
            log.length() < FULL_BYTES && covered(&index.maps()[ROWS], *pack) == log.length()
        };
        let (pack, mut log) = match open.take().filter(|it| has_room(it) && it.1.length() > 0) {
            Some(open) => open,
            None => {
                let packs = self.read_on(&index.maps()[ROWS], &mut changes)?;
                let with_room = packs.into_iter().find(|(_, log)| log.length() < FULL_BYTES);
                with_room.unwrap_or_else(|| self.new_pack())
            }
        };
        let mut offset = log.length();
        log.append(frames)?;
        for frame in frames {
            put_place(&mut changes, &(frame.kind, frame.version), &place_of(frame, pack, offset));
            offset += frame.length();
        }
        put_covered(&mut changes, pack, offset);
        // Windows may not remove a file that is open.
        if cfg!(windows) {
            log.close();
        }
        *open = Some((pack, log));
        // Small frames take far more memory than their rows do.
        let rows = &index.maps()[ROWS];
        let is_long = rows.later_count() > 4096 + rows.sorted_count() / 2;
        index.commit(changes, if is_long { Compaction::Always } else { Compaction::Never })
    }

    fn new_pack(&self) -> (u32, FrameLog) {
        loop {
            let pack = platform::unique_number() as u32;
            if self.path(pack).symlink_metadata().is_err() {
                return (pack, FrameLog::at(self.path(pack)));
            }
        }
    }

    pub fn set_used(&self, key: &PackKey, time: SystemTime) -> Result<()> {
        let (mut index, mut changes) = (self.index.update()?, Changes::default());
        if let Some(place) = place_in(&index.maps()[ROWS], key) {
            put_place(&mut changes, key, &Place { used: nanos(time), ..place });
        }
        index.commit(changes, Compaction::Never)
    }

    /// Adds to the index what it lacks, and compacts it if that is due.
    pub fn mend(&self) -> Result<()> {
        if !self.dir.is_dir() {
            return Ok(());
        }
        self.mended(Compaction::IfDue).map(drop)
    }

    fn mended(&self, compaction: Compaction) -> Result<(LogUpdate<'_>, BTreeMap<u32, FrameLog>)> {
        let (mut index, mut changes) = (self.index.update()?, Changes::default());
        *lock(&self.open) = None;
        let packs = self.read_on(&index.maps()[ROWS], &mut changes)?;
        // A collection must work on a full disk.
        if let Err(error) = index.commit(changes, compaction) {
            tracing::debug!(%error, "the index of the packs is not mended");
        }
        Ok((index, packs))
    }

    /// Gives the sound end of each pack, and puts in `changes` the frames that `rows` do not cover.
    fn read_on(&self, rows: &Map, changes: &mut Changes) -> Result<BTreeMap<u32, FrameLog>> {
        let mut lengths = BTreeMap::new();
        for stem in disk::stems_in(&self.dir, SUFFIX)? {
            let Ok(pack) = u32::from_str_radix(&stem, 16) else { continue };
            match platform::lstat(&self.path(pack)) {
                Ok(stat) if stat.kind == FileKind::File => _ = lengths.insert(pack, stat.size),
                Err(error) if !platform::is_absent(&error) => {
                    return Err(Error::io("read", &self.path(pack), error));
                }
                _ => _ = disk::tidy(&self.path(pack)),
            }
        }
        let mut packs = BTreeMap::new();
        for (&pack, &length) in &lengths {
            // A power cut can leave a pack shorter than the index says.
            let mut offset = Some(covered(rows, pack)).filter(|it| *it <= length).unwrap_or(0);
            let log = packs.entry(pack).or_insert(FrameLog::after(self.path(pack), offset));
            let accept = |frame: &Record| {
                let (key, place) = ((frame.kind, frame.version), place_of(frame, pack, offset));
                offset += place.length;
                let added =
                    changes[ROWS].get(&record::pack(&key)).and_then(|it| record::unpack(it));
                // A forced run replaces its entry, and the older one must not come back.
                let is_newer = |it: &Place| it.used > place.used && lengths.contains_key(&it.pack);
                if !added.or_else(|| place_in(rows, &key)).as_ref().is_some_and(is_newer) {
                    put_place(changes, &key, &place);
                }
                Some(())
            };
            if log.length() < length {
                let file = OpenFile::open(&log.path).and_then(|file| file.ok_or(Miss::Unreadable));
                if file.and_then(|it| log.read_on(&it, accept, |_, _| None))
                    == Err(Miss::Unreadable)
                {
                    return Err(Error::at(ErrorKind::Io, "use", &log.path, Miss::Unreadable));
                }
            }
            if log.length() != covered(rows, pack) {
                put_covered(changes, pack, log.length());
            }
        }
        Ok(packs)
    }

    /// Forgets the frames at the `dead` packs and offsets. It then rewrites each pack that has bytes
    /// which the index does not name, so that nothing forgotten stays on the disk.
    pub fn remove(&self, dead: &HashSet<(u32, u64)>) -> Result<()> {
        if !self.dir.is_dir() {
            return Ok(());
        }
        let (mut index, packs) = self.mended(Compaction::Never)?;
        let mut live = BTreeMap::from_iter(packs.into_keys().map(|pack| (pack, Vec::new())));
        let mut changes = Changes::default();
        let rows = &index.maps()[ROWS];
        for (name, value) in rows.merged(&rows.later_with(Default::default())) {
            let row =
                decode_row((name, value)).filter(|(_, it)| !dead.contains(&(it.pack, it.offset)));
            let is_length = record::unpack(name).is_some_and(|it: u32| live.contains_key(&it));
            match row.and_then(|row| Some((live.get_mut(&row.1.pack)?, row))) {
                Some((frames, row)) => frames.push(row),
                None if is_length => {}
                None => _ = changes[ROWS].insert(Bytes::copy_from_slice(name), Bytes::new()),
            }
        }
        live.retain(|pack, frames| frames.is_empty() || !self.holds_only(*pack, frames));
        disk::tidy(&self.dir.join("temp"));
        if live.is_empty() && changes[ROWS].is_empty() {
            return Ok(());
        }
        // On a full disk this fails, and the packs that go whole then make room for the rest. No
        // failure stops the others, or results would stay that were to be cleaned.
        let _ = index.commit(changes.clone(), Compaction::Never);
        let mut packs = Vec::from_iter(live);
        packs.sort_by_key(|(_, frames)| frames.len());
        let mut done = Vec::new();
        for (pack, frames) in packs {
            let gone = self
                .move_out(&mut index, pack, frames)
                .and_then(|()| disk::remove(&self.path(pack)));
            // Until the pack is gone, its length keeps the forgotten frames from being found again.
            done.push(gone.map(|()| put_covered(&mut changes, pack, 0)));
        }
        done.push(index.commit(changes, Compaction::Always));
        done.into_iter().collect()
    }

    fn holds_only(&self, pack: u32, frames: &[(PackKey, Place)]) -> bool {
        let length = frames.iter().map(|(_, place)| place.length).fold(0, u64::saturating_add);
        platform::lstat(&self.path(pack)).is_ok_and(|stat| stat.size == length)
    }

    /// Copies the sound frames among `live` from the pack `old` to a new one.
    fn move_out(
        &self,
        index: &mut LogUpdate,
        old: u32,
        mut live: Vec<(PackKey, Place)>,
    ) -> Result<()> {
        if live.is_empty() {
            return Ok(());
        }
        let unusable = |miss| Error::at(ErrorKind::Io, "use", &self.path(old), miss);
        let Some(file) = OpenFile::open(&self.path(old)).map_err(unusable)? else { return Ok(()) };
        let (pack, _) = self.new_pack();
        let (mut frames, mut offset, mut changes) = (Vec::new(), 0, Changes::default());
        live.sort_by_key(|(_, place)| place.offset);
        for (key, place) in live {
            match read_frame(&file, &key, &place) {
                Ok(frame) => {
                    put_place(&mut changes, &key, &Place { pack, offset, ..place });
                    offset += place.length;
                    frames.push(frame);
                }
                Err(Miss::Unreadable) => return Err(unusable(Miss::Unreadable)),
                Err(_) => _ = changes[ROWS].insert(record::pack(&key), Bytes::new()),
            }
        }
        put_covered(&mut changes, pack, offset);
        // These results were safe on the disk, and a power cut must not take them with the old pack.
        let (path, parts) = (self.path(pack), frames.iter().flat_map(Record::parts));
        disk::replace_after(&path, &self.dir.join("temp"), parts, std::fs::File::sync_data)?;
        platform::flush_rename(&path).cannot("flush", &path)?;
        index.commit(changes, Compaction::Never)
    }
}

fn read_frame(file: &OpenFile, key: &PackKey, place: &Place) -> Result<Record, Miss> {
    let frame = Record::parse(file.read(place.offset, place.length)?).or(Err(Miss::Damaged))?;
    let is_its_own = (frame.kind, frame.version) == *key && frame.sections.len() == 1;
    if is_its_own { Ok(frame) } else { Err(Miss::Damaged) }
}

fn place_of(frame: &Record, pack: u32, offset: u64) -> Place {
    Place { pack, offset, length: frame.length(), used: frame.supersedes }
}

fn place_in(rows: &Map, key: &PackKey) -> Option<Place> {
    rows.view(&record::pack_to_vec(key), record::unpack)?
}

fn put_place(changes: &mut Changes, key: &PackKey, place: &Place) {
    changes[ROWS].insert(record::pack(key), record::pack(place));
}

fn decode_row((key, place): (&[u8], &[u8])) -> Option<(PackKey, Place)> {
    Some((record::unpack(key)?, record::unpack(place)?))
}

/// How many bytes of `pack` the index covers.
fn covered(rows: &Map, pack: u32) -> u64 {
    rows.view(&record::pack_to_vec(&pack), record::unpack).flatten().unwrap_or(0)
}

fn put_covered(changes: &mut Changes, pack: u32, length: u64) {
    let row = if length == 0 { Bytes::new() } else { record::pack(&length) };
    changes[ROWS].insert(record::pack(&pack), row);
}

fn nanos(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().try_into().unwrap_or(u64::MAX)
}
