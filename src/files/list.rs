//! The files given to a tracker: sorted, distinct, and each with its key and its spelling.

use std::path::Path;

use super::Namer;
use crate::error::Result;
use crate::platform;
use crate::stamp::{Keys, KeysBuilder};

/// A guess at a key's length, to size the arena by. Pages that stay unused cost nothing.
const USUAL_KEY_BYTES: usize = 64;
/// An iterator's own guess at its length is believed up to here.
const MOST_RESERVED: usize = 1 << 22;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileList {
    pub keys: Keys,
    /// In the order of `keys`.
    pub spelled: Keys,
}

impl FileList {
    /// Of several spellings of one file, the first is kept.
    pub fn new(namer: &Namer, files: impl IntoIterator<Item: AsRef<Path>>) -> Result<FileList> {
        let files = files.into_iter();
        let expected = files.size_hint().0.min(MOST_RESERVED);
        let new_builder = || KeysBuilder::with_capacity(expected, expected * USUAL_KEY_BYTES);
        let (mut keys, mut spelled, mut cursor, mut is_sorted) =
            (new_builder(), None, namer.cursor(), true);
        for file in files {
            let (path, index) = (file.as_ref(), keys.len());
            let (prefix, name) = cursor.key(path)?;
            keys.push_joined(prefix, name);
            is_sorted = is_sorted && (index == 0 || keys.get(index - 1) < keys.get(index));
            // Spellings get an arena of their own only once one differs from its key.
            if spelled.is_none() && keys.get(index) != platform::as_bytes(path) {
                let spelled = spelled.insert(new_builder());
                (0..index).for_each(|earlier| spelled.push(keys.get(earlier)));
            }
            if let Some(spelled) = &mut spelled {
                spelled.push(platform::as_bytes(path));
            }
        }
        let keys = keys.finish();
        let list =
            FileList { spelled: spelled.map_or_else(|| keys.clone(), KeysBuilder::finish), keys };
        Ok(if is_sorted { list } else { list.sorted() })
    }

    fn sorted(&self) -> FileList {
        let mut order: Vec<(&[u8], usize)> = self.keys.iter().zip(0..).collect();
        // Stable, which also makes use of the sorted runs that most lists have.
        order.sort_by_key(|(key, _)| *key);
        order.dedup_by_key(|(key, _)| *key);
        self.select(order.iter().map(|(_, index)| *index))
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    pub fn path(&self, index: usize) -> &Path {
        platform::as_path(self.spelled.get(index))
    }

    /// The index of each of `paths`, which are all in this list.
    pub fn indices_of(&self, namer: &Namer, paths: &[impl AsRef<Path>]) -> Result<Vec<usize>> {
        let (mut cursor, mut indices) = (namer.cursor(), Vec::with_capacity(paths.len()));
        for path in paths {
            let (prefix, name) = cursor.key(path.as_ref())?;
            indices.extend(self.keys.find(&[prefix, name].concat()));
        }
        Ok(indices)
    }

    pub fn without(&self, other: &FileList) -> FileList {
        self.select(
            self.keys
                .pair_with(&other.keys)
                .filter_map(|(ours, theirs)| ours.filter(|_| theirs.is_none())),
        )
    }

    pub fn select(&self, indices: impl Iterator<Item = usize>) -> FileList {
        FileList::gather(indices.map(|index| (self, index)))
    }

    /// The files of both. Where both have one, it is spelled as in this list.
    pub fn union(&self, other: &FileList) -> FileList {
        if other.keys.is_empty() {
            return self.clone();
        }
        let pairs = self.keys.pair_with(&other.keys);
        FileList::gather(pairs.filter_map(|(ours, theirs)| {
            ours.map(|at| (self, at)).or(theirs.map(|at| (other, at)))
        }))
    }

    fn gather<'a>(entries: impl Iterator<Item = (&'a FileList, usize)>) -> FileList {
        let (mut keys, mut spelled) = (KeysBuilder::default(), KeysBuilder::default());
        for (list, index) in entries {
            keys.push(list.keys.get(index));
            spelled.push(list.spelled.get(index));
        }
        FileList { keys: keys.finish(), spelled: spelled.finish() }
    }
}
