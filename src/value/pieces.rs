//! One BLAKE3 hash from pieces that were hashed apart, and so can be hashed on several cores.

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};

/// A hasher for the piece that starts at `offset`. All pieces but the last must have the same size,
/// a power of two of at least 1 KiB, or the joined hash is wrong. End the piece with [`finish`].
pub fn hasher_at(offset: u64) -> blake3::Hasher {
    let mut hasher = blake3::Hasher::new();
    hasher.set_input_offset(offset);
    hasher
}

pub fn finish(hasher: &blake3::Hasher) -> ChainingValue {
    hasher.finalize_non_root()
}

/// Joins two or more pieces as BLAKE3 does: the left side is the largest whole tree that fits.
pub fn join(pieces: &[ChainingValue]) -> [u8; 32] {
    fn sides(pieces: &[ChainingValue]) -> [ChainingValue; 2] {
        let (left, right) = pieces.split_at(pieces.len().next_power_of_two() / 2);
        [left, right].map(|side| match side {
            [only] => *only,
            _ => {
                let [left, right] = sides(side);
                hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash)
            }
        })
    }
    let [left, right] = sides(pieces);
    hazmat::merge_subtrees_root(&left, &right, Mode::Hash).into()
}
