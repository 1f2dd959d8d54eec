//! What the targets share. Run one with `cargo +nightly fuzz run --sanitizer none NAME`.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::{fs, io};

/// A small tree with links of every sort, whose names are one byte long so that they get guessed.
pub static TREE: LazyLock<PathBuf> = LazyLock::new(|| {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/tree");
    fs::create_dir_all(root.join("d/e")).unwrap();
    for file in ["a", "d/a", "d/e/a"] {
        fs::write(root.join(file), file).unwrap();
    }
    for (link, target) in [("l", "d/e"), ("s", "."), ("f", "a"), ("o", "o"), ("d/u", "..")] {
        match symlink(target, root.join(link)) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => panic!("{error}"),
            _ => {}
        }
    }
    root
});

/// Few inputs get past a decoder by chance, so each also serves as edits to a sound one.
pub fn edited(sound: &[u8], edits: &[u8]) -> Vec<u8> {
    let mut edited = sound.to_vec();
    for &[low, high, byte] in edits.as_chunks().0 {
        edited[usize::from(u16::from_le_bytes([low, high])) % sound.len()] = byte;
    }
    edited
}
