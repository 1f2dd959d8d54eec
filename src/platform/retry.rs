//! Making a system call again after a failure that will pass, and the calls that always need that.
//!
//! On a network or FUSE file system, a signal can interrupt any call. On Windows, a virus scanner
//! or an indexer opens each new file for a moment, and meanwhile others may not open, rename or
//! remove it.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::Path;
use std::time::Duration;

/// How long a call waits in all for another process to close a file.
const MAX_WAIT: Duration = Duration::from_secs(3);
const MAX_PAUSE: Duration = Duration::from_millis(100);

const ERROR_ACCESS_DENIED: i32 = 5;
const ERROR_SHARING_VIOLATION: i32 = 32;
const ERROR_LOCK_VIOLATION: i32 = 33;

/// Repeats `call` for as long as it is interrupted, and for a while if its file is in use.
#[inline(always)]
pub fn retry<T>(call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    retry_on(&[ERROR_SHARING_VIOLATION, ERROR_LOCK_VIOLATION], call)
}

/// As [`retry`], for a call that takes a name away. Windows says "access denied" if the file that a
/// rename would replace is in use, so a true lack of permission is reported only after the wait.
fn retry_removal<T>(call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    retry_on(&[ERROR_SHARING_VIOLATION, ERROR_LOCK_VIOLATION, ERROR_ACCESS_DENIED], call)
}

#[inline(always)]
fn retry_on<T>(in_use: &[i32], mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let is_in_use = |error: &io::Error| error.raw_os_error().is_some_and(|it| in_use.contains(&it));
    let mut waited = Duration::ZERO;
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if cfg!(windows) && is_in_use(&error) && waited < MAX_WAIT => {
                let pause = waited.clamp(Duration::from_millis(1), MAX_PAUSE);
                std::thread::sleep(pause);
                waited += pause;
            }
            result => return result,
        }
    }
}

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
