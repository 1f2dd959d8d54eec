//! The first step of looking up a task that discovers its inputs: what earlier runs read.
//!
//! The lists are the value of an ordinary entry with no files, so they travel through any store.
//! That entry stands under the declared key, where a task that discovers nothing has its result, so
//! a miss costs one lookup either way. Its label has another key, so that it never passes for a
//! result.

use std::time::Duration;

use super::entry::{Entry, Hash, Label, digest};
use crate::error::{Error, ErrorKind, Result};
use crate::store::{ExternalDirs, record};
use crate::tracked_fs::reads::Query;

/// Each list costs a lookup a stat of its files, and perhaps a round trip.
const MAX_LISTS: usize = 8;
/// A list from a store is untrusted, and takes many times this much memory once it is decoded.
const MAX_BYTES: usize = 16 << 20;

/// The queries of some runs that had the same declared inputs, newest first. They hold no answers.
#[derive(Clone, Default)]
pub struct ReadLists(Vec<Vec<Query>>);

impl ReadLists {
    /// The key in the label of the entry that stands under `declared_key`.
    pub fn label_key(declared_key: &Hash) -> Hash {
        digest(&("restamp read lists 1", declared_key))
    }

    /// The lists in the entry that stands under `declared_key`, or `None` if it holds a result.
    pub fn in_entry(entry: &Entry, declared_key: &Hash) -> Result<Option<ReadLists>> {
        if entry.label.key != ReadLists::label_key(declared_key) {
            return Ok(None);
        }
        let is_sound = |list: &Vec<Query>| {
            !list.is_empty() && list.is_sorted_by(|a, b| a < b) && list.iter().all(Query::is_a_read)
        };
        let value = Some(&entry.value).filter(|value| value.len() <= MAX_BYTES);
        match value.and_then(|value| record::unpack(value)).map(ReadLists) {
            Some(it) if it.0.len() <= MAX_LISTS && it.0.iter().all(is_sound) => Ok(Some(it)),
            _ => Err(Error::new(ErrorKind::Value, "its list of discovered inputs is malformed")),
        }
    }

    pub fn to_entry(&self, id: &str, declared_key: &Hash, cost: Duration) -> Result<Entry> {
        let key = ReadLists::label_key(declared_key);
        let label = Label { id: id.to_owned(), key, cost, messages: Vec::new() };
        let mut lists = &self.0[..];
        let mut value = record::pack(lists);
        while value.len() > MAX_BYTES {
            lists = &lists[..lists.len() - 1];
            value = record::pack(lists);
        }
        Entry::new(label, value, Vec::new())
    }

    pub fn of<'q>(queries: impl Iterator<Item = &'q Query>) -> ReadLists {
        ReadLists(vec![queries.cloned().collect()])
    }

    pub fn iter(&self) -> impl Iterator<Item = &[Query]> {
        self.0.iter().map(Vec::as_slice)
    }

    /// Adds the lists of `older` that are not here yet, as far as there is room.
    pub fn extend(&mut self, older: &ReadLists) {
        for list in &older.0 {
            if self.0.len() < MAX_LISTS && !self.0.contains(list) {
                self.0.push(list.clone());
            }
        }
    }

    /// The lists that may go to a remote store or come from one: those that stay under the root
    /// and the `external` directories.
    pub fn shareable(mut self, external: &ExternalDirs) -> ReadLists {
        self.0.retain(|list| !list.iter().any(|query| query.ties_to_checkout(external)));
        self
    }
}
