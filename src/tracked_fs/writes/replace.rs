//! Giving a file new contents, so that a kill or a full disk leaves the old ones or the new.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::platform::{self, hooks};
use crate::store::disk;

/// What becomes of the other names of a file that has hard links.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HardLinks {
    /// They get the new contents too, as they would from `fs::write`.
    Keep,
    /// They keep the old contents, since one of them may be a source.
    Break,
}

/// The plain file that a write to `path` replaces, and a name for a temporary file beside it.
pub struct Replacement {
    path: PathBuf,
    pub temp: PathBuf,
}

impl Replacement {
    /// Gives `None` if the file at `path` holds `contents` already.
    pub fn plan(path: &Path, contents: &[u8]) -> Option<Replacement> {
        let has_same_size = path.metadata().is_ok_and(|found| found.len() == contents.len() as u64);
        if has_same_size && platform::read_plain_file(path).is_ok_and(|found| found == contents) {
            return None;
        }
        let resolved = path.is_symlink().then(|| platform::canonical(path).ok()).flatten();
        let path = resolved.unwrap_or_else(|| path.to_owned());
        Some(Replacement { temp: disk::temp_beside(&path), path })
    }

    pub fn write(&self, contents: &[u8], hard_links: HardLinks) -> io::Result<()> {
        let existing = match self.path.symlink_metadata() {
            Err(error) if platform::is_absent(&error) => {
                return self.by_rename(contents, None).map(drop);
            }
            existing => existing?,
        };
        // A rename would replace a device or a dangling symlink, and not write to it.
        if !existing.is_file() {
            return fs::write(&self.path, contents);
        }
        // Opening fails for a read-only file, which a rename would replace all the same.
        let in_place = platform::open_with(File::options().write(true), &self.path)?;
        if hard_links == HardLinks::Break || !platform::has_hard_links(&existing) {
            drop(in_place);
            match self.by_rename(contents, Some(&existing)) {
                Ok(true) => return Ok(()),
                Err(error) if !forbids_only_a_rename(&error) => return Err(error),
                _ => {}
            }
        }
        overwrite(&self.path, contents)
    }

    /// Gives false, and does nothing, if the new file would have another owner than the old.
    fn by_rename(&self, contents: &[u8], existing: Option<&fs::Metadata>) -> io::Result<bool> {
        let attempt = || {
            hooks::step("create", &self.temp)?;
            let mut file = File::create_new(&self.temp)?;
            if let Some(existing) = existing {
                if !platform::has_same_owner(existing, &file.metadata()?) {
                    return Ok(false);
                }
                // The mode comes first, so that a private file's contents are never open to others.
                file.set_permissions(existing.permissions())?;
            }
            hooks::step("write", &self.temp)?;
            file.write_all(contents)?;
            drop(file);
            disk::rename(&self.temp, &self.path).map(|()| true)
        };
        let renamed = attempt();
        if !matches!(renamed, Ok(true)) {
            let _ = fs::remove_file(&self.temp);
        }
        renamed
    }
}

/// Whether the directory is read-only, or the file is a mount point, as in a container.
fn forbids_only_a_rename(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | ResourceBusy)
}

/// Writes in place. The file is never emptied first, and a failure puts the old contents back.
fn overwrite(path: &Path, contents: &[u8]) -> io::Result<()> {
    let put = |contents: &[u8]| {
        let mut file = platform::open_with(File::options().write(true), path)?;
        file.write_all(contents)?;
        file.set_len(contents.len() as u64)
    };
    let old = fs::read(path);
    hooks::step("write", path)?;
    put(contents).inspect_err(|_| drop(old.and_then(|old| put(&old))))
}
