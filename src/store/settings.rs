//! What a `CacheDir` hands down to its stores.

use std::borrow::Cow;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::error::{IoContext, Result};
use crate::parallel::OnProgress;
use crate::platform;

#[derive(Clone, Default)]
pub struct Settings {
    pub root: Option<Root>,
    /// A digest of the user's versions, or zeros.
    pub version: [u8; 32],
    pub lock_timeout: Option<Duration>,
    pub on_progress: Option<OnProgress>,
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
