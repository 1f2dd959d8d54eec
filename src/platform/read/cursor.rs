//! Stats, opens and listings, by the cheapest calls that the system has.

use std::fs::File;
use std::io;
use std::path::Path;

use super::portable::{self, open_to_read};
#[cfg(unix)]
use super::unix;
use crate::platform::retry::retry;
use crate::platform::{FileKind, Stat, hooks, join};

/// A directory that is held open where the system allows. Cursors that share it as their base spare
/// the kernel from resolving the base's path each time.
pub struct OpenDir(#[cfg(unix)] Option<std::os::fd::OwnedFd>);

impl OpenDir {
    #[cfg_attr(not(unix), expect(unused_variables))]
    pub fn new(dir: &Path) -> OpenDir {
        OpenDir(
            #[cfg(unix)]
            unix::open_to_search(dir),
        )
    }
}

/// Stats and opens files by paths that are absolute or relative to a base. It keeps the last path's
/// directory open, so paths are cheapest in sorted order.
pub struct Cursor<'a> {
    base: &'a Path,
    #[cfg(unix)]
    handles: Option<unix::Handles<'a>>,
}

impl<'a> Cursor<'a> {
    pub fn new(base: &'a Path) -> Cursor<'a> {
        Cursor::with(base, None)
    }

    /// As [`Cursor::new`]. If `opened` is given, it must be the directory `base`.
    #[cfg_attr(not(unix), expect(unused_variables))]
    pub fn with(base: &'a Path, opened: Option<&'a OpenDir>) -> Cursor<'a> {
        #[cfg(unix)]
        let opened = opened.and_then(|dir| dir.0.as_ref()).map(std::os::fd::AsFd::as_fd);
        Cursor {
            base,
            #[cfg(unix)]
            handles: (!hooks::portable()).then(|| unix::Handles::new(base, opened)),
        }
    }

    pub fn path_of(&self, path: &[u8]) -> std::path::PathBuf {
        join(self.base, path)
    }

    /// Stats `path` without following a final symlink. `next` is the path that will be asked for
    /// after this one, or empty. It tells whether the directory is worth opening.
    #[inline(always)]
    pub fn lstat(&mut self, path: &[u8], next: &[u8]) -> io::Result<Stat> {
        #[cfg(unix)]
        if let Some(handles) = &mut self.handles {
            // This is no call of `retry`, whose closure is not inlined: on some processors the
            // first return after a system call is mispredicted. An interrupted call is repeated
            // below.
            match handles.lstat(path, next) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                stat => return stat.map(hooks::blur),
            }
        }
        let _ = next;
        lstat(&join(self.base, path))
    }

    /// As [`open_to_read`]. `next` is as for [`Cursor::lstat`].
    pub fn open(&mut self, path: &[u8], next: &[u8]) -> io::Result<File> {
        #[cfg(unix)]
        if let Some(handles) = &mut self.handles {
            return handles.open(path, next);
        }
        let _ = next;
        open_to_read(&join(self.base, path))
    }
}

pub fn stat_of(metadata: &std::fs::Metadata) -> Stat {
    hooks::blur(portable::stat_of(metadata))
}

pub fn fstat(file: &File) -> io::Result<Stat> {
    file.metadata().map(|metadata| stat_of(&metadata))
}

pub fn stat(path: &Path) -> io::Result<Stat> {
    retry(|| path.metadata()).map(|metadata| stat_of(&metadata))
}

pub fn lstat(path: &Path) -> io::Result<Stat> {
    retry(|| path.symlink_metadata()).map(|metadata| stat_of(&metadata))
}

/// Calls `found` with the name and kind of each entry. It stats an entry only if the directory does
/// not tell the kind.
pub fn list(dir: &Path, found: impl FnMut(&[u8], FileKind)) -> io::Result<()> {
    hooks::step("list", dir)?;
    #[cfg(target_os = "linux")]
    if !hooks::portable() {
        return unix::list(dir, found);
    }
    portable::list(dir, found)
}
