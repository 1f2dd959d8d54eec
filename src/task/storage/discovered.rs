//! The inputs that a task's work found by itself, through `Context::fs`.

use bytes::Bytes;

use super::fingerprint::{Hash, digest};
use crate::stamp::Snapshot;
use crate::store::record;
use crate::task::snapshots;
use crate::tracked_fs::reads::{Observation, Query};

#[derive(Clone)]
pub struct Discovered {
    /// What the work asked and was told, sorted. It is empty for work that discovers nothing.
    pub trace: Vec<Observation>,
    /// The stamps of the files in the trace. They only spare hashing.
    pub stamps: Snapshot,
}

impl Default for Discovered {
    fn default() -> Discovered {
        Discovered { trace: Vec::new(), stamps: snapshots::empty() }
    }
}

impl Discovered {
    pub fn is_empty(&self) -> bool {
        self.trace.is_empty()
    }

    /// The distinct queries of the trace, sorted.
    pub fn queries(&self) -> impl Iterator<Item = &Query> {
        self.trace.chunk_by(|a, b| a.query == b.query).map(|alike| &alike[0].query)
    }

    /// The key of the result, given the key of the declared inputs. The two are equal if nothing was
    /// discovered.
    pub fn full_key(&self, declared_key: &Hash) -> Hash {
        if self.is_empty() {
            return *declared_key;
        }
        digest(&("restamp discovered key 1", declared_key, &self.trace))
    }

    /// A path outside the root that the work used, if there is one.
    pub fn outside_root(&self) -> Option<&[u8]> {
        self.queries().filter(|query| query.is_outside_root()).find_map(Query::path)
    }

    /// Adds no section if nothing was discovered, so such a state is as the first release wrote it.
    pub(super) fn write(&self, sections: &mut Vec<Bytes>) {
        if !self.is_empty() {
            sections.push(record::pack(&self.trace));
            self.stamps.write(sections);
        }
    }

    /// Takes from the front of `sections` what [`Discovered::write`] added.
    pub(super) fn read(sections: &mut &[Bytes]) -> Option<Discovered> {
        let Some(trace) = sections.split_off_first() else { return Some(Discovered::default()) };
        let trace = record::unpack::<Vec<Observation>>(trace).filter(|trace| trace.is_sorted())?;
        Some(Discovered { trace, stamps: Snapshot::read(sections)? })
    }
}
