//! Moving a file out of the way when it must go and may be a user's.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, io};

use crate::platform::{self, hooks};
use crate::store::{disk, names};

/// The path of the trash in the cache directory `dir`.
pub fn inside(dir: &Path) -> PathBuf {
    dir.join(["trash", names::TRASH].concat())
}

/// A name for a new folder in the trash. It starts with the time, by which the folder ages.
pub fn new_folder_name() -> String {
    let seconds = hooks::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    format!("{seconds}-{:08x}", platform::unique_number() as u32)
}

/// When a folder in the trash was made, if [`new_folder_name`] named it.
pub fn time_of(folder: &Path) -> Option<SystemTime> {
    let (seconds, _) = folder.file_name()?.to_str()?.split_once('-')?;
    UNIX_EPOCH.checked_add(Duration::from_secs(seconds.parse().ok()?))
}

/// Moves a file, a symlink or a whole directory, to another file system too.
pub fn move_to(from: &Path, to: &Path) -> io::Result<()> {
    // If `to` exists, it holds files that were moved out of this directory before.
    if !disk::exists(to) {
        disk::create_parent(to)?;
        match disk::rename(from, to) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {}
            renamed => return renamed,
        }
    }
    let kind = from.symlink_metadata()?.file_type();
    if kind.is_dir() {
        fs::create_dir_all(to)?;
        for entry in fs::read_dir(from)?.collect::<io::Result<Vec<_>>>()? {
            move_to(&entry.path(), &to.join(entry.file_name()))?;
        }
        return platform::remove_dir(from);
    }
    // A FIFO or a socket holds nothing to keep.
    if kind.is_symlink() {
        platform::symlink(&from.read_link()?, to)?;
    } else if kind.is_file() {
        platform::retry(|| fs::copy(from, to))?;
    }
    platform::remove_file(from)
}
