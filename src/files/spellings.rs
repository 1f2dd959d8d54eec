//! Remembering how files were spelled, and deciding whether a spelling still holds.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{FileList, Namer};
use crate::platform;
use crate::stamp::{Keys, KeysBuilder};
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
pub struct Spellings(Vec<Rule>);

impl Spellings {
    pub fn of(list: &FileList) -> Spellings {
        let mut rules: Vec<Rule> = Vec::new();
        for (first, (key, spelled)) in list.keys.iter().zip(list.spelled.iter()).enumerate() {
            let fits = |rule: &Rule| {
                key.len() >= rule.strip
                    && spelled.strip_prefix(&rule.prefix[..]) == Some(&key[rule.strip..])
            };
            if !rules.last().is_some_and(fits) {
                let shared =
                    key.iter().rev().zip(spelled.iter().rev()).take_while(|(a, b)| a == b).count();
                rules.push(Rule {
                    first,
                    strip: key.len() - shared,
                    prefix: spelled[..spelled.len() - shared].to_vec(),
                });
            }
        }
        Spellings(rules)
    }

    pub fn pack(&self) -> Bytes {
        record::pack(&self.0)
    }

    pub fn unpack(section: &[u8]) -> Option<Spellings> {
        record::unpack(section).map(Spellings)
    }

    /// Some of `keys`, for a caller that may delete by them. A path keeps its last spelling only
    /// if that still names the same file, and otherwise lies under the root's present place.
    pub fn recall(
        &self,
        keys: &Keys,
        indices: impl Iterator<Item = usize>,
        namer: &Namer,
    ) -> FileList {
        let (mut chosen, mut spelled) = (KeysBuilder::default(), KeysBuilder::default());
        let (mut cursor, mut spelling) = (namer.cursor(), Vec::new());
        for index in indices {
            let key = keys.get(index);
            spelling.clear();
            if let Some(rule) = self.0[..self.0.partition_point(|rule| rule.first <= index)].last()
            {
                spelling.extend_from_slice(&rule.prefix);
                spelling.extend_from_slice(key.get(rule.strip..).unwrap_or_default());
            }
            let now = cursor.key(platform::as_path(&spelling));
            if now.is_ok_and(|(prefix, name)| key.strip_prefix(prefix) == Some(name)) {
                spelled.push(&spelling);
            } else {
                spelled.push(platform::as_bytes(&namer.path_of(key)));
            }
            chosen.push(key);
        }
        FileList { keys: chosen.finish(), spelled: spelled.finish() }
    }
}

/// A list of files with no stamps, as in a note of work in flight.
pub struct StoredList {
    keys: Keys,
    spellings: Spellings,
}

impl StoredList {
    pub fn write(list: &FileList, sections: &mut Vec<Bytes>) {
        list.keys.write(sections);
        sections.push(Spellings::of(list).pack());
    }

    /// Takes from the front of `sections` what [`StoredList::write`] added.
    pub fn read(sections: &mut &[Bytes]) -> Option<StoredList> {
        Some(StoredList {
            keys: Keys::read(sections)?,
            spellings: Spellings::unpack(sections.split_off_first()?)?,
        })
    }

    pub fn recall(&self, namer: &Namer) -> FileList {
        self.spellings.recall(&self.keys, 0..self.keys.len(), namer)
    }
}
