//! Waiting until writes have reached the disk.

use std::fs::File;
use std::io;
use std::path::Path;

use crate::platform::hooks;
use crate::platform::retry::retry;

#[cfg(target_os = "linux")]
const FUSE: rustix::fs::FsWord = 0x6573_5546;

/// Flushes every write to the file systems that hold `dirs`, whichever process made it.
#[cfg(target_os = "linux")]
pub fn flush_file_systems(dirs: &[&Path]) -> io::Result<()> {
    use std::os::unix::fs::MetadataExt;
    let mut flushed = Vec::new();
    for dir in dirs {
        let opened = retry(|| File::open(dir))?;
        let device = opened.metadata()?.dev();
        if !flushed.contains(&device) {
            hooks::step("flush", dir)?;
            retry(|| Ok(rustix::fs::syncfs(&opened)?))?;
            flushed.push(device);
        }
    }
    Ok(())
}

/// These systems can only flush all file systems at once, and `sync` may return before it is done.
/// On macOS, `sync_all` then empties the drive's own cache.
#[cfg(all(unix, not(target_os = "linux")))]
pub fn flush_file_systems(dirs: &[&Path]) -> io::Result<()> {
    let Some(dir) = dirs.first() else { return Ok(()) };
    rustix::fs::sync();
    flush_directory(dir)
}

/// Only an administrator may flush a whole volume on Windows, so this does nothing.
#[cfg(not(unix))]
pub fn flush_file_systems(_dirs: &[&Path]) -> io::Result<()> {
    Ok(())
}

/// Flushes the bytes of `file`, which is at `path`, and all that [`flush_file_systems`] would for
/// its directory and `others`.
pub fn flush_file_and_others(file: &File, path: &Path, others: Option<&Path>) -> io::Result<()> {
    flush_file_systems(&Vec::from_iter(path.parent().into_iter().chain(others)))?;
    // FUSE accepts `syncfs` and does nothing, but it passes the flush of one file on.
    #[cfg(target_os = "linux")]
    if rustix::fs::fstatfs(file).is_ok_and(|mount| mount.f_type != FUSE) {
        return Ok(());
    }
    hooks::step("flush", path)?;
    retry(|| file.sync_all())
}

/// Flushes the rename that gave a file the name `path`.
#[cfg(unix)]
pub fn flush_rename(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), flush_directory)
}

#[cfg(not(unix))]
pub fn flush_rename(path: &Path) -> io::Result<()> {
    hooks::step("flush", path)?;
    retry(|| File::options().write(true).open(path)?.sync_all())
}

#[cfg(unix)]
fn flush_directory(dir: &Path) -> io::Result<()> {
    use io::ErrorKind::{InvalidInput, Unsupported};
    hooks::step("flush", dir)?;
    match retry(|| File::open(dir)?.sync_all()) {
        // Some network file systems have no such call, since their server has each rename at once.
        Err(error) if matches!(error.kind(), InvalidInput | Unsupported) => Ok(()),
        flushed => flushed,
    }
}
