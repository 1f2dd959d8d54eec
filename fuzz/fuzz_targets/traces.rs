//! The decoders of tracked work's traces and of its journal, behind the checksum.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use restamp::fuzzing;
use restamp_fuzz::{TREE, edited};

static SCRATCH: LazyLock<PathBuf> =
    LazyLock::new(|| TREE.with_file_name(format!("scratch-{}", std::process::id())));
static SOUND: LazyLock<[Vec<u8>; 2]> =
    LazyLock::new(|| fuzzing::traces_and_journal_of(&TREE, &SCRATCH));

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [traces, journal] = &*SOUND;
    fuzzing::traces(&TREE, data);
    fuzzing::traces(&TREE, &edited(traces, data));
    fuzzing::journal(&SCRATCH, data);
    fuzzing::journal(&SCRATCH, &edited(journal, data));
});
