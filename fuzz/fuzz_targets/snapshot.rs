//! The decoder of snapshots, behind the checksum, and a scan that trusts what it gives.
#![no_main]

use std::sync::LazyLock;

use restamp::{Style, fuzzing};
use restamp_fuzz::TREE;

static SOUND: LazyLock<Vec<u8>> = LazyLock::new(|| fuzzing::snapshot_of(&TREE, Style::Full));

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fuzzing::snapshot(&TREE, data);
    // Few inputs get past the decoder by chance, so each also serves as edits to a sound one.
    let mut edited = SOUND.clone();
    for &[low, high, byte] in data.as_chunks().0 {
        edited[usize::from(u16::from_le_bytes([low, high])) % SOUND.len()] = byte;
    }
    fuzzing::snapshot(&TREE, &edited);
});
