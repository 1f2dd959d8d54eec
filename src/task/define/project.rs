//! The project that tasks run in.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::cache::TaskCache;
use crate::changes::PathNormalizer;
use crate::error::Result;
use crate::platform;
use crate::stamp::{FollowSymlinks, Scanner, Style};

/// A cache with its root resolved. It is made once for a lone task's run, or once for a plan.
pub struct Project {
    pub cache: TaskCache,
    normalizer: PathNormalizer,
    /// The root as an absolute path, with every symlink resolved.
    pub root: Arc<Path>,
    /// The normal paths of the cache's directories, which no output may hold.
    pub cache_dirs: Vec<Vec<u8>>,
}

impl Project {
    pub fn new(cache: &TaskCache) -> Result<Project> {
        let normalizer = PathNormalizer::new(Some(cache.dir().root()))?;
        let cache_dirs =
            cache.directories().map(|dir| normalizer.normalize(dir)).collect::<Result<_>>()?;
        Ok(Project { cache: cache.clone(), root: normalizer.base().into(), normalizer, cache_dirs })
    }

    pub fn normalizer(&self) -> &PathNormalizer {
        &self.normalizer
    }

    /// The path to open for the normal path `path`.
    pub fn absolute(&self, path: &[u8]) -> PathBuf {
        platform::join(&self.root, path)
    }

    /// The normal form of a path that is absolute or relative to the root.
    pub fn normalize(&self, path: &Path) -> Result<Vec<u8>> {
        let bytes = platform::as_bytes(path);
        if platform::is_plain(bytes) && path.is_relative() && platform::representable(bytes) {
            return Ok(bytes.to_vec());
        }
        self.normalizer.normalize(&self.root.join(path))
    }

    /// Stamps files by content. It follows a symlink, as the work does when it reads one.
    pub fn input_scanner(&self) -> Scanner<'_> {
        let on_progress = self.cache.dir().settings().on_progress.as_ref();
        Scanner { on_progress, ..Scanner::new(&self.root, Style::Hash) }
    }

    /// Stamps files by content. It follows no symlink, since the target is not the task's to
    /// delete.
    pub fn output_scanner(&self) -> Scanner<'_> {
        Scanner { follow_symlinks: FollowSymlinks::Never, ..self.input_scanner() }
    }
}
