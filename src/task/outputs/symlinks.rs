//! Keeping an output that is a symlink from tying a result to one checkout.
//!
//! Say the work links `dist` to `/work/app/made`. Restored in another checkout, or copied with the
//! project, that symlink would still lead to `/work/app`. So it is made to read `made`.

use std::path::{Path, PathBuf};

use crate::error::{IoContext, Result};
use crate::platform::{self, FileKind};
use crate::stamp::Snapshot;
use crate::store::disk;
use crate::task::define::Project;
use crate::task::snapshots::FlatSnapshot;

/// Makes relative each symlink among `outputs` whose target is an absolute path in the project.
/// Tells whether there was one.
pub fn make_relative(project: &Project, outputs: &Snapshot) -> Result<bool> {
    let mut has_changed = false;
    let all = FlatSnapshot::of(outputs).0.into_iter();
    for (path, _) in all.filter(|(_, stamp)| stamp.stat.kind == FileKind::Symlink) {
        let symlink = project.absolute(path);
        let target = symlink.read_link().cannot("read the symlink", &symlink)?;
        if target.is_relative() {
            continue;
        }
        let Ok(target) = project.normalize(&target) else { continue };
        if platform::is_absolute(&target) {
            continue;
        }
        // `..` in a target starts from where the directory really is.
        let dir = symlink.parent().unwrap_or(&project.root);
        let dir = platform::canonical(dir).cannot("resolve", dir)?;
        let target = way_from(&dir, &project.absolute(&target));
        if platform::lstat(&dir).is_ok_and(|stat| platform::is_locked(stat.mode)) {
            platform::make_writable(&dir).cannot("change", &dir)?;
        }
        disk::remove(&symlink)?;
        platform::symlink(&target, &symlink).cannot("create", &symlink)?;
        has_changed = true;
    }
    Ok(has_changed)
}

/// The relative path from `dir` to `target`. Both are absolute.
fn way_from(dir: &Path, target: &Path) -> PathBuf {
    let shared = dir.components().zip(target.components()).take_while(|(a, b)| a == b).count();
    let mut way: PathBuf = dir.components().skip(shared).map(|_| "..").collect();
    way.extend(target.components().skip(shared));
    if way.as_os_str().is_empty() { ".".into() } else { way }
}
