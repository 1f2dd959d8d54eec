//! File system access through `std`.

use std::fs::{File, FileType, Metadata};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use crate::platform::retry::retry;
use crate::platform::{FileKind, Stat, Time, as_bytes, representable};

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

/// Whether `error` says that `path` is too long, and no file can be there. A file can lie deeper
/// than the longest path that the system accepts, so the length of the whole proves nothing.
#[cold]
pub fn is_too_long_to_exist(error: &io::Error, path: &Path) -> bool {
    const MAX_NAME: usize = 255;
    let is_too_long = |error: &io::Error| error.kind() == io::ErrorKind::InvalidFilename;
    if !is_too_long(error) {
        return false;
    }
    let mut next_name = None;
    for above in path.ancestors() {
        match above.symlink_metadata() {
            Err(error) if is_too_long(&error) => next_name = above.file_name(),
            Err(error) => return is_absent(&error),
            // With no next name, `path` is a symlink whose target is too long.
            Ok(_) => return next_name.is_none_or(|name| name.len() > MAX_NAME),
        }
    }
    false
}

/// Opens a file to read. If a FIFO has replaced the file, the call does not block.
pub fn open_to_read(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    options.custom_flags(rustix::fs::OFlags::NONBLOCK.bits() as i32);
    // FILE_FLAG_BACKUP_SEMANTICS lets a directory open as on Unix, and not as "access denied".
    #[cfg(windows)]
    std::os::windows::fs::OpenOptionsExt::custom_flags(&mut options, 0x0200_0000);
    retry(|| options.read(true).open(path))
}

/// Reads once at `offset`. Several threads may read one file at the same time.
pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return retry(|| file.read_at(buffer, offset));
    #[cfg(windows)]
    retry(|| std::os::windows::fs::FileExt::seek_read(file, buffer, offset))
}

/// Writes all of `bytes` at `offset`. Where the file's position is afterwards varies by system.
pub fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    #[cfg(unix)]
    return file.write_all_at(bytes, offset);
    #[cfg(windows)]
    io::Seek::seek(&mut &*file, io::SeekFrom::Start(offset))
        .and_then(|_| io::Write::write_all(&mut &*file, bytes))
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
