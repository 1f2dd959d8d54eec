//! Finding the files that were written after a report was made, and so perhaps during its work.

use std::collections::{BTreeMap, BTreeSet};

use super::normalizer::PathNormalizer;
use crate::stamp::Snapshot;

/// The stamps that a tracker made a report from. A merged report has several.
#[derive(Clone)]
pub struct Stamped {
    pub normalizer: PathNormalizer,
    pub snapshot: Snapshot,
}

impl Stamped {
    /// The listed files that the work may have seen in another state than they were stamped in.
    pub fn touched(&self) -> Vec<usize> {
        if self.normalizer.has_root_switched() {
            return (0..self.snapshot.listed.len()).collect();
        }
        self.normalizer.scanner(self.snapshot.style).touched_since(&self.snapshot)
    }

    /// As [`Stamped::touched`], among `paths` only. They are normal paths of `normalizer`.
    pub fn touched_among<'p>(
        &self,
        normalizer: &PathNormalizer,
        paths: &BTreeSet<&'p [u8]>,
    ) -> Vec<&'p [u8]> {
        let listed = &self.snapshot.listed.paths;
        let index_of = |path| match normalizer.base() == self.normalizer.base() {
            true => listed.find(path),
            false => listed.find(&self.normalizer.normalize(&normalizer.path_of(path)).ok()?),
        };
        let chosen: BTreeMap<_, _> =
            paths.iter().filter_map(|&path| Some((index_of(path)?, path))).collect();
        let (indices, paths): (Vec<_>, Vec<_>) = chosen.into_iter().unzip();
        let snapshot = self.snapshot.select(&indices);
        let touched = Stamped { normalizer: self.normalizer.clone(), snapshot }.touched();
        touched.into_iter().map(|index| paths[index]).collect()
    }
}
