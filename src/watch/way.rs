//! What the system goes through when it follows a link.

use std::path::{Component, Path, PathBuf};

use crate::platform::{self, FileKind};

/// `link` itself, and then each directory and link on its way, up to its target or the first that
/// is missing. None is spelled with a link above it. It is empty if `link` is no link.
pub fn of(link: &Path) -> Vec<PathBuf> {
    let dir = link.parent().filter(|_| link.is_symlink());
    let (Some(Ok(mut at)), Some(name)) = (dir.map(platform::canonical), link.file_name()) else {
        return Vec::new();
    };
    let (mut way, mut ahead, mut hops) = (Vec::new(), PathBuf::from(name), 0);
    while let Some(next) = ahead.components().next() {
        let mut rest: PathBuf = ahead.components().skip(1).collect();
        match next {
            Component::CurDir => {}
            Component::ParentDir => _ = at.pop(),
            Component::Prefix(_) | Component::RootDir => at.push(next),
            Component::Normal(name) => {
                let step = at.join(name);
                way.push(step.clone());
                match platform::lstat(&step).map(|stat| stat.kind) {
                    Ok(FileKind::Dir) => at = step,
                    Ok(FileKind::Symlink) if hops < platform::MAX_HOPS => {
                        let Ok(target) = step.read_link() else { break };
                        (rest, hops) = (target.join(rest), hops + 1);
                    }
                    _ => break,
                }
            }
        }
        ahead = rest;
    }
    way
}
