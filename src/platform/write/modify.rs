//! Opening to write, renaming and removing. On Windows each waits for another process to let go.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::Path;

use crate::platform::retry::{retry, retry_removal};

pub fn open_with(options: &OpenOptions, path: &Path) -> io::Result<File> {
    retry(|| options.open(path))
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    let is_dir = |path: &Path| path.symlink_metadata().is_ok_and(|found| found.is_dir());
    retry_removal(|| match fs::rename(from, to) {
        // Windows says "access denied" here too, and no wait would help.
        Err(_) if cfg!(windows) && is_dir(to) && !is_dir(from) => {
            Err(io::ErrorKind::IsADirectory.into())
        }
        renamed => renamed,
    })
}

/// Removes a file, or a symlink or junction of any kind.
pub fn remove_file(path: &Path) -> io::Result<()> {
    // Windows removes a link to a directory as it does a directory, and leaves the target alone.
    #[cfg(windows)]
    if let Ok(kind) = path.symlink_metadata().map(|found| found.file_type()) {
        if std::os::windows::fs::FileTypeExt::is_symlink_dir(&kind) {
            return remove_dir(path);
        } else if kind.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
    }
    retry_removal(|| fs::remove_file(path))
}

pub fn remove_dir(path: &Path) -> io::Result<()> {
    retry_removal(|| fs::remove_dir(path))
}

pub fn remove_dir_all(path: &Path) -> io::Result<()> {
    retry_removal(|| fs::remove_dir_all(path))
}
