//! Many byte strings in one arena, in the form in which they are stored.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;

use crate::platform::Buffer;

/// A longer item stays in its arena even if it is alone, as a tracker's large value is.
const MAX_COPIED: usize = 4 << 10;

/// A list of byte strings, most often paths. A clone shares the arena. [`ByteList::find`],
/// [`ByteList::lower_bound`] and [`ByteList::pair_with`] need the list to be sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ByteList(Items);

/// Each task of a plan has several lists, and most have one path or none, so those are kept small.
/// A list has only one form, which lets equality compare the forms.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
enum Items {
    #[default]
    None,
    One(Arc<[u8]>),
    Many(Arc<Arena>),
}

#[derive(Debug, PartialEq, Eq)]
struct Arena {
    /// Where each string ends, as a little-endian `u64`.
    ends: Bytes,
    bytes: Bytes,
}

#[inline]
fn slice<'a>(ends: &[u8], arena: &'a [u8], index: usize) -> &'a [u8] {
    let end_of = |index: usize| u64::from_le_bytes(ends.as_chunks().0[index]) as usize;
    &arena[index.checked_sub(1).map_or(0, end_of)..end_of(index)]
}

impl ByteList {
    /// Copies a slice, with no spare room.
    pub fn of(items: &[impl AsRef<[u8]>]) -> ByteList {
        if let [only] = items
            && only.as_ref().len() <= MAX_COPIED
        {
            return ByteList(Items::One(only.as_ref().into()));
        }
        let bytes = items.iter().map(|item| item.as_ref().len()).sum();
        let mut builder = ByteListBuilder::with_capacity(items.len(), bytes);
        items.iter().for_each(|item| builder.push(item.as_ref()));
        builder.finish()
    }

    fn of_arena(ends: Bytes, bytes: Bytes) -> ByteList {
        ByteList(match ends.len() / 8 {
            0 => Items::None,
            1 if bytes.len() <= MAX_COPIED => Items::One(bytes[..].into()),
            _ => Items::Many(Arc::new(Arena { ends, bytes })),
        })
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Items::None => 0,
            Items::One(_) => 1,
            Items::Many(arena) => arena.ends.len() / 8,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        match &self.0 {
            Items::Many(arena) => slice(&arena.ends, &arena.bytes, index),
            Items::One(only) if index == 0 => only,
            _ => panic!("the list has no item {index}"),
        }
    }

    /// As [`ByteList::get`], but owned. It copies nothing.
    pub fn share(&self, index: usize) -> Bytes {
        match &self.0 {
            Items::Many(arena) => arena.bytes.slice_ref(self.get(index)),
            Items::One(only) if index == 0 => Bytes::from_owner(only.clone()),
            _ => panic!("the list has no item {index}"),
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + DoubleEndedIterator + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// The index of the first item that is not less than `item`.
    pub fn lower_bound(&self, item: &[u8]) -> usize {
        let mut low = 0;
        let mut high = self.len();
        while low < high {
            let middle = low.midpoint(high);
            if self.get(middle) < item { low = middle + 1 } else { high = middle }
        }
        low
    }

    pub fn find(&self, item: &[u8]) -> Option<usize> {
        Some(self.lower_bound(item)).filter(|&index| index < self.len() && self.get(index) == item)
    }

    /// Merges two sorted lists. For each distinct item, it yields the index in this list and in
    /// `other`.
    pub fn pair_with<'a>(
        &'a self,
        other: &'a ByteList,
    ) -> impl Iterator<Item = (Option<usize>, Option<usize>)> + 'a {
        let mut left = (0..self.len()).peekable();
        let mut right = (0..other.len()).peekable();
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
        sections.extend(match &self.0 {
            Items::None => Default::default(),
            Items::One(only) => {
                [Bytes::copy_from_slice(&(only.len() as u64).to_le_bytes()), self.share(0)]
            }
            Items::Many(arena) => [arena.ends.clone(), arena.bytes.clone()],
        });
    }

    /// Reads what [`ByteList::write`] added, and advances `sections` past it.
    pub fn read(sections: &mut &[Bytes]) -> Option<ByteList> {
        let [ends, arena] = sections.split_off(..2)? else { return None };
        let (chunks, []) = ends.as_chunks() else { return None };
        let mut last = 0;
        let ascends =
            chunks.iter().all(|end| std::mem::replace(&mut last, u64::from_le_bytes(*end)) <= last);
        (ascends && last == arena.len() as u64)
            .then(|| ByteList::of_arena(ends.clone(), arena.clone()))
    }
}

impl<K: AsRef<[u8]>> FromIterator<K> for ByteList {
    fn from_iter<I: IntoIterator<Item = K>>(items: I) -> ByteList {
        let mut builder = ByteListBuilder::default();
        items.into_iter().for_each(|item| builder.push(item.as_ref()));
        builder.finish()
    }
}

#[derive(Default)]
pub struct ByteListBuilder {
    ends: Buffer,
    arena: Buffer,
}

impl ByteListBuilder {
    pub fn with_capacity(items: usize, bytes: usize) -> ByteListBuilder {
        ByteListBuilder {
            ends: Buffer::with_capacity(8 * items),
            arena: Buffer::with_capacity(bytes),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len() / 8
    }

    /// The length of all the items together.
    pub fn bytes(&self) -> usize {
        self.arena.len()
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        slice(&self.ends, &self.arena, index)
    }

    #[inline]
    pub fn push(&mut self, item: &[u8]) {
        self.arena.extend_from_slice(item);
        self.ends.extend_from_slice(&(self.arena.len() as u64).to_le_bytes());
    }

    #[inline]
    pub fn push_joined(&mut self, prefix: &[u8], name: &[u8]) {
        self.arena.extend_from_slice(prefix);
        self.push(name);
    }

    pub fn finish(self) -> ByteList {
        ByteList::of_arena(self.ends.freeze(), self.arena.freeze())
    }
}
