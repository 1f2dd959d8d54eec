//! Many byte strings in one arena, in the form in which they are stored.

use std::cmp::Ordering;

use bytes::Bytes;

use crate::platform::Buffer;

/// A list of byte strings. A clone shares the arena. Most are sorted, as searching needs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ByteList {
    /// Where each string ends, as a little-endian `u64`.
    ends: Bytes,
    arena: Bytes,
}

#[inline]
fn slice<'a>(ends: &[u8], arena: &'a [u8], index: usize) -> &'a [u8] {
    let end_of = |index: usize| u64::from_le_bytes(ends.as_chunks().0[index]) as usize;
    &arena[index.checked_sub(1).map_or(0, end_of)..end_of(index)]
}

impl ByteList {
    /// For a list that is at hand. It takes one allocation of the right size.
    pub fn of(paths: &[impl AsRef<[u8]>]) -> ByteList {
        let lengths = || paths.iter().map(|key| key.as_ref().len());
        let (mut both, mut end) =
            (Vec::with_capacity(8 * paths.len() + lengths().sum::<usize>()), 0);
        for length in lengths() {
            end += length as u64;
            both.extend_from_slice(&end.to_le_bytes());
        }
        paths.iter().for_each(|key| both.extend_from_slice(key.as_ref()));
        let mut arena = Bytes::from(both);
        ByteList { ends: arena.split_to(8 * paths.len()), arena }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len() / 8
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        slice(&self.ends, &self.arena, index)
    }

    /// As [`ByteList::get`], but owned. It copies nothing.
    pub fn share(&self, index: usize) -> Bytes {
        self.arena.slice_ref(self.get(index))
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + DoubleEndedIterator + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// The index of the first key that is not less than `key`.
    pub fn lower_bound(&self, key: &[u8]) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.get(middle) < key { low = middle + 1 } else { high = middle }
        }
        low
    }

    pub fn find(&self, key: &[u8]) -> Option<usize> {
        Some(self.lower_bound(key)).filter(|&index| index < self.len() && self.get(index) == key)
    }

    /// Walks two sorted lists together, and gives each key's index in this one and in the other.
    pub fn pair_with<'a>(
        &'a self,
        other: &'a ByteList,
    ) -> impl Iterator<Item = (Option<usize>, Option<usize>)> + 'a {
        let (mut left, mut right) = ((0..self.len()).peekable(), (0..other.len()).peekable());
        std::iter::from_fn(move || {
            let order = match (left.peek(), right.peek()) {
                (Some(&left), Some(&right)) => self.get(left).cmp(other.get(right)),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (None, None) => return None,
            };
            Some((left.next_if(|_| order.is_le()), right.next_if(|_| order.is_ge())))
        })
    }

    pub fn write(&self, sections: &mut Vec<Bytes>) {
        sections.extend([self.ends.clone(), self.arena.clone()]);
    }

    /// Takes from the front of `sections` what [`ByteList::write`] added.
    pub fn read(sections: &mut &[Bytes]) -> Option<ByteList> {
        let [ends, arena] = sections.split_off(..2)? else { return None };
        let (chunks, []) = ends.as_chunks() else { return None };
        let mut last = 0;
        let ascends =
            chunks.iter().all(|end| std::mem::replace(&mut last, u64::from_le_bytes(*end)) <= last);
        (ascends && last == arena.len() as u64)
            .then(|| ByteList { ends: ends.clone(), arena: arena.clone() })
    }
}

impl<K: AsRef<[u8]>> FromIterator<K> for ByteList {
    fn from_iter<I: IntoIterator<Item = K>>(paths: I) -> ByteList {
        let mut builder = ByteListBuilder::default();
        paths.into_iter().for_each(|key| builder.push(key.as_ref()));
        builder.finish()
    }
}

#[derive(Default)]
pub struct ByteListBuilder {
    ends: Buffer,
    arena: Buffer,
}

impl ByteListBuilder {
    pub fn with_capacity(paths: usize, bytes: usize) -> ByteListBuilder {
        ByteListBuilder {
            ends: Buffer::with_capacity(8 * paths),
            arena: Buffer::with_capacity(bytes),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len() / 8
    }

    /// The length of all the keys together.
    pub fn bytes(&self) -> usize {
        self.arena.len()
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        slice(&self.ends, &self.arena, index)
    }

    #[inline]
    pub fn push(&mut self, key: &[u8]) {
        self.arena.extend_from_slice(key);
        self.ends.extend_from_slice(&(self.arena.len() as u64).to_le_bytes());
    }

    #[inline]
    pub fn push_joined(&mut self, prefix: &[u8], name: &[u8]) {
        self.arena.extend_from_slice(prefix);
        self.push(name);
    }

    pub fn finish(self) -> ByteList {
        ByteList { ends: self.ends.freeze(), arena: self.arena.freeze() }
    }
}
