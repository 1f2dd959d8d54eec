//! Telling whether two paths name one file, whatever symlinks or letter case their spellings use.

use std::fs::Metadata;
use std::io;
use std::path::Path;

/// Equal for two paths that name one file, for as long as that file exists.
///
/// It holds no handle open, so a run can keep one for each of its files.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity(#[cfg(unix)] (u64, u64), #[cfg(not(unix))] std::path::PathBuf);

impl Identity {
    /// The identity of what `path` leads to.
    pub fn of_target(path: &Path) -> io::Result<Identity> {
        Identity::of_found_entry(path, &path.metadata()?)
    }

    /// The identity of the directory entry `path`. A final symlink is not followed.
    pub fn of_entry(path: &Path) -> io::Result<Identity> {
        Identity::of_found_entry(path, &path.symlink_metadata()?)
    }

    #[cfg(unix)]
    pub(super) fn of_found_entry(_path: &Path, found: &Metadata) -> io::Result<Identity> {
        use std::os::unix::fs::MetadataExt;
        Ok(Identity((found.dev(), found.ino())))
    }

    #[cfg(not(unix))]
    pub(super) fn of_found_entry(path: &Path, found: &Metadata) -> io::Result<Identity> {
        match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) if found.is_symlink() => {
                Ok(Identity(parent.canonicalize()?.join(name)))
            }
            _ => path.canonicalize().map(Identity),
        }
    }
}
