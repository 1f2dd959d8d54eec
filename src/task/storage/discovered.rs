//! The inputs that a task's work found by itself, through `Context::fs`.

use super::fingerprint::{Hash, digest};
use crate::tracked_fs::reads::{Observation, Query};

#[derive(Clone, Default)]
pub struct Discovered {
    /// What the work asked and was told, sorted. It is empty for work that discovers nothing.
    pub trace: Vec<Observation>,
}

impl Discovered {
    pub fn is_empty(&self) -> bool {
        self.trace.is_empty()
    }

    /// The distinct queries of the trace, sorted.
    pub fn queries(&self) -> impl Iterator<Item = &Query> {
        self.trace.chunk_by(|a, b| a.query == b.query).map(|alike| &alike[0].query)
    }

    /// The key of the result, given the key of the declared inputs. The two are equal if nothing
    /// was discovered.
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
}
