//! Storing the form in which each path was given, and checking later that it still names its file.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{FileList, PathNormalizer};
use crate::platform;
use crate::stamp::{ByteList, ByteListBuilder};
use crate::store::record;

/// From index `first` on, a path as given is `prefix` followed by the normal path less its first
/// `strip` bytes. One rule usually covers a whole list.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Rule {
    first: usize,
    strip: usize,
    prefix: Vec<u8>,
}

#[derive(Clone)]
pub struct GivenPaths(Vec<Rule>);

impl GivenPaths {
    pub fn write(list: &FileList, sections: &mut Vec<Bytes>) {
        let mut rules: Vec<Rule> = Vec::new();
        for (first, (normal, as_given)) in list.paths.iter().zip(list.as_given.iter()).enumerate() {
            let fits = |rule: &Rule| {
                // With AVX-512, `memcmp` takes over 100 ns on an empty `Vec`, so that is left out.
                let rest = match &rule.prefix[..] {
                    [] => Some(as_given),
                    prefix => as_given.strip_prefix(prefix),
                };
                rest.is_some_and(|rest| normal.get(rule.strip..) == Some(rest))
            };
            if !rules.last().is_some_and(fits) {
                let from_end = normal.iter().rev().zip(as_given.iter().rev());
                let shared = from_end.take_while(|(a, b)| a == b).count();
                let prefix = as_given[..as_given.len() - shared].to_vec();
                rules.push(Rule { first, strip: normal.len() - shared, prefix });
            }
        }
        sections.push(record::pack(&rules));
    }

    pub fn read(sections: &mut &[Bytes]) -> Option<GivenPaths> {
        record::unpack(sections.split_off_first()?).map(GivenPaths)
    }

    /// The chosen `paths`, for a caller that may delete them. A path comes back as it was last
    /// given only if that still names the same file. Otherwise it comes back under the root's
    /// present location, so that a copied project never deletes a file of the original.
    pub fn load(
        &self,
        paths: &ByteList,
        indices: impl Iterator<Item = usize>,
        normalizer: &PathNormalizer,
    ) -> FileList {
        let mut chosen = ByteListBuilder::default();
        let mut as_given = ByteListBuilder::default();
        let mut cursor = normalizer.cursor();
        let mut given = Vec::new();
        for index in indices {
            let normal = paths.get(index);
            given.clear();
            if let Some(rule) = self.0[..self.0.partition_point(|rule| rule.first <= index)].last()
            {
                given.extend_from_slice(&rule.prefix);
                given.extend_from_slice(normal.get(rule.strip..).unwrap_or_default());
            }
            let now = cursor.normalize(platform::as_path(&given));
            if now.is_ok_and(|(prefix, name)| normal.strip_prefix(prefix) == Some(name)) {
                as_given.push(&given);
            } else {
                as_given.push(platform::as_bytes(&normalizer.path_of(normal)));
            }
            chosen.push(normal);
        }
        FileList { paths: chosen.finish(), as_given: as_given.finish() }
    }
}

// The stored form of a list with no stamps, as in a note of work in flight.
impl FileList {
    pub fn write(&self, sections: &mut Vec<Bytes>) {
        self.paths.write(sections);
        GivenPaths::write(self, sections);
    }

    /// Reads what [`FileList::write`] added, and advances `sections` past it.
    pub fn read(sections: &mut &[Bytes], normalizer: &PathNormalizer) -> Option<FileList> {
        let paths = ByteList::read(sections)?;
        Some(GivenPaths::read(sections)?.load(&paths, 0..paths.len(), normalizer))
    }
}
