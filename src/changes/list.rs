//! The files given to a tracker: sorted, distinct, and each with its key and its spelling.

use std::path::Path;

use super::PathNormalizer;
use crate::error::Result;
use crate::platform;
use crate::stamp::{ByteList, ByteListBuilder};

/// A guess at a key's length, to size the arena by. Pages that stay unused cost nothing.
const USUAL_KEY_BYTES: usize = 64;
/// An iterator's own guess at its length is believed up to here.
const MAX_RESERVED: usize = 1 << 22;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileList {
    pub paths: ByteList,
    /// In the order of `keys`.
    pub as_given: ByteList,
}

impl FileList {
    /// Of several spellings of one file, the first is kept.
    pub fn new(
        normalizer: &PathNormalizer,
        files: impl IntoIterator<Item: AsRef<Path>>,
    ) -> Result<FileList> {
        FileList::expecting(&ByteList::default(), normalizer, files)
    }

    /// As [`FileList::new`], but if the keys are those `expected`, it shares their memory.
    pub fn expecting(
        expected: &ByteList,
        normalizer: &PathNormalizer,
        files: impl IntoIterator<Item: AsRef<Path>>,
    ) -> Result<FileList> {
        let files = files.into_iter();
        let room = files.size_hint().0.min(MAX_RESERVED).max(expected.len());
        let (mut paths, mut cursor) = (Echo::of(expected, room), normalizer.cursor());
        let (mut as_given, mut is_sorted) = (None, true);
        for (index, file) in files.enumerate() {
            let (prefix, name) = cursor.normalize(file.as_ref())?;
            paths.push_joined(prefix, name);
            let (key, spelling) = (paths.get(index), platform::as_bytes(file.as_ref()));
            is_sorted = is_sorted && (index == 0 || paths.get(index - 1) < key);
            // GivenPaths get an arena of their own only once one differs from its key.
            if as_given.is_none() && key != spelling {
                as_given = Some(paths.copy_first(index));
            }
            if let Some(as_given) = &mut as_given {
                as_given.push(spelling);
            }
        }
        let paths = paths.finish();
        let list = FileList {
            as_given: as_given.map_or_else(|| paths.clone(), ByteListBuilder::finish),
            paths,
        };
        Ok(if is_sorted { list } else { list.sorted() })
    }

    fn sorted(&self) -> FileList {
        let mut order: Vec<(&[u8], usize)> = self.paths.iter().zip(0..).collect();
        // Stable, which also makes use of the sorted runs that most lists have.
        order.sort_by_key(|(key, _)| *key);
        order.dedup_by_key(|(key, _)| *key);
        self.select(order.iter().map(|(_, index)| *index))
    }

    pub fn len(&self) -> usize {
        self.paths.len()
    }

    #[inline]
    pub fn path(&self, index: usize) -> &Path {
        platform::as_path(self.as_given.get(index))
    }

    /// The index of each of `paths`, which are all in this list.
    pub fn indices_of(
        &self,
        normalizer: &PathNormalizer,
        paths: &[impl AsRef<Path>],
    ) -> Result<Vec<usize>> {
        let (mut cursor, mut indices) = (normalizer.cursor(), Vec::with_capacity(paths.len()));
        for path in paths {
            let (prefix, name) = cursor.normalize(path.as_ref())?;
            indices.extend(self.paths.find(&[prefix, name].concat()));
        }
        Ok(indices)
    }

    pub fn without(&self, other: &FileList) -> FileList {
        self.select(
            self.paths
                .pair_with(&other.paths)
                .filter_map(|(ours, theirs)| ours.filter(|_| theirs.is_none())),
        )
    }

    pub fn select(&self, indices: impl Iterator<Item = usize>) -> FileList {
        FileList::gather(indices.map(|index| (self, index)))
    }

    /// The files of both. Where both have one, it is spelled as in this list.
    pub fn union(&self, other: &FileList) -> FileList {
        if other.paths.is_empty() {
            return self.clone();
        }
        let pairs = self.paths.pair_with(&other.paths);
        FileList::gather(pairs.filter_map(|(ours, theirs)| {
            ours.map(|at| (self, at)).or(theirs.map(|at| (other, at)))
        }))
    }

    fn gather<'a>(entries: impl Iterator<Item = (&'a FileList, usize)>) -> FileList {
        let (mut paths, mut as_given) = (ByteListBuilder::default(), ByteListBuilder::default());
        for (list, index) in entries {
            paths.push(list.paths.get(index));
            as_given.push(list.as_given.get(index));
        }
        FileList { paths: paths.finish(), as_given: as_given.finish() }
    }
}

/// Builds keys, but copies none for as long as they repeat a list that is already in memory.
struct Echo<'a> {
    expected: &'a ByteList,
    repeated: usize,
    own: Option<ByteListBuilder>,
    room: usize,
}

impl<'a> Echo<'a> {
    fn of(expected: &'a ByteList, room: usize) -> Echo<'a> {
        Echo { expected, repeated: 0, own: None, room }
    }

    #[inline]
    fn push_joined(&mut self, prefix: &[u8], name: &[u8]) {
        if self.own.is_none() {
            if self.repeated < self.expected.len()
                && self.expected.get(self.repeated).strip_prefix(prefix) == Some(name)
            {
                return self.repeated += 1;
            }
            self.own = Some(self.copy_first(self.repeated));
        }
        self.own.iter_mut().for_each(|own| own.push_joined(prefix, name));
    }

    #[inline]
    fn get(&self, index: usize) -> &[u8] {
        self.own.as_ref().map_or_else(|| self.expected.get(index), |own| own.get(index))
    }

    fn copy_first(&self, count: usize) -> ByteListBuilder {
        let mut copy = ByteListBuilder::with_capacity(self.room, self.room * USUAL_KEY_BYTES);
        (0..count).for_each(|index| copy.push(self.get(index)));
        copy
    }

    fn finish(self) -> ByteList {
        match self.own {
            Some(own) => own.finish(),
            None if self.repeated == self.expected.len() => self.expected.clone(),
            None => self.copy_first(self.repeated).finish(),
        }
    }
}
