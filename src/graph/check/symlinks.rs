//! Resolving the symlinked directories in declared paths, so that two names of one file compare
//! equal.

use std::cell::OnceCell;
use std::collections::HashMap;

use crate::platform;
use crate::stamp::ByteList;
use crate::task::define::{CheckedTask, Project};
use crate::task::paths;

/// Resolves paths, and asks the system only once about each directory.
pub struct SymlinkResolver<'a> {
    project: &'a Project,
    tasks: &'a [CheckedTask<'a>],
    /// Every task's outputs. A symlink in one is not followed, since its task may replace it.
    outputs: OnceCell<ByteList>,
    real_dirs: HashMap<&'a [u8], Option<Vec<u8>>>,
    /// The last directory that had no symlink in its path. The next file is often in it too.
    last_plain_dir: &'a [u8],
}

impl<'a> SymlinkResolver<'a> {
    pub fn new(project: &'a Project, tasks: &'a [CheckedTask]) -> SymlinkResolver<'a> {
        let (outputs, real_dirs, last_plain_dir) = Default::default();
        SymlinkResolver { project, tasks, outputs, real_dirs, last_plain_dir }
    }

    /// Resolves the symlinks among the directories above `path`. It is `None` if there are none.
    pub fn resolve_file(&mut self, path: &'a [u8]) -> Option<Vec<u8>> {
        let parent =
            paths::parent(path).filter(|it| !it.is_empty() && *it != self.last_plain_dir)?;
        let real = self.resolve_dir(parent);
        if real.is_none() {
            self.last_plain_dir = parent;
        }
        Some(rebase(path, parent, &real?))
    }

    /// As `resolve_file`, where `dir` itself may be a symlink too.
    pub fn resolve_dir(&mut self, dir: &'a [u8]) -> Option<Vec<u8>> {
        if let Some(real) = self.real_dirs.get(dir) {
            return real.clone();
        }
        let above = self.resolve_file(dir);
        let real = self.target(above.as_deref().unwrap_or(dir)).or(above);
        self.real_dirs.insert(dir, real.clone());
        real
    }

    fn target(&self, symlink: &[u8]) -> Option<Vec<u8>> {
        let path = self.project.absolute(symlink);
        let target = path.with_file_name(path.read_link().ok()?);
        let outputs = || paths::sorted(self.tasks.iter().flat_map(|task| task.outputs.iter()));
        if paths::covers(self.outputs.get_or_init(outputs), symlink) {
            return None;
        }
        // The target may not exist, as with a symlink to an output before the first build.
        self.project.normalize(&platform::canonical_so_far(&target)?).ok()
    }
}

/// Replaces the prefix `from` of `path` by `to`. `path` is at or below `from`.
pub fn rebase(path: &[u8], from: &[u8], to: &[u8]) -> Vec<u8> {
    let rest = if from == b"." { path } else { path.get(from.len() + 1..).unwrap_or_default() };
    match (to, rest) {
        (_, []) => to.to_vec(),
        (b".", _) => rest.to_vec(),
        _ => [to, b"/", rest].concat(),
    }
}
