//! Reading a source in the encodings that `tsc` reads.

use std::fs;
use std::path::Path;

use crate::diagnostic::Problem;

/// UTF-16 if the file is marked so, and else UTF-8. `text` gets all before the first bad byte, so
/// that the problem can be given a line.
pub fn read(source: &Path, text: &mut String) -> Result<(), Vec<Problem>> {
    let bytes = fs::read(source).map_err(|error| vec![(0, format!("cannot read it: {error}"))])?;
    let is_whole = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => push_utf16(rest, u16::from_le_bytes, text),
        [0xfe, 0xff, rest @ ..] => push_utf16(rest, u16::from_be_bytes, text),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            text.push_str(rest.utf8_chunks().next().map_or("", |chunk| chunk.valid()));
            text.len() == rest.len()
        }
    };
    let message = "this is neither UTF-8 nor marked UTF-16: save the file as UTF-8";
    if is_whole { Ok(()) } else { Err(vec![(text.len() as u32, message.into())]) }
}

/// Whether all of `bytes` decoded.
fn push_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16, text: &mut String) -> bool {
    let (pairs, odd) = bytes.as_chunks();
    let mut letters = char::decode_utf16(pairs.iter().copied().map(unit));
    letters.all(|letter| letter.map(|letter| text.push(letter)).is_ok()) && odd.is_empty()
}
