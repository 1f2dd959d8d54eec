//! What a `CacheDir` hands down to its stores.

use std::borrow::Cow;
use std::io;
use std::path::{Path, PathBuf};

use super::disk;
use super::lock::locker::Locker;
use crate::error::{IoContext, Result};
use crate::parallel::OnProgress;
use crate::platform;

#[derive(Clone, Default)]
pub struct Settings {
    pub root: Option<Root>,
    /// A digest of the user's versions, or zeros if none was given.
    pub version: [u8; 32],
    pub locker: Locker,
    pub on_progress: Option<OnProgress>,
    pub is_durable: bool,
    pub external_dirs: ExternalDirs,
    /// For a task's private cache, which may be deleted whole: the cache whose trash it uses.
    pub outer_cache: Option<PathBuf>,
}

impl Settings {
    /// Replaces a file of marks or records. In a durable cache, all that was written before it
    /// reaches the disk first, and the new file has reached it when this returns.
    pub fn replace<'a>(
        &self,
        path: &Path,
        temp: &Path,
        parts: impl Iterator<Item = &'a [u8]>,
    ) -> Result<()> {
        if !self.is_durable {
            return disk::replace(path, temp, parts);
        }
        let flush = |file: &_| platform::flush_file_and_others(file, temp, self.root_path());
        disk::replace_after(path, temp, parts, flush)?;
        platform::flush_rename(path).cannot("flush", path)
    }

    /// In a durable cache, flushes the file systems of the root and of `dirs`, where those exist.
    pub fn flush<'a>(&'a self, dirs: impl IntoIterator<Item = &'a Path>) -> Result<()> {
        if !self.is_durable {
            return Ok(());
        }
        let dirs = dirs.into_iter().chain(self.root_path()).filter(|dir| dir.is_dir());
        let dirs = Vec::from_iter(dirs);
        dirs.first().map_or(Ok(()), |dir| platform::flush_file_systems(&dirs).cannot("flush", dir))
    }

    /// These settings for writes that need not survive a power cut.
    pub fn without_flushes(&self) -> Cow<'_, Settings> {
        match self.is_durable {
            true => Cow::Owned(Settings { is_durable: false, ..self.clone() }),
            false => Cow::Borrowed(self),
        }
    }

    fn root_path(&self) -> Option<&Path> {
        self.root.as_ref().map(|root| root.given.as_path())
    }
}

/// The directories outside the root that are at the same place for every checkout.
#[derive(Clone, Debug, Default)]
pub struct ExternalDirs(Vec<PathBuf>);

impl ExternalDirs {
    /// A normal path keeps its symlinks, so the absolute `dir` is also added as it resolves.
    pub(super) fn add(&mut self, dir: PathBuf) {
        self.0.extend(platform::canonical(&dir).ok().filter(|resolved| *resolved != dir));
        self.0.push(platform::without_verbatim(&dir).into_owned());
    }

    /// Whether the normal path `path` is at or below one of them. With a `..` it may lead anywhere.
    pub fn contain(&self, path: &[u8]) -> bool {
        let is_below = |rest: &Path| {
            rest.as_os_str().is_empty() || platform::is_plain(platform::as_bytes(rest))
        };
        self.0.iter().any(|dir| platform::as_path(path).strip_prefix(dir).is_ok_and(is_below))
    }
}

/// A project's root directory. Both paths are absolute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    pub given: PathBuf,
    /// The same directory, with every symlink resolved.
    pub resolved: PathBuf,
}

impl Root {
    pub fn new(path: &Path) -> Result<Root> {
        // `Path::parent` of a bare name is empty, and means the working directory.
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        let resolve = || {
            let resolved = platform::canonical(path)?;
            if !resolved.is_dir() {
                return Err(io::ErrorKind::NotADirectory.into());
            }
            Ok(Root { given: std::path::absolute(path)?.components().collect(), resolved })
        };
        resolve().cannot("use the project root", path)
    }

    /// The root as it resolves now, since a symlink in `given` may have been pointed elsewhere.
    pub fn current(&self) -> Result<Cow<'_, Root>> {
        if self.given.as_os_str() == self.resolved.as_os_str() {
            return Ok(Cow::Borrowed(self));
        }
        Root::new(&self.given).map(Cow::Owned)
    }
}
