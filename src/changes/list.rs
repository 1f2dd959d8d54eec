//! The files given to a tracker: sorted, distinct, and each with its normal path and its path as
//! given.

use std::path::Path;

use super::PathNormalizer;
use crate::error::Result;
use crate::platform;
use crate::stamp::{ByteList, ByteListBuilder};

/// A guess at a path's length, to size the arena by. Pages that stay unused cost nothing.
const USUAL_PATH_BYTES: usize = 64;
/// The most paths to reserve room for, however many an iterator claims to have.
const MAX_RESERVED: usize = 1 << 22;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileList {
    /// The normal paths, sorted.
    pub paths: ByteList,
    /// The same files as the caller gave them, in the order of `paths`.
    pub as_given: ByteList,
}

impl FileList {
    /// If one file is given in several forms, the first is kept.
    pub fn new(
        normalizer: &PathNormalizer,
        files: impl IntoIterator<Item: AsRef<Path>>,
    ) -> Result<FileList> {
        FileList::expecting(&ByteList::default(), normalizer, files)
    }

    /// As [`FileList::new`], but if the normal paths equal `expected`, the list shares its memory.
    pub fn expecting(
        expected: &ByteList,
        normalizer: &PathNormalizer,
        files: impl IntoIterator<Item: AsRef<Path>>,
    ) -> Result<FileList> {
        let files = files.into_iter();
        let room = files.size_hint().0.min(MAX_RESERVED).max(expected.len());
        let mut paths = ReusingBuilder { expected, repeated: 0, own: None, room };
        let mut cursor = normalizer.cursor();
        let mut as_given = None;
        let mut is_sorted = true;
        for (index, file) in files.enumerate() {
            let (prefix, name) = cursor.normalize(file.as_ref())?;
            paths.push_joined(prefix, name);
            let normal = paths.get(index);
            let given = platform::as_bytes(file.as_ref());
            is_sorted = is_sorted && (index == 0 || paths.get(index - 1) < normal);
            // The given paths get an arena of their own only once one differs from its normal path.
            if as_given.is_none() && normal != given {
                as_given = Some(paths.copy_first(index));
            }
            if let Some(as_given) = &mut as_given {
                as_given.push(given);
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
        // A stable sort keeps the first of equal paths, and is quick on the sorted runs that most
        // lists have.
        order.sort_by_key(|(normal, _)| *normal);
        order.dedup_by_key(|(normal, _)| *normal);
        self.select(order.iter().map(|(_, index)| *index))
    }

    pub fn len(&self) -> usize {
        self.paths.len()
    }

    /// The path at `index`, as the caller gave it.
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
        let mut cursor = normalizer.cursor();
        let mut indices = Vec::with_capacity(paths.len());
        for path in paths {
            let (prefix, name) = cursor.normalize(path.as_ref())?;
            indices.extend(self.paths.find(&[prefix, name].concat()));
        }
        Ok(indices)
    }

    /// The index of the file at `path`, however that is spelled.
    pub fn find(&self, normalizer: &PathNormalizer, path: &Path) -> Option<usize> {
        self.paths.find(&normalizer.normalize(path).ok()?)
    }

    /// The files whose normal paths are `chosen`.
    pub fn filter(&self, chosen: impl Fn(&[u8]) -> bool) -> FileList {
        self.select((0..self.len()).filter(|&index| chosen(self.paths.get(index))))
    }

    pub fn select(&self, indices: impl Iterator<Item = usize>) -> FileList {
        FileList::gather(indices.map(|index| (self, index)))
    }

    /// The files of both lists. A file that is in both keeps this list's path as given.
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
        let mut paths = ByteListBuilder::default();
        let mut as_given = ByteListBuilder::default();
        for (list, index) in entries {
            paths.push(list.paths.get(index));
            as_given.push(list.as_given.get(index));
        }
        FileList { paths: paths.finish(), as_given: as_given.finish() }
    }
}

/// For each of `paths`, its index in `other`. Both are sorted.
pub fn indices_in<'a>(
    paths: &'a ByteList,
    other: &'a ByteList,
) -> impl Iterator<Item = Option<usize>> {
    let is_same = paths == other;
    let mut merged = paths.pair_with(other).filter_map(|(ours, theirs)| ours.and(Some(theirs)));
    (0..paths.len()).map(move |index| if is_same { Some(index) } else { merged.next().flatten() })
}

/// The indices of those of `paths` that `other` lacks. Both are sorted.
pub fn missing_in<'a>(paths: &'a ByteList, other: &'a ByteList) -> impl Iterator<Item = usize> {
    indices_in(paths, other).enumerate().filter(|(_, found)| found.is_none()).map(|(at, _)| at)
}

/// The paths of two sorted lists.
pub fn union(a: &ByteList, b: &ByteList) -> ByteList {
    let pairs = a.pair_with(b);
    pairs.filter_map(|(i, j)| i.map(|i| a.get(i)).or(j.map(|j| b.get(j)))).collect()
}

/// Builds a list of paths, but copies none for as long as they repeat a list that is already in
/// memory.
struct ReusingBuilder<'a> {
    expected: &'a ByteList,
    repeated: usize,
    own: Option<ByteListBuilder>,
    room: usize,
}

impl ReusingBuilder<'_> {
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
        let mut copy = ByteListBuilder::with_capacity(self.room, self.room * USUAL_PATH_BYTES);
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
