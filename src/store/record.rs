//! The frame around everything that restamp stores. `docs/internals/format.md` gives the layout.
//!
//! A [`Record`] is a list of byte sections behind a header with a checksum. Its [`Kind`] says who
//! wrote it, and only that writer knows what the sections mean.

use std::path::Path;

use bytes::{Buf, BufMut, Bytes};
use serde::{Serialize, de::DeserializeOwned};

use crate::error::Result;
use crate::store::disk::{self, Miss, OpenFile};

const MAGIC: &[u8; 8] = b"restamp\0";
const FORMAT: u32 = 1;
const CHECKSUM_START: usize = MAGIC.len() + 4;
/// The checksum covers all that follows it.
const CHECKSUM_END: usize = CHECKSUM_START + 32;
const LENGTHS_START: usize = CHECKSUM_END + 8 + 1 + 8 + 32 + 4;
/// Enough for the head of any record, and for the whole of a small one.
const FIRST_READ: u64 = 4096;

/// What a record holds. The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Group = 1,
    Marks = 2,
    /// Shared by `CacheStore::write` and `last_output`, as in sbt.
    Value = 3,
    Cached = 4,
    InputChanged = 5,
    OutputChanged = 6,
    Timestamp = 7,
    DiffInputs = 8,
    DiffOutputs = 9,
    FileFunction = 10,
    Listings = 11,
    PerFile = 12,
    TaskState = 13,
    TaskEntry = 14,
    Plan = 15,
    // Release b3f46e0 kept copies of tasks' states as kind 16.
    Tracked = 17,
    TrackedPerFile = 18,
    Journal = 19,
    TaskLists = 20,
    TaskRuns = 21,
    TaskStamps = 22,
    TaskUses = 23,
    Pointer = 24,
    FileParts = 25,
    FileEntries = 26,
    PackedBlob = 27,
    PackedEntry = 28,
    PackIndex = 29,
}

/// Identifies one in-flight mark. Zero stands for no mark.
pub type MarkId = u64;

#[derive(Clone)]
pub struct Record {
    head: Bytes,
    pub kind: u8,
    /// The newest mark whose run this record completes. It and all older marks no longer count.
    pub supersedes: MarkId,
    pub version: [u8; 32],
    pub sections: Vec<Bytes>,
}

impl Record {
    pub fn new(kind: Kind, version: [u8; 32], supersedes: MarkId, sections: Vec<Bytes>) -> Record {
        let head_length = LENGTHS_START + 8 * sections.len();
        let mut head = Vec::with_capacity(head_length);
        head.put_slice(MAGIC);
        head.put_u32_le(FORMAT);
        head.put_bytes(0, 32);
        head.put_u64_le((head_length + sections.iter().map(Bytes::len).sum::<usize>()) as u64);
        head.put_u8(kind as u8);
        head.put_u64_le(supersedes);
        head.put_slice(&version);
        head.put_u32_le(sections.len() as u32);
        sections.iter().for_each(|section| head.put_u64_le(section.len() as u64));

        let mut hasher = blake3::Hasher::new();
        hasher.update(&head[CHECKSUM_END..]);
        for section in &sections {
            hasher.update(section);
        }
        head[CHECKSUM_START..CHECKSUM_END].copy_from_slice(hasher.finalize().as_bytes());
        Record { head: head.into(), kind: kind as u8, supersedes, version, sections }
    }

    /// A record of restamp's own bookkeeping, which no user's version applies to.
    pub fn plain(kind: Kind, sections: Vec<Bytes>) -> Record {
        Record::new(kind, [0; 32], 0, sections)
    }

    pub fn is(&self, kind: Kind) -> bool {
        self.kind == kind as u8
    }

    pub fn checksum(&self) -> &[u8] {
        &self.head[CHECKSUM_START..CHECKSUM_END]
    }

    /// The bytes of the whole frame, in pieces.
    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(&self.head).chain(&self.sections).map(|part| &part[..])
    }

    pub fn to_bytes(&self) -> Bytes {
        self.parts().collect::<Vec<_>>().concat().into()
    }

    pub fn length(&self) -> u64 {
        self.parts().map(|part| part.len() as u64).sum()
    }

    pub fn write(&self, path: &Path, temp: &Path) -> Result<()> {
        disk::replace(path, temp, self.parts())
    }

    /// Reads a file that is one record.
    pub fn read(path: &Path) -> Result<Option<Record>, Miss> {
        OpenFile::open(path)?.as_ref().map(Record::read_whole).transpose()
    }

    pub fn read_whole(file: &OpenFile) -> Result<Record, Miss> {
        let record = Record::read_at(file, 0)?;
        if record.length() == file.length { Ok(record) } else { Err(Miss::Damaged) }
    }

    pub fn read_at(file: &OpenFile, offset: u64) -> Result<Record, Miss> {
        let start = file.read(offset, file.length.saturating_sub(offset).min(FIRST_READ))?;
        let length = declared_length(&start)?;
        if length <= start.len() as u64 {
            return Record::parse(start.slice(..length as usize));
        }
        let (frame, hash) = file.read_hashed(offset, length, CHECKSUM_END)?;
        Record::check(frame, |_| hash)
    }

    /// Takes a sound frame from the front of `bytes`, if all of it is there.
    pub fn split_off_first(bytes: &mut Bytes) -> Option<Record> {
        let length = declared_length(bytes).ok().and_then(|it| usize::try_from(it).ok());
        let frame = length.filter(|&length| length <= bytes.len()).map(|it| bytes.slice(..it));
        let record = frame.and_then(|frame| Record::parse(frame).ok());
        bytes.advance(length.filter(|_| record.is_some()).unwrap_or(bytes.len()));
        record
    }

    /// The `supersedes` of the frame that `file` starts with. Nothing is checked.
    pub fn id_at_start(file: &OpenFile) -> Result<MarkId, Miss> {
        Ok(file.read(CHECKSUM_END as u64 + 8 + 1, 8)?.get_u64_le())
    }

    pub fn parse(frame: Bytes) -> Result<Record, Miss> {
        Record::check(frame, |covered| blake3::hash(covered).into())
    }

    fn check(frame: Bytes, hash: impl FnOnce(&[u8]) -> [u8; 32]) -> Result<Record, Miss> {
        if declared_length(&frame)? != frame.len() as u64
            || hash(&frame[CHECKSUM_END..]) != frame[CHECKSUM_START..CHECKSUM_END]
        {
            return Err(Miss::Damaged);
        }
        Record::split(frame).ok_or(Miss::Damaged)
    }

    /// Splits a frame into its sections. The caller must know that the checksum is right.
    fn split(mut frame: Bytes) -> Option<Record> {
        let head = Record::head_of(&frame)?;
        frame.advance(head.head.len());
        let mut sections = Vec::with_capacity(head.section_lengths().len());
        for length in head.section_lengths() {
            let length = usize::try_from(length).ok()?;
            sections.push((length <= frame.len()).then(|| frame.split_to(length))?);
        }
        frame.is_empty().then_some(Record { sections, ..head })
    }

    /// The frame that `start` begins, without its sections. Its checksum is not checked.
    pub fn head_of(start: &Bytes) -> Option<Record> {
        declared_length(start).ok()?;
        let mut rest = start.get(CHECKSUM_END + 8..)?;
        let kind = rest.try_get_u8().ok()?;
        let supersedes = rest.try_get_u64_le().ok()?;
        let version = rest.split_off(..32)?.try_into().ok()?;
        let count = rest.try_get_u32_le().ok()? as usize;
        let head = start.slice(..LENGTHS_START + rest.get(..count.checked_mul(8)?)?.len());
        Some(Record { head, kind, supersedes, version, sections: Vec::new() })
    }

    pub fn section_lengths(&self) -> impl ExactSizeIterator<Item = u64> {
        self.head[LENGTHS_START..].as_chunks().0.iter().map(|length| u64::from_le_bytes(*length))
    }
}

fn declared_length(start: &[u8]) -> Result<u64, Miss> {
    let Some(mut rest) = start.strip_prefix(MAGIC) else {
        return Err(if MAGIC.starts_with(start) { Miss::Damaged } else { Miss::Foreign });
    };
    match rest.try_get_u32_le() {
        Ok(FORMAT) => {}
        Ok(format) if format > FORMAT => return Err(Miss::NewerFormat),
        _ => return Err(Miss::Damaged),
    }
    rest.get(32..).and_then(|mut rest| rest.try_get_u64_le().ok()).ok_or(Miss::Damaged)
}

/// Encodes one of restamp's own types as a section. A user's values go through `value` instead.
pub fn pack<T: Serialize + ?Sized>(fields: &T) -> Bytes {
    pack_to_vec(fields).into()
}

pub fn pack_to_vec<T: Serialize + ?Sized>(fields: &T) -> Vec<u8> {
    let room = Vec::with_capacity(256);
    postcard::to_extend(fields, room).expect("restamp's own types always serialise")
}

pub fn unpack<T: DeserializeOwned>(section: &[u8]) -> Option<T> {
    let (fields, rest) = postcard::take_from_bytes(section).ok()?;
    rest.is_empty().then_some(fields)
}
