//! Finding an output that two sources have, under one name or under two.

use std::collections::HashMap;

use bytes::Bytes;

use super::reads::{Answer, QueryKind};
use super::traces::{TraceId, Traces};
use crate::changes::PathNormalizer;
use crate::error::{Error, ErrorKind};
use crate::platform::{self, Identity};
use crate::stamp::ByteList;
use crate::store::disk;

pub struct Conflict {
    /// The index of each source, with its name for the output.
    pub writers: Vec<(usize, Bytes)>,
}

/// `ids` holds the trace of each source.
pub fn find(normalizer: &PathNormalizer, ids: &[TraceId], traces: &Traces) -> Vec<Conflict> {
    // Two paths of one directory entry end in the same name, but for its case. Only those are statted.
    let mut by_name: HashMap<String, Vec<(usize, Bytes)>> = HashMap::new();
    for (source, &id) in ids.iter().enumerate() {
        let outputs = traces.get(id).filter(|seen| seen.query.kind == QueryKind::Output);
        for output in
            outputs.filter(|seen| !matches!(seen.answer, Answer::Absent | Answer::Unknown))
        {
            let path = &output.query.name;
            let name = platform::as_path(path).file_name().unwrap_or_default();
            by_name
                .entry(name.to_string_lossy().to_lowercase())
                .or_default()
                .push((source, path.clone()));
        }
    }
    let mut by_entry: HashMap<_, Vec<(usize, Bytes)>> = HashMap::new();
    for (source, output) in by_name.into_values().filter(|alike| alike.len() > 1).flatten() {
        let path = platform::join(normalizer.base(), &output);
        // Hard links in two directories are one file and two outputs, so the directory counts too.
        let dir = path.parent().and_then(|dir| Identity::of_target(dir).ok());
        let entry = Identity::of_entry(&path).map(|file| (dir, file)).map_err(|_| path);
        by_entry.entry(entry).or_default().push((source, output));
    }
    let shared = by_entry
        .into_values()
        .filter(|writers| writers.iter().any(|(source, _)| *source != writers[0].0));
    let mut conflicts: Vec<_> = shared.map(|writers| Conflict { writers }).collect();
    conflicts.sort_by(|a, b| a.writers.cmp(&b.writers));
    conflicts
}

impl Conflict {
    /// Gives `None` if only one of the sources still exists, as after a rename that a run on a subset
    /// was not told of.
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
        let [first, second] =
            writers.first_chunk()?.map(|source| platform::as_path(source).display());
        let cause = format_args!("the work on both {first} and {second} writes it");
        Some(Error::at(
            ErrorKind::Conflict,
            "keep the output",
            platform::as_path(&self.writers[0].1),
            cause,
        ))
    }
}
