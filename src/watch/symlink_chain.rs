//! The directories and symlinks that the system goes through when it follows a symlink.

use std::path::{Path, PathBuf};

use crate::platform::{self, Routes};

/// `symlink` itself, then the rest of its route, up to its target or to the first step that is
/// missing. No step's path has a symlink above it. The chain is empty if `symlink` is not a
/// symlink.
pub fn of(symlink: &Path) -> Vec<PathBuf> {
    let dir = symlink.parent().filter(|_| symlink.is_symlink());
    let (Some(Ok(dir)), Some(name)) = (dir.map(platform::canonical), symlink.file_name()) else {
        return Vec::new();
    };
    let start = dir.join(name);
    let mut chain = Vec::new();
    let mut has_ended = false;
    Routes::default().follow(&start, &mut |step| {
        if !has_ended && (step.path == start || !chain.is_empty()) {
            chain.push(step.path.to_owned());
            has_ended =
                !step.found.as_ref().is_ok_and(|found| found.is_dir() || found.is_symlink());
        }
    });
    chain
}
