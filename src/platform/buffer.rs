//! A byte vector that uses huge pages once it is large, where the system offers them.
//!
//! Fresh memory costs a fault for every 4 KiB, which for a record of 10 MB is more than reading and
//! checking it. The mapping is anonymous: no file is ever mapped.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use memmap2::MmapMut;

const HUGE_PAGE: usize = 2 << 20;
/// Below this, clearing a whole huge page costs more than the faults that it spares.
const MIN_MAPPED: usize = 512 << 10;
/// A buffer reserves at most this much more than it holds, or half as much again if that is more.
const MAX_SPARE: usize = 32 << 20;

#[derive(Default)]
pub struct Buffer {
    /// Holds the bytes while `mapped` is `None`.
    heap: Vec<u8>,
    mapped: Option<Mapped>,
}

struct Mapped {
    memory: MmapMut,
    length: usize,
}

impl Mapped {
    fn new(capacity: usize) -> Option<Mapped> {
        if !cfg!(target_os = "linux") || capacity < MIN_MAPPED {
            return None;
        }
        let memory = MmapMut::map_anon(capacity.checked_next_multiple_of(HUGE_PAGE)?).ok()?;
        #[cfg(target_os = "linux")]
        let _ = memory.advise(memmap2::Advice::HugePage);
        Some(Mapped { memory, length: 0 })
    }
}

impl Buffer {
    pub fn with_capacity(capacity: usize) -> Buffer {
        let mapped = Mapped::new(capacity);
        Buffer { heap: Vec::with_capacity(if mapped.is_some() { 0 } else { capacity }), mapped }
    }

    pub fn zeroed(length: usize) -> Buffer {
        match Mapped::new(length) {
            Some(mapped) => Buffer { heap: Vec::new(), mapped: Some(Mapped { length, ..mapped }) },
            None => Buffer { heap: vec![0; length], mapped: None },
        }
    }

    #[inline]
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        match &mut self.mapped {
            Some(Mapped { memory, length }) if bytes.len() <= memory.len() - *length => {
                memory[*length..*length + bytes.len()].copy_from_slice(bytes);
                *length += bytes.len();
            }
            None if self.heap.len() + bytes.len() <= MIN_MAPPED.max(self.heap.capacity()) => {
                self.heap.extend_from_slice(bytes)
            }
            _ => self.grow_by(bytes),
        }
    }

    pub fn freeze(self) -> Bytes {
        self.mapped.map_or_else(|| self.heap.into(), Bytes::from_owner)
    }

    #[cold]
    fn grow_by(&mut self, bytes: &[u8]) {
        // Growing eightfold spares copies, and pages that are never written cost no memory. But
        // they do count against a limit on the address space, so a large buffer grows by less.
        let needed = self.len() + bytes.len();
        let spare = needed.saturating_mul(7).min(MAX_SPARE.max(needed / 2));
        let mut larger = Buffer::with_capacity(needed.saturating_add(spare));
        larger.extend_from_slice(self);
        larger.extend_from_slice(bytes);
        *self = larger;
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.mapped.as_ref().map_or(&self.heap, Mapped::as_ref)
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.mapped.as_mut().map_or(&mut self.heap, |mapped| &mut mapped.memory[..mapped.length])
    }
}

impl AsRef<[u8]> for Mapped {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.memory[..self.length]
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Buffer {
        let mut buffer = Buffer::with_capacity(bytes.len());
        buffer.extend_from_slice(bytes);
        buffer
    }
}
