//! The few ways in which restamp reads and changes its own files.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use bytes::Bytes;

use super::Miss;
use crate::error::{IoContext, Result};
use crate::{hooks, platform};

/// An open file of ours. No read allocates more than the file holds.
pub struct Source {
    file: File,
    pub length: u64,
    pub modified: Option<std::time::SystemTime>,
}

impl Source {
    pub fn open(path: &Path) -> Result<Option<Source>, Miss> {
        let opened = platform::open_to_read(path).and_then(|file| Ok((file.metadata()?, file)));
        match opened {
            Ok((metadata, file)) if metadata.is_file() => Ok(Some(Source {
                file,
                length: metadata.len(),
                modified: metadata.modified().ok(),
            })),
            Ok(_) => Err(Miss::Foreign),
            Err(error) if platform::is_absent(&error) => Ok(None),
            Err(error) => {
                tracing::warn!(path = %path.display(), %error, "cannot read from the cache");
                Err(Miss::Unreadable)
            }
        }
    }

    pub fn read(&self, offset: u64, length: u64) -> Result<Bytes, Miss> {
        if offset.checked_add(length).is_none_or(|end| end > self.length) {
            return Err(Miss::Damaged);
        }
        let mut bytes = vec![0; usize::try_from(length).map_err(|_| Miss::Damaged)?];
        match platform::fill_at(&self.file, &mut bytes, offset) {
            Ok(filled) if filled == bytes.len() => Ok(bytes.into()),
            Ok(_) => Err(Miss::Damaged),
            Err(_) => Err(Miss::Unreadable),
        }
    }
}

/// Gives `path` new content in one step, by way of `temp`, which must be this writer's alone.
pub fn replace<'a>(path: &Path, temp: &Path, parts: impl Iterator<Item = &'a [u8]>) -> Result<()> {
    let write = || {
        let mut writer = io::BufWriter::new(create(temp)?);
        for part in parts {
            hooks::step("write", temp)?;
            writer.write_all(part)?;
        }
        writer.flush()?;
        drop(writer);
        rename(temp, path)
    };
    write().inspect_err(|_| drop(fs::remove_file(temp))).cannot("write", path)
}

/// Creates a file anew, with its parents. It never writes through a link left in its place.
pub fn create(path: &Path) -> io::Result<File> {
    hooks::step("create", path)?;
    match File::create_new(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => create_parent(path)?,
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => fs::remove_file(path)?,
        created => return created,
    }
    File::create_new(path)
}

pub fn create_parent(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent() else { return Ok(()) };
    hooks::step("mkdir", parent)?;
    fs::create_dir_all(parent)
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    hooks::step("rename", to)?;
    fs::rename(from, to)
}

/// Removes a file or link. One that is not there is no error, even on a read-only disk.
pub fn remove(path: &Path) -> Result<()> {
    if !exists(path) {
        return Ok(());
    }
    unless_absent(hooks::step("remove", path).and_then(|()| fs::remove_file(path)))
        .cannot("remove", path)
}

/// Removes whatever is at `path`, and everything below it, following no link.
pub fn remove_all(path: &Path) -> Result<()> {
    if !path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir()) {
        return remove(path);
    }
    unless_absent(hooks::step("remove", path).and_then(|()| fs::remove_dir_all(path)))
        .cannot("remove", path)
}

/// False only when nothing is known to be there.
pub fn exists(path: &Path) -> bool {
    !path.symlink_metadata().is_err_and(|error| platform::is_absent(&error))
}

pub fn unless_absent(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if platform::is_absent(&error) { Ok(()) } else { Err(error) })
}
