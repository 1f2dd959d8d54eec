//! The route of a path: each directory entry that the system passes as it resolves the path.

use std::collections::HashMap;
use std::fs::Metadata;
use std::io;
use std::path::{Component, Path, PathBuf};

use super::identity::Identity;
use super::paths::MAX_HOPS;

/// Follows the routes of many paths, and passes each directory on them only once.
#[derive(Default)]
pub struct Routes {
    /// Where each directory that was followed really is.
    directories: HashMap<PathBuf, End>,
}

/// A path with no symlink in it. It is an error if nothing is there.
type End = Result<PathBuf, PathBuf>;

/// One directory entry on a route.
pub struct Step<'a> {
    /// No symlink is above the entry in this spelling.
    pub path: &'a Path,
    /// The entry's metadata. A symlink is not followed, and an error ends the route.
    pub found: &'a io::Result<Metadata>,
    /// Whether the entry was reached as the path's last name, and not as a directory above it.
    pub is_last: bool,
}

impl Step<'_> {
    pub fn identity(&self) -> Option<Identity> {
        Identity::of_found_entry(self.path, self.found.as_ref().ok()?).ok()
    }
}

impl Routes {
    /// Routes that start below `dir`, which is known to have no symlink in its path.
    pub fn below(dir: &Path) -> Routes {
        Routes { directories: [(dir.to_owned(), Ok(dir.to_owned()))].into() }
    }

    /// Where the directory `dir` really is, if it exists. The answer is remembered.
    pub fn follow_directory(&mut self, dir: &Path) -> Option<PathBuf> {
        self.resolve_directory(dir, &mut 0, &mut |_| {}).ok()
    }

    /// Shows `visit` the entries on the route of the absolute `path`, except the directories that
    /// an earlier call showed. Gives the path with no symlink in it, if it leads to a file.
    pub fn follow(&mut self, path: &Path, visit: &mut impl FnMut(Step)) -> Option<PathBuf> {
        self.resolve(path, true, &mut 0, visit).ok()
    }

    /// As [`Routes::follow`], and gives where the file would be if it does not exist.
    pub fn follow_even_if_absent(&mut self, path: &Path, visit: &mut impl FnMut(Step)) -> PathBuf {
        self.resolve(path, true, &mut 0, visit).unwrap_or_else(|absent| absent)
    }

    fn resolve(
        &mut self,
        path: &Path,
        is_last: bool,
        hops: &mut usize,
        visit: &mut impl FnMut(Step),
    ) -> End {
        let (Some(parent), Some(last)) = (path.parent(), path.components().next_back()) else {
            return Ok(path.to_owned());
        };
        let mut entry =
            self.resolve_directory(parent, hops, visit).map_err(|dir| dir.join(last))?;
        match last {
            Component::Normal(name) => entry.push(name),
            Component::ParentDir => return Ok(entry.parent().unwrap_or(&entry).to_owned()),
            _ => return Ok(entry),
        }
        let found = entry.symlink_metadata();
        visit(Step { path: &entry, found: &found, is_last });
        match found {
            Ok(found) if found.is_symlink() => *hops += 1,
            Ok(_) => return Ok(entry),
            Err(_) => return Err(entry),
        }
        let Some(target) = entry.read_link().ok().filter(|_| *hops <= MAX_HOPS) else {
            return Err(entry);
        };
        self.resolve(&entry.with_file_name(target), is_last, hops, visit)
    }

    fn resolve_directory(
        &mut self,
        dir: &Path,
        hops: &mut usize,
        visit: &mut impl FnMut(Step),
    ) -> End {
        if let Some(known) = self.directories.get(dir) {
            return known.clone();
        }
        let resolved = self.resolve(dir, false, hops, visit);
        self.directories.insert(dir.to_owned(), resolved.clone());
        resolved
    }
}
