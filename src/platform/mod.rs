//! Everything that differs between operating systems.
//!
//! `portable` uses `std` alone. `unix` does the same jobs with fewer and cheaper system calls.

mod buffer;
pub mod hooks;
mod outputs;
mod paths;
mod portable;
mod process;
mod stat;
#[cfg(unix)]
mod unix;

use std::fs::File;
use std::io;
use std::path::Path;

pub use buffer::Buffer;
pub use outputs::{create_file, make_executable, make_writable, open_to_touch, symlink};
pub use paths::{
    MAX_HOPS, as_bytes, as_path, canonical, canonical_so_far, is_absolute, is_plain, join,
    representable, slash_bytes,
};
pub use portable::{
    CAN_REMOVE_LOCKS, FileId, file_id, fill_at, is_absent, is_at, open_to_read, read_at,
};
pub use process::{own_executable, unique_number};
pub use stat::{FileKind, Stat, Time};

/// A directory that is held open, where the system allows, to spare many cursors the way to it.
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

/// Reaches files by keys that are absolute or relative to a base. Sorted keys are the cheapest.
pub struct Cursor<'a> {
    base: &'a Path,
    #[cfg(unix)]
    handles: Option<unix::Handles<'a>>,
}

impl<'a> Cursor<'a> {
    pub fn new(base: &'a Path) -> Cursor<'a> {
        Cursor::with(base, None)
    }

    /// `opened` must be `base`.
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

    pub fn path_of(&self, key: &[u8]) -> std::path::PathBuf {
        join(self.base, key)
    }

    /// Does not follow a final link. `next` is the key that will be asked for after this one.
    #[inline(always)]
    pub fn lstat(&mut self, key: &[u8], next: &[u8]) -> io::Result<Stat> {
        #[cfg(unix)]
        if let Some(handles) = &mut self.handles {
            return handles.lstat(key, next).map(hooks::blur);
        }
        let _ = next;
        lstat(&join(self.base, key))
    }

    /// As [`open_to_read`]. `next` is the key that will be asked for after this one.
    pub fn open(&mut self, key: &[u8], next: &[u8]) -> io::Result<File> {
        #[cfg(unix)]
        if let Some(handles) = &mut self.handles {
            return handles.open(key, next);
        }
        let _ = next;
        open_to_read(&join(self.base, key))
    }
}

pub fn stat(path: &Path) -> io::Result<Stat> {
    path.metadata().map(|metadata| hooks::blur(portable::stat_of(&metadata)))
}

pub fn lstat(path: &Path) -> io::Result<Stat> {
    path.symlink_metadata().map(|metadata| hooks::blur(portable::stat_of(&metadata)))
}

/// Gives `found` the name and kind of each entry, with no stat where the directory tells the kind.
pub fn list(dir: &Path, found: impl FnMut(&[u8], FileKind)) -> io::Result<()> {
    hooks::step("list", dir)?;
    #[cfg(target_os = "linux")]
    if !hooks::portable() {
        return unix::list(dir, found);
    }
    portable::list(dir, found)
}
