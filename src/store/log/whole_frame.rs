//! The sorted frame that holds most of a map.
//!
//! A lone task wants a few rows of a log that may have 100,000. So a large frame can stay unread,
//! and be searched in the file. The frame's checksum is then of no use, so each row has one of its
//! own. Once the searches have cost as much as reading the frame would, it is read.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::{Buf, Bytes};

use crate::platform;
use crate::store::disk::OpenFile;
use crate::store::record::{Kind, Record};
use crate::value::ByteList;

/// One search in the file takes about as long as reading and checking this many bytes.
const SEARCH_BYTES: u64 = 32 << 10;
/// The sections at which the keys, the values and the rows' checksums start.
const KEYS: usize = 0;
const VALUES: usize = 2;
const CHECKSUMS: usize = 4;

/// A frame of sorted `rows`. One that `is_whole` replaces all earlier frames of its kind.
pub fn frame(kind: Kind, rows: &[(&[u8], &[u8])], is_whole: bool) -> Record {
    let mut sections = Vec::new();
    rows.iter().map(|(key, _)| key).collect::<ByteList>().write(&mut sections);
    rows.iter().map(|(_, value)| value).collect::<ByteList>().write(&mut sections);
    let id = if is_whole { platform::unique_number().max(1) } else { 0 };
    if is_whole {
        let of_row = |(index, (key, value)): (u64, &(&[u8], &[u8]))| {
            checksum([kind as u64, id, rows.len() as u64, index], key, value)
        };
        sections.push((0..).zip(rows).flat_map(of_row).collect());
    }
    Record::new(kind, [0; 32], id, sections)
}

/// `place` is the frame's kind, its id, its number of rows, and this row's index.
fn checksum(place: [u64; 4], key: &[u8], value: &[u8]) -> [u8; 8] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(place.map(u64::to_le_bytes).as_flattened());
    hasher.update(&(key.len() as u64).to_le_bytes()).update(key).update(value);
    hasher.finalize().as_bytes().as_chunks().0[0]
}

/// The keys and the values of `frame`.
pub fn columns(frame: &Record) -> Option<[ByteList; 2]> {
    let mut sections = &frame.sections[..];
    let [keys, values] = [ByteList::read(&mut sections)?, ByteList::read(&mut sections)?];
    (keys.len() == values.len()).then_some([keys, values])
}

#[derive(Default)]
pub struct WholeFrame {
    columns: OnceLock<[ByteList; 2]>,
    unread: Option<UnreadFrame>,
    has_failed: AtomicBool,
}

struct UnreadFrame {
    file: Arc<OpenFile>,
    offset: u64,
    head: Record,
    /// Where each section starts in the file, and where the last one ends.
    bounds: [u64; 6],
    searches: AtomicU64,
}

impl WholeFrame {
    pub fn of(columns: [ByteList; 2]) -> WholeFrame {
        WholeFrame { columns: columns.into(), ..WholeFrame::default() }
    }

    /// The frame with this `head` at `offset`, and its length, if it is worth leaving unread.
    pub fn unread(file: &Arc<OpenFile>, offset: u64, head: Record) -> Option<(WholeFrame, u64)> {
        let mut bounds = vec![offset + head.length()];
        for length in head.section_lengths() {
            bounds.push(bounds.last()?.checked_add(length).filter(|end| *end <= file.length)?);
        }
        let bounds: [u64; 6] = bounds.try_into().ok()?;
        let length = bounds[5] - offset;
        let unread = UnreadFrame { file: file.clone(), offset, head, bounds, searches: 0.into() };
        (length > SEARCH_BYTES && unread.head.supersedes != 0 && unread.count() > 0)
            .then(|| (WholeFrame { unread: Some(unread), ..WholeFrame::default() }, length))
    }

    pub fn count(&self) -> usize {
        match (self.columns.get(), &self.unread) {
            (None, Some(unread)) => unread.count() as usize,
            _ => self.columns()[0].len(),
        }
    }

    /// Reads the frame if need be. One that turns out to be damaged has no rows.
    #[inline]
    pub fn columns(&self) -> &[ByteList; 2] {
        self.columns.get_or_init(|| {
            let Some(unread) = &self.unread else { return Default::default() };
            let frame = Record::read_at(&unread.file, unread.offset).ok();
            let frame = frame.filter(|frame| frame.checksum() == unread.head.checksum());
            let read = frame.as_ref().and_then(columns);
            self.has_failed.store(read.is_none(), Relaxed);
            read.unwrap_or_default()
        })
    }

    /// Whether the frame was read when it was found.
    pub fn is_read(&self) -> bool {
        self.unread.is_none()
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    /// The value of `key`, or an empty one if it has none. `None` means: ask the columns.
    #[inline]
    pub fn search_unread(&self, key: &[u8]) -> Option<Bytes> {
        self.unread.as_ref().filter(|_| self.columns.get().is_none())?.search(key)
    }
}

impl UnreadFrame {
    fn count(&self) -> u64 {
        (self.bounds[CHECKSUMS + 1] - self.bounds[CHECKSUMS]) / 8
    }

    fn search(&self, key: &[u8]) -> Option<Bytes> {
        if self.searches.fetch_add(1, Relaxed) > (self.bounds[5] - self.offset) / SEARCH_BYTES {
            return None;
        }
        let (mut low, mut high) = (0, self.count());
        while low < high {
            let middle = low.midpoint(high);
            if self.string(KEYS, middle)? < key { low = middle + 1 } else { high = middle }
        }
        // The search trusted unchecked bytes. Only a checked row proves that the key is there, and
        // only checked neighbours on both sides prove that it is not.
        if low < self.count() {
            let (next, value) = self.row(low).filter(|(next, _)| next[..] >= *key)?;
            if next == key {
                return Some(value);
            }
        }
        (low == 0 || self.row(low - 1)?.0 < key).then(Bytes::new)
    }

    fn row(&self, index: u64) -> Option<(Bytes, Bytes)> {
        let (key, value) = (self.string(KEYS, index)?, self.string(VALUES, index)?);
        let place = [self.head.kind.into(), self.head.supersedes, self.count(), index];
        let stored = self.file.read(self.bounds[CHECKSUMS] + 8 * index, 8).ok()?;
        (stored[..] == checksum(place, &key, &value)).then_some((key, value))
    }

    /// One string of the list that starts at `section`.
    fn string(&self, section: usize, index: u64) -> Option<Bytes> {
        let first = index.saturating_sub(1);
        let mut ends = self.file.read(self.bounds[section] + 8 * first, 16).ok()?;
        let start = if index == 0 { 0 } else { ends.get_u64_le() };
        let length = ends.get_u64_le().checked_sub(start)?;
        self.file.read(self.bounds[section + 1].checked_add(start)?, length).ok()
    }
}
