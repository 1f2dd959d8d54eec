//! The sections that tracked work adds to its tracker's record. `docs/internals/format.md` lists
//! them.
//!
//! They end the record, and the last one says how many they are. So they can be found even if the
//! record is a miss, as after a change of version.

use bytes::Bytes;

use super::reads::{Observer, QueryKind};
use super::traces::{TraceId, Traces};
use super::writes::Claims;
use crate::changes::{PathNormalizer, union};
use crate::parallel::threads::lock;
use crate::stamp::{ByteList, Snapshot};
use crate::store::{JournalPosition, LockedRecord, Miss, record};

pub struct StoredTracking {
    pub observer: Observer,
    /// The files that the traces read.
    pub inputs: ByteList,
    pub traces: Traces,
    /// The trace of each of the record's sources.
    pub ids: Vec<TraceId>,
    pub claims: Claims,
    pub journal_position: JournalPosition,
}

/// The number of sections before this one, and how much of the journal they account for.
type Trailer = (usize, JournalPosition);

impl StoredTracking {
    /// Reads the sections of tracked work. If they do not decode, the record becomes a miss, and
    /// each source gets an empty trace.
    pub fn load(
        locked: &mut LockedRecord,
        normalizer: &PathNormalizer,
        source_count: usize,
    ) -> StoredTracking {
        let stored = locked.sections_even_if_miss().map(|all| {
            StoredTracking::read(all, normalizer).filter(|stored| stored.ids.len() == source_count)
        });
        if matches!(stored, Some(None)) {
            locked.reject(Miss::Damaged, "its traces do not decode");
        }
        stored.flatten().unwrap_or_else(|| StoredTracking {
            observer: Observer::new(normalizer, Snapshot::default(), Snapshot::default()),
            inputs: ByteList::default(),
            traces: Traces::new(),
            ids: vec![TraceId::EMPTY; source_count],
            claims: Claims::default(),
            journal_position: JournalPosition::default(),
        })
    }

    pub fn read(all: &[Bytes], normalizer: &PathNormalizer) -> Option<StoredTracking> {
        let (trailer, all) = all.split_last()?;
        let (count, journal_position): Trailer = record::unpack(trailer)?;
        let sections = &mut &all[all.len().checked_sub(count)?..];
        let (traces, ids) = Traces::read(sections)?;
        let files = Snapshot::read(sections)?;
        let outputs = Snapshot::read(sections)?;
        let inputs = files.listed.paths.clone();
        let observer = Observer::new(normalizer, files, outputs);
        let mut claims = Claims::default();
        claims.apply_packed(sections.first()?, || observer.root_identity())?;
        Some(StoredTracking { observer, inputs, traces, ids, claims, journal_position })
    }
}

pub fn write(
    observer: &Observer,
    traces: &Traces,
    ids: &[TraceId],
    claims: Bytes,
    journal_position: JournalPosition,
    sections: &mut Vec<Bytes>,
) {
    let start = sections.len();
    let observations = traces.write(ids, sections);
    let [read, written] = [QueryKind::File, QueryKind::Output]
        .map(|kind| kind.paths_in(observations.iter().copied()));
    let programs: ByteList = lock(&observer.programs).iter().collect();
    observer.files.to_snapshot(&union(&read, &programs)).write(sections);
    observer.outputs.to_snapshot(&written).write(sections);
    sections.push(claims);
    let trailer: Trailer = (sections.len() - start, journal_position);
    sections.push(record::pack(&trailer));
}

/// How much of the journal the present record of `locked` accounts for.
pub fn journal_position(locked: &LockedRecord) -> Option<JournalPosition> {
    let (_, position): Trailer = record::unpack(locked.sections_even_if_miss()?.last()?)?;
    Some(position)
}
