//! The decoder of a file cache's entry for one path, behind the checksum.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use restamp::fuzzing;
use restamp_fuzz::{TREE, edited};

static ROOT: LazyLock<PathBuf> = LazyLock::new(|| {
    let root = TREE.with_file_name(format!("files-{}", std::process::id()));
    std::fs::create_dir_all(&root).and_then(|()| std::fs::write(root.join("a"), "a")).unwrap();
    root
});
static SOUND: LazyLock<Vec<u8>> = LazyLock::new(|| fuzzing::file_entry(&ROOT, b""));

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fuzzing::file_entry(&ROOT, data);
    fuzzing::file_entry(&ROOT, &edited(&SOUND, data));
});
