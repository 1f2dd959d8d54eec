//! What a command printed, kept so that a hit can print it again.

use bytes::Bytes;

use crate::console::{Console, Stream};

/// A command that prints more than this is not cached. What it printed is held in memory, and
/// other runs read it from the cache along with what they need.
pub const MAX_MEBIBYTES: usize = 8;

/// A row of pieces in the order in which they came. Each has a byte for its stream, four bytes for
/// its length, and its content. This layout is stored in the cache.
#[derive(Default)]
pub struct Recording {
    pieces: Vec<u8>,
    printed: usize,
}

impl Recording {
    /// Adds a piece, unless that would make the recording too long.
    pub fn push(&mut self, stream: Stream, bytes: &[u8]) -> bool {
        self.printed += bytes.len();
        if !self.is_too_long() {
            self.pieces.push(stream as u8);
            self.pieces.extend((bytes.len() as u32).to_le_bytes());
            self.pieces.extend(bytes);
        }
        !self.is_too_long()
    }

    pub fn is_too_long(&self) -> bool {
        self.printed > MAX_MEBIBYTES << 20
    }

    /// Takes the pieces that there are so far.
    pub fn take(&mut self) -> Bytes {
        std::mem::take(&mut self.pieces).into()
    }
}

pub fn pieces(mut recorded: &[u8]) -> impl Iterator<Item = (Stream, &[u8])> {
    std::iter::from_fn(move || {
        let ([stream, length @ ..], rest) = recorded.split_first_chunk::<5>()?;
        let (bytes, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        recorded = rest;
        Some((if *stream == Stream::Stdout as u8 { Stream::Stdout } else { Stream::Stderr }, bytes))
    })
}

pub fn replay(recorded: &[u8], console: &mut Console) {
    pieces(recorded).for_each(|(stream, bytes)| _ = console.pass_on(stream, bytes));
}
