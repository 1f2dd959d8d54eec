//! File system access through `std`.

use std::fs::{File, FileType, Metadata};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use same_file::Handle;

use super::{FileKind, Stat, Time, as_bytes, representable};

/// The identity of an open file, which is the same by whichever path the file was opened.
#[cfg(unix)]
pub type FileId = (u64, u64);
#[cfg(not(unix))]
pub type FileId = std::path::PathBuf;

/// Whether lock files may be deleted. That is safe only where [`file_id`] can tell that a file was
/// deleted and created again. Otherwise two processes could each lock a file of that name.
pub const CAN_REMOVE_LOCKS: bool = cfg!(unix);

/// The identity of `file`, opened at `path`, or `None` if it has been deleted since.
pub fn file_id(file: &File, path: &Path) -> io::Result<Option<FileId>> {
    #[cfg(unix)]
    {
        let metadata = file.metadata()?;
        // A count of one hard link spares the lookup. Any other count proves nothing: some file
        // systems always report zero, and an open file may live on under another name.
        let is_there = metadata.nlink() == 1 || is_at(file, path)?;
        Ok(is_there.then(|| (metadata.dev(), metadata.ino())))
    }
    #[cfg(not(unix))]
    is_at(file, path)?.then(|| path.canonicalize()).transpose()
}

/// Whether `path` still leads to `file`.
pub fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    // `Handle::from_path` would wait for ever if a FIFO were at `path`.
    match open_to_read(path) {
        Err(error) if is_absent(&error) => Ok(false),
        named => Ok(Handle::from_file(named?)? == Handle::from_file(file.try_clone()?)?),
    }
}

/// Whether an error says that no file is there: none has that name, the path leads through a plain
/// file, or symlinks form a loop.
pub fn is_absent(error: &io::Error) -> bool {
    #[cfg(unix)]
    const SYMLINK_LOOP: i32 = rustix::io::Errno::LOOP.raw_os_error();
    #[cfg(not(unix))]
    const SYMLINK_LOOP: i32 = 1921; // ERROR_CANT_RESOLVE_FILENAME
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
        || error.raw_os_error() == Some(SYMLINK_LOOP)
}

/// Opens a file to read. If a FIFO has replaced the file, the call does not block.
pub fn open_to_read(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    options.custom_flags(rustix::fs::OFlags::NONBLOCK.bits() as i32);
    options.read(true).open(path)
}

/// Makes `call` again for as long as a signal interrupts it. On a network or FUSE file system that
/// can happen to any call.
#[inline(always)]
pub fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Reads once at `offset`. Several threads may read one file at the same time.
pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return retry(|| file.read_at(buffer, offset));
    #[cfg(windows)]
    retry(|| std::os::windows::fs::FileExt::seek_read(file, buffer, offset))
}

/// Reads from `offset` until `buffer` is full or the file ends, and returns the number of bytes.
pub fn fill_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match read_at(file, &mut buffer[filled..], offset + filled as u64)? {
            0 => break,
            count => filled += count,
        }
    }
    Ok(filled)
}

/// As `fs::read`, but it refuses what is not a plain file, and so never waits for a FIFO.
pub fn read_plain_file(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = open_to_read(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a plain file"));
    }
    let mut bytes = Vec::new();
    io::Read::read_to_end(&mut file, &mut bytes).map(|_| bytes)
}

#[cfg(unix)]
pub fn stat_of(metadata: &Metadata) -> Stat {
    Stat {
        kind: kind_of(metadata.file_type()),
        mode: (metadata.mode() & 0o7777) as u16,
        size: metadata.len(),
        mtime: Time { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 },
        ctime: Time { seconds: metadata.ctime(), nanos: metadata.ctime_nsec() as u32 },
        inode: metadata.ino(),
    }
}

#[cfg(not(unix))]
pub fn stat_of(metadata: &Metadata) -> Stat {
    let created = metadata.created().map(Time::from).unwrap_or_default();
    Stat {
        kind: kind_of(metadata.file_type()),
        mode: if metadata.permissions().readonly() { 0o444 } else { 0o644 },
        size: metadata.len(),
        mtime: metadata.modified().map(Time::from).unwrap_or_default(),
        ctime: Time::default(),
        inode: (created.seconds as u64) << 30 | u64::from(created.nanos),
    }
}

fn kind_of(file_type: FileType) -> FileKind {
    match file_type {
        _ if file_type.is_file() => FileKind::File,
        _ if file_type.is_dir() => FileKind::Dir,
        _ if file_type.is_symlink() => FileKind::Symlink,
        #[cfg(unix)]
        _ if file_type.is_fifo() => FileKind::Fifo,
        #[cfg(unix)]
        _ if file_type.is_socket() => FileKind::Socket,
        _ => FileKind::Device,
    }
}

pub fn list(dir: &Path, mut found: impl FnMut(&[u8], FileKind)) -> io::Result<()> {
    for entry in dir.read_dir()? {
        let entry = entry?;
        let name = entry.file_name();
        if !representable(name.as_encoded_bytes()) {
            return Err(io::Error::other(format!("the name {name:?} is not valid Unicode")));
        }
        match entry.file_type() {
            Ok(file_type) => found(as_bytes(name.as_ref()), kind_of(file_type)),
            Err(error) if is_absent(&error) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
