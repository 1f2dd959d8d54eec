//! File system access relative to directory handles, which spares the kernel most of each path.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags};

use crate::platform::{FileKind, Stat, Time, as_bytes, is_absolute};

/// Bounds the descriptors that one thread keeps open.
const MAX_HANDLES: usize = 6;

#[cfg(target_os = "linux")]
const SEARCH_ONLY: OFlags = OFlags::PATH;
#[cfg(not(target_os = "linux"))]
const SEARCH_ONLY: OFlags = OFlags::RDONLY;

const TO_SEARCH: OFlags = SEARCH_ONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub fn open_to_search(dir: &Path) -> Option<OwnedFd> {
    rustix::fs::open(dir, TO_SEARCH, Mode::empty()).ok()
}

/// Open handles to some of the directories above the path that was last asked for.
#[derive(Default)]
pub struct Handles<'a> {
    base: &'a [u8],
    opened_base: Option<BorrowedFd<'a>>,
    /// The path of the innermost open directory, with its final slash.
    prefix: Vec<u8>,
    /// Each handle, outermost first, with the length of its own path within `prefix`.
    open: Vec<(usize, OwnedFd)>,
    whole_path: Vec<u8>,
}

impl<'a> Handles<'a> {
    pub fn new(base: &'a Path, opened_base: Option<BorrowedFd<'a>>) -> Handles<'a> {
        Handles { base: as_bytes(base), opened_base, ..Handles::default() }
    }

    // This function and its callers are inlined, since a run with no change does little else.
    #[inline(always)]
    #[allow(clippy::unnecessary_cast, reason = "the fields' types differ between systems")]
    pub fn lstat(&mut self, path: &[u8], next: &[u8]) -> io::Result<Stat> {
        let (dir, rest) = self.locate(path, next);
        let stat = rustix::fs::statat(dir, rest, AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(Stat {
            kind: kind_of(FileType::from_raw_mode(stat.st_mode)),
            mode: (stat.st_mode & 0o7777) as u16,
            size: stat.st_size as u64,
            mtime: Time { seconds: stat.st_mtime as i64, nanos: stat.st_mtime_nsec as u32 },
            ctime: Time { seconds: stat.st_ctime as i64, nanos: stat.st_ctime_nsec as u32 },
            inode: stat.st_ino as u64,
        })
    }

    pub fn open(&mut self, path: &[u8], next: &[u8]) -> io::Result<File> {
        let (dir, rest) = self.locate(path, next);
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
        Ok(rustix::fs::openat(dir, rest, flags, Mode::empty())?.into())
    }

    #[inline(always)]
    fn locate<'s>(&'s mut self, path: &'s [u8], next: &[u8]) -> (BorrowedFd<'s>, &'s [u8]) {
        // With no handle the prefix is unallocated, and `memcmp` can be slow on such a slice.
        let name = if self.open.is_empty() { None } else { path.strip_prefix(&self.prefix[..]) };
        if name.is_none_or(|name| name.is_empty() || name.contains(&b'/')) {
            self.open_parent(path, next);
        }
        self.nearest(path)
    }

    /// Closes the handles that `path` is not below. Then it opens the parent of `path`, but only if
    /// `next` is below that too, since a handle for a single file would cost more than it saves.
    fn open_parent(&mut self, path: &[u8], next: &[u8]) {
        let is_below = |prefix: &[u8]| path.len() > prefix.len() && path.starts_with(prefix);
        while !self.open.is_empty() && !is_below(&self.prefix) {
            self.close_innermost();
        }
        let name_start = path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
        let parent = &path[..name_start];
        let already_open = !self.open.is_empty() && name_start == self.prefix.len();
        if already_open || name_start == path.len() || next.is_empty() || !next.starts_with(parent)
        {
            return;
        }
        if self.open.len() == MAX_HANDLES {
            self.close_innermost();
        }
        let (dir, rest) = self.nearest(if parent.is_empty() { b"." } else { parent });
        // A failure is ignored here. The caller then uses the longer path, and reports that call's
        // error.
        if let Ok(handle) = rustix::fs::openat(dir, rest, TO_SEARCH, Mode::empty()) {
            self.prefix.clear();
            self.prefix.extend_from_slice(parent);
            self.open.push((name_start, handle));
        }
    }

    fn close_innermost(&mut self) {
        self.open.pop();
        self.prefix.truncate(self.open.last().map_or(0, |(length, _)| *length));
    }

    /// The innermost open directory, and `path` relative to it.
    #[inline(always)]
    fn nearest<'s>(&'s mut self, path: &'s [u8]) -> (BorrowedFd<'s>, &'s [u8]) {
        match (self.open.last(), self.opened_base) {
            (Some((length, handle)), _) => (handle.as_fd(), &path[*length..]),
            _ if path.is_empty() || self.base.is_empty() || is_absolute(path) => (CWD, path),
            (None, Some(base)) => (base, path),
            (None, None) => {
                self.whole_path.clear();
                self.whole_path.reserve(self.base.len() + 1 + path.len());
                for part in [self.base, b"/", path] {
                    self.whole_path.extend_from_slice(part);
                }
                (CWD, &self.whole_path)
            }
        }
    }
}

fn kind_of(file_type: FileType) -> FileKind {
    match file_type {
        FileType::RegularFile => FileKind::File,
        FileType::Directory => FileKind::Dir,
        FileType::Symlink => FileKind::Symlink,
        FileType::Fifo => FileKind::Fifo,
        FileType::Socket => FileKind::Socket,
        _ => FileKind::Device,
    }
}

/// Lists a directory with no allocation.
#[cfg(target_os = "linux")]
pub fn list(dir: &Path, mut found: impl FnMut(&[u8], FileKind)) -> io::Result<()> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let handle = rustix::fs::open(dir, flags, Mode::empty())?;
    let mut buffer = [std::mem::MaybeUninit::uninit(); 32 << 10];
    let mut entries = rustix::fs::RawDir::new(&handle, &mut buffer);
    while let Some(entry) = entries.next() {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        let file_type = match entry.file_type() {
            _ if matches!(name, b"." | b"..") => continue,
            FileType::Unknown => match rustix::fs::statat(&handle, name, AtFlags::SYMLINK_NOFOLLOW)
            {
                Err(rustix::io::Errno::NOENT) => continue,
                stat => FileType::from_raw_mode(stat?.st_mode),
            },
            known => known,
        };
        found(name, kind_of(file_type));
    }
    Ok(())
}
