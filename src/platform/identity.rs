//! Telling whether two paths name one file, whatever symlinks or letter case their spellings use.

use std::fs::{File, Metadata};
use std::io;
use std::path::Path;

use same_file::Handle;

use super::read::{is_absent, open_to_read};
use super::retry::retry;

/// Whether lock files may be deleted. That is safe only where an identity tells that a file was
/// deleted and created again. Otherwise two processes could each lock a file of that name.
pub const CAN_REMOVE_LOCKS: bool = cfg!(unix);

/// Whether this error from locking a file means that its file system has no locks.
pub fn means_no_locks(error: &io::Error) -> bool {
    #[cfg(unix)]
    let codes = {
        use rustix::io::Errno;
        [Errno::NOSYS, Errno::OPNOTSUPP, Errno::NOTSUP, Errno::NOLCK].map(Errno::raw_os_error)
    };
    // These are `ERROR_INVALID_FUNCTION` and `ERROR_NOT_SUPPORTED`.
    #[cfg(not(unix))]
    let codes = [1, 50];
    error.kind() == io::ErrorKind::Unsupported
        || error.raw_os_error().is_some_and(|code| codes.contains(&code))
}

/// Equal for two paths that name one file, for as long as that file exists.
///
/// It holds no handle open, so a run can keep one for each of its files.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity(#[cfg(unix)] (u64, u64), #[cfg(not(unix))] std::path::PathBuf);

impl Identity {
    /// The identity of what `path` leads to.
    pub fn of_target(path: &Path) -> io::Result<Identity> {
        Identity::of_found_entry(path, &retry(|| path.metadata())?)
    }

    /// The identity of the directory entry `path`. A final symlink is not followed.
    pub fn of_entry(path: &Path) -> io::Result<Identity> {
        Identity::of_found_entry(path, &retry(|| path.symlink_metadata())?)
    }

    /// The identity of `file`, opened at `path`, or `None` if it has been deleted since.
    pub fn of_open(file: &File, path: &Path) -> io::Result<Option<Identity>> {
        let found = file.metadata()?;
        // A count of one hard link spares the lookup. Any other count proves nothing: some file
        // systems always report zero, and an open file may live on under another name.
        #[cfg(unix)]
        if std::os::unix::fs::MetadataExt::nlink(&found) == 1 {
            return Identity::of_found_entry(path, &found).map(Some);
        }
        is_at(file, path)?.then(|| Identity::of_found_entry(path, &found)).transpose()
    }

    /// Whether both files are on one device. On Windows a mount point counts as a symlink instead.
    #[cfg(feature = "watch")]
    #[cfg_attr(not(unix), expect(unused_variables))]
    pub fn has_device_of(&self, other: &Identity) -> bool {
        #[cfg(unix)]
        return self.0.0 == other.0.0;
        #[cfg(not(unix))]
        true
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

/// Whether `path` still leads to `file`.
pub fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    // `Handle::from_path` would wait for ever if a FIFO were at `path`.
    match open_to_read(path) {
        Err(error) if is_absent(&error) => Ok(false),
        named => Ok(Handle::from_file(named?)? == Handle::from_file(file.try_clone()?)?),
    }
}

/// Whether the file system of `dir` takes names that differ only in case for one name.
///
/// It looks for an entry by a spelling that the directory does not list, so it writes nothing.
pub fn ignores_case(dir: &Path) -> bool {
    let ask = |dir: &Path| {
        let names = dir.read_dir().ok()?.filter_map(|it| it.ok()?.file_name().into_string().ok());
        let names = std::collections::HashSet::<_>::from_iter(names);
        let others = |name: &String| [name.to_ascii_lowercase(), name.to_ascii_uppercase()];
        let unlisted = names.iter().flat_map(others).find(|other| !names.contains(other))?;
        Some(dir.join(unlisted).symlink_metadata().is_ok())
    };
    dir.ancestors().find_map(ask).unwrap_or(false)
}
