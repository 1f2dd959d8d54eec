//! The decoder of snapshots, behind the checksum, and a scan that trusts what it gives.
#![no_main]

use std::sync::LazyLock;

use restamp::{Style, fuzzing};
use restamp_fuzz::{TREE, edited};

static SOUND: LazyLock<Vec<u8>> = LazyLock::new(|| fuzzing::snapshot_of(&TREE, Style::Full));

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fuzzing::snapshot(&TREE, data);
    fuzzing::snapshot(&TREE, &edited(&SOUND, data));
});
