//! Finding an output that two sources write, under one name or under two.

use bytes::Bytes;

use super::reads::{Answer, QueryKind};
use super::traces::{TraceId, Traces};
use crate::changes::PathNormalizer;
use crate::error::Error;
use crate::outputs::aliases;
use crate::stamp::ByteList;
use crate::store::disk;

pub struct Conflict {
    /// The index of each source that writes the output, with the path by which it does.
    pub writers: Vec<(usize, Bytes)>,
}

/// Finds each output that is in the traces of two sources or more. `ids` holds the trace of each
/// source, and a conflict names a source by its index there.
pub fn find(normalizer: &PathNormalizer, ids: &[TraceId], traces: &Traces) -> Vec<Conflict> {
    let claims = ids.iter().enumerate().flat_map(|(source, &id)| {
        let outputs = traces.get(id).filter(|seen| seen.query.kind == QueryKind::Output);
        let made = outputs.filter(|seen| !matches!(seen.answer, Answer::Absent | Answer::Unknown));
        made.map(move |output| (source, output.query.name.clone()))
    });
    let shared = aliases::find_shared(normalizer.base(), claims);
    shared.into_iter().map(|writers| Conflict { writers }).collect()
}

impl Conflict {
    /// The error that names two of the sources. It is `None` if fewer than two still exist, as when
    /// a source was renamed and a run on a subset was given only the new name.
    pub fn to_error(
        &self,
        normalizer: &PathNormalizer,
        sources: &ByteList,
        is_given: impl Fn(&[u8]) -> bool,
    ) -> Option<Error> {
        let writers = self.writers.iter().map(|(index, _)| sources.get(*index));
        let mut writers: Vec<_> = writers
            .filter(|source| is_given(source) || disk::exists(&normalizer.path_of(source)))
            .collect();
        writers.dedup();
        Some(aliases::shared_error(&self.writers[0].1, *writers.first_chunk()?))
    }
}
