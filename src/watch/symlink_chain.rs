//! The directories and symlinks that the system goes through when it follows a symlink.

use std::path::{Component, Path, PathBuf};

use crate::platform::{self, FileKind};

/// `symlink` itself, then each directory and symlink that resolving it passes, up to its target or
/// to the first step that is missing. No step's path has a symlink above it. The chain is empty if
/// `symlink` is not a symlink.
pub fn of(symlink: &Path) -> Vec<PathBuf> {
    let dir = symlink.parent().filter(|_| symlink.is_symlink());
    let (Some(Ok(mut at)), Some(name)) = (dir.map(platform::canonical), symlink.file_name()) else {
        return Vec::new();
    };
    let mut chain = Vec::new();
    let mut ahead = PathBuf::from(name);
    let mut hops = 0;
    while let Some(next) = ahead.components().next() {
        let mut rest: PathBuf = ahead.components().skip(1).collect();
        match next {
            Component::CurDir => {}
            Component::ParentDir => _ = at.pop(),
            Component::Prefix(_) | Component::RootDir => at.push(next),
            Component::Normal(name) => {
                let step = at.join(name);
                chain.push(step.clone());
                match platform::lstat(&step).map(|stat| stat.kind) {
                    Ok(FileKind::Dir) => at = step,
                    Ok(FileKind::Symlink) if hops < platform::MAX_HOPS => {
                        let Ok(target) = step.read_link() else { break };
                        rest = target.join(rest);
                        hops += 1;
                    }
                    _ => break,
                }
            }
        }
        ahead = rest;
    }
    chain
}
