//! Who writes where. No two tasks may write the same place.

use super::aliases::Aliases;
use crate::error::{Error, ErrorKind, Result};
use crate::platform;
use crate::stamp::ByteList;
use crate::task::{Spec, tree};

/// Every output and area, as declared and as it resolves.
pub struct Places {
    /// Sorted.
    paths: ByteList,
    places: Vec<Place>,
    /// Whether any key has this length, which spares the search for most parents of a path.
    has_length: Vec<bool>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub writer: usize,
    /// An area may also hold files that are not the writer's.
    pub is_area: bool,
    /// How the writer spells it, if that is by way of a link.
    pub declared: Option<Vec<u8>>,
}

impl Places {
    pub fn new<'a>(specs: &'a [Spec], aliases: &mut Aliases<'a>) -> Result<Places> {
        let (mut all, mut resolved) = (Vec::with_capacity(specs.len()), Vec::new());
        for (writer, spec) in specs.iter().enumerate() {
            let outputs = spec.outputs.iter().map(|key| (key, false));
            for (key, is_area) in outputs.chain(spec.areas.iter().map(|key| (key, true))) {
                all.push((key, Place { writer, is_area, declared: None }));
                resolved.extend(aliases.of_file(key).map(|real| (real, key, writer, is_area)));
            }
        }
        for (real, key, writer, is_area) in &resolved {
            let declared = Some(key.to_vec());
            all.push((real, Place { writer: *writer, is_area: *is_area, declared }));
        }
        all.sort_unstable();
        all.dedup_by_key(|(key, place)| (*key, place.writer));
        let paths = all.iter().map(|(key, _)| key).collect();
        let mut has_length =
            vec![false; all.iter().map(|(key, _)| key.len() + 1).max().unwrap_or(0)];
        all.iter().for_each(|(key, _)| has_length[key.len()] = true);
        let places = all.into_iter().map(|(_, place)| place).collect();
        let places = Places { paths, places, has_length };
        places.refuse_overlaps(specs).map(|()| places)
    }

    fn refuse_overlaps(&self, specs: &[Spec]) -> Result<()> {
        for (inner, key) in self.paths.iter().enumerate() {
            let same = inner.checked_sub(1).filter(|&before| self.paths.get(before) == key);
            let is_other = |outer: &usize| self.places[*outer].writer != self.places[inner].writer;
            let mut around = tree::parents(key).filter_map(|parent| self.find(parent));
            if let Some(outer) = same.or_else(|| around.find(is_other)) {
                let [(first, theirs), (second, ours)] = [outer, inner].map(|index| {
                    let (key, place) = self.get(index);
                    let declared = place.declared.as_deref().unwrap_or(key);
                    (specs[place.writer].id(), platform::as_path(declared))
                });
                let theirs = theirs.display();
                let cause =
                    format_args!("the task `{first}` writes {theirs}, and they would overlap");
                let action = format!("let the task `{second}` write");
                return Err(Error::at(ErrorKind::Graph, &action, ours, cause));
            }
        }
        Ok(())
    }

    fn find(&self, key: &[u8]) -> Option<usize> {
        self.has_length.get(key.len())?.then(|| self.paths.find(key))?
    }

    fn get(&self, index: usize) -> (&[u8], &Place) {
        (self.paths.get(index), &self.places[index])
    }

    /// The places that are `key` or above it. A task's area may hold its outputs.
    pub fn holding(&self, key: &[u8]) -> impl Iterator<Item = (&[u8], &Place)> {
        let found = tree::parents(key).chain([key]).filter_map(|up| self.find(up));
        found.map(|index| self.get(index))
    }

    pub fn below(&self, dir: &[u8]) -> impl Iterator<Item = (&[u8], &Place)> {
        tree::below(&self.paths, dir).map(|index| self.get(index))
    }
}
