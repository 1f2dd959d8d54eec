//! Remembering how files were spelled, and deciding whether a spelling still holds.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{FileList, PathNormalizer};
use crate::platform;
use crate::stamp::{ByteList, ByteListBuilder};
use crate::store::record;

/// From index `first` on, a spelling is `prefix` and the key less its first `strip` bytes.
/// One rule usually covers a whole list.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Rule {
    first: usize,
    strip: usize,
    prefix: Vec<u8>,
}

#[derive(Clone, Debug, Default)]
pub struct GivenPaths(Vec<Rule>);

impl GivenPaths {
    pub fn of(list: &FileList) -> GivenPaths {
        let mut rules: Vec<Rule> = Vec::new();
        for (first, (key, as_given)) in list.paths.iter().zip(list.as_given.iter()).enumerate() {
            let fits = |rule: &Rule| {
                key.len() >= rule.strip
                    && as_given.strip_prefix(&rule.prefix[..]) == Some(&key[rule.strip..])
            };
            if !rules.last().is_some_and(fits) {
                let shared =
                    key.iter().rev().zip(as_given.iter().rev()).take_while(|(a, b)| a == b).count();
                rules.push(Rule {
                    first,
                    strip: key.len() - shared,
                    prefix: as_given[..as_given.len() - shared].to_vec(),
                });
            }
        }
        GivenPaths(rules)
    }

    pub fn pack(&self) -> Bytes {
        record::pack(&self.0)
    }

    pub fn unpack(section: &[u8]) -> Option<GivenPaths> {
        record::unpack(section).map(GivenPaths)
    }

    /// Some of `keys`, for a caller that may delete by them. A path keeps its last spelling only
    /// if that still names the same file, and otherwise lies under the root's present place.
    pub fn load(
        &self,
        paths: &ByteList,
        indices: impl Iterator<Item = usize>,
        normalizer: &PathNormalizer,
    ) -> FileList {
        let (mut chosen, mut as_given) = (ByteListBuilder::default(), ByteListBuilder::default());
        let (mut cursor, mut spelling) = (normalizer.cursor(), Vec::new());
        for index in indices {
            let key = paths.get(index);
            spelling.clear();
            if let Some(rule) = self.0[..self.0.partition_point(|rule| rule.first <= index)].last()
            {
                spelling.extend_from_slice(&rule.prefix);
                spelling.extend_from_slice(key.get(rule.strip..).unwrap_or_default());
            }
            let now = cursor.normalize(platform::as_path(&spelling));
            if now.is_ok_and(|(prefix, name)| key.strip_prefix(prefix) == Some(name)) {
                as_given.push(&spelling);
            } else {
                as_given.push(platform::as_bytes(&normalizer.path_of(key)));
            }
            chosen.push(key);
        }
        FileList { paths: chosen.finish(), as_given: as_given.finish() }
    }
}

/// A list of files with no stamps, as in a note of work in flight.
pub struct StoredList {
    paths: ByteList,
    given_paths: GivenPaths,
}

impl StoredList {
    pub fn write(list: &FileList, sections: &mut Vec<Bytes>) {
        list.paths.write(sections);
        sections.push(GivenPaths::of(list).pack());
    }

    /// Takes from the front of `sections` what [`StoredList::write`] added.
    pub fn read(sections: &mut &[Bytes]) -> Option<StoredList> {
        Some(StoredList {
            paths: ByteList::read(sections)?,
            given_paths: GivenPaths::unpack(sections.split_off_first()?)?,
        })
    }

    pub fn load(&self, normalizer: &PathNormalizer) -> FileList {
        self.given_paths.load(&self.paths, 0..self.paths.len(), normalizer)
    }
}
