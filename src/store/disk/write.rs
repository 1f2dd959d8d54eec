//! Creating, replacing and removing restamp's own files. Tests can fail each step through a hook.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::names;
use crate::error::{IoContext, Result};
use crate::platform::{self, hooks};

/// Replaces `path` atomically, by writing `temp` and renaming it. No other writer may use `temp`
/// meanwhile, or their bytes would mix.
pub fn replace<'a>(path: &Path, temp: &Path, parts: impl Iterator<Item = &'a [u8]>) -> Result<()> {
    replace_after(path, temp, parts, |_| Ok(()))
}

/// As [`replace`], with a last step on the temporary file.
pub fn replace_after<'a>(
    path: &Path,
    temp: &Path,
    parts: impl Iterator<Item = &'a [u8]>,
    before_rename: impl FnOnce(&File) -> io::Result<()>,
) -> Result<()> {
    let write = || {
        let mut writer = io::BufWriter::new(create(temp)?);
        for part in parts {
            hooks::step("write", temp)?;
            writer.write_all(part)?;
        }
        writer.flush()?;
        before_rename(writer.get_ref())?;
        drop(writer);
        rename(temp, path)
    };
    write().inspect_err(|_| drop(platform::remove_file(temp))).cannot("write", path)
}

/// Creates a new file and its parents. Whatever file or symlink is at `path` is removed first, so
/// nothing is ever written through a symlink.
pub fn create(path: &Path) -> io::Result<File> {
    hooks::step("create", path)?;
    with_parent(path, || match File::create_new(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            platform::remove_file(path).and_then(|()| File::create_new(path))
        }
        created => created,
    })
}

/// Calls `make`, which makes `path`. If the parent is missing, this creates it and tries again.
pub fn with_parent<T>(path: &Path, make: impl Fn() -> io::Result<T>) -> io::Result<T> {
    make().or_else(|error| match error.kind() {
        io::ErrorKind::NotFound => create_parent(path).and_then(|()| make()),
        _ => Err(error),
    })
}

/// A new name beside `path`. Searches and directory stamps pass over it, by its suffix.
pub fn temp_beside(path: &Path) -> PathBuf {
    path.with_file_name(format!(".{:016x}{}", platform::unique_number(), names::TEMP))
}

pub fn create_parent(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent() else { return Ok(()) };
    hooks::step("mkdir", parent)?;
    fs::create_dir_all(parent)
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    hooks::step("rename", to)?;
    platform::rename(from, to)
}

/// Removes a file or symlink. If none is there it succeeds, even on a read-only disk.
pub fn remove(path: &Path) -> Result<()> {
    if exists(path) { remove_by(path, platform::remove_file) } else { Ok(()) }
}

/// Removes whatever is at `path`, and everything below it. Symlinks are not followed.
pub fn remove_all(path: &Path) -> Result<()> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => remove_by(path, platform::remove_dir_all),
        Err(error) if platform::is_absent(&error) => Ok(()),
        _ => remove_by(path, platform::remove_file),
    }
}

fn remove_by(path: &Path, remove: fn(&Path) -> io::Result<()>) -> Result<()> {
    unless_absent(hooks::step("remove", path).and_then(|()| remove(path))).cannot("remove", path)
}

/// As [`remove_all`], for something that does no harm if it stays. Says whether it is gone.
pub fn tidy(path: &Path) -> bool {
    remove_all(path).inspect_err(|error| tracing::debug!(%error, "a needless file stays")).is_ok()
}

/// Whether something may be at `path`. If the system refuses to say, the answer is yes.
pub fn exists(path: &Path) -> bool {
    !path.symlink_metadata().is_err_and(|error| platform::is_absent(&error))
}

pub fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if platform::is_absent(&error) { Ok(()) } else { Err(error) })
}
