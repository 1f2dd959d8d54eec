//! The project that tasks run in.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use super::cache::TaskCache;
use crate::changes::PathNormalizer;
use crate::error::Result;
use crate::find::Globs;
use crate::parallel::threads::lock;
use crate::platform::{self, Routes, Stat};
use crate::stamp::{FollowSymlinks, OnUnreadable, Scanner, Style};
use crate::store::record;
use crate::task::storage::Hash;

/// A cache with its root resolved. It is made once for a lone task's run, or once for a plan. A
/// clone is cheap.
#[derive(Clone)]
pub struct Project(Arc<ResolvedProject>);

impl Deref for Project {
    type Target = ResolvedProject;

    fn deref(&self) -> &ResolvedProject {
        &self.0
    }
}

pub struct ResolvedProject {
    pub cache: TaskCache,
    normalizer: PathNormalizer,
    /// The root as an absolute path, with every symlink resolved.
    pub root: Arc<Path>,
    /// The symlinks by which the root as given led to `root`.
    root_symlinks: Vec<Stat>,
    /// The normal paths of the cache's directories, which no output may hold.
    pub cache_dirs: Vec<Vec<u8>>,
    all_names_of_cache: OnceLock<Vec<Vec<u8>>>,
    /// The fingerprint's version for the tasks that have none of their own.
    pub(super) default_version: OnceLock<Hash>,
    /// The compiled globs, by their includes and excludes.
    globs: Mutex<HashMap<Vec<u8>, Arc<Globs>>>,
}

impl Project {
    pub fn new(cache: &TaskCache) -> Result<Project> {
        // These come first, so that a switch between the two lines counts as a later one.
        let root_symlinks = root_symlinks(cache);
        let normalizer = PathNormalizer::for_tasks(cache.dir())?;
        let cache_dirs =
            cache.directories().map(|dir| normalizer.normalize(dir)).collect::<Result<_>>()?;
        Ok(Project(Arc::new(ResolvedProject {
            cache: cache.clone(),
            root: normalizer.base().into(),
            root_symlinks,
            normalizer,
            cache_dirs,
            all_names_of_cache: OnceLock::new(),
            default_version: OnceLock::new(),
            globs: Mutex::default(),
        })))
    }

    /// Whether a symlink on the way to the root was switched since this was made, if only there and
    /// back. Work that reads through the root as given may then have read another directory.
    pub fn is_root_switched(&self) -> bool {
        root_symlinks(&self.cache) != self.root_symlinks || self.normalizer.has_root_switched()
    }

    /// The root for the work to use: as it was given, unless that no longer leads to these files.
    pub fn root_for_work(&self) -> &Path {
        if self.is_root_switched() { &self.root } else { &self.cache.dir().root().given }
    }

    /// The cache's directories, both as given and with symlinks resolved.
    pub fn all_names_of_cache(&self) -> &[Vec<u8>] {
        self.all_names_of_cache.get_or_init(|| {
            let resolved = self.cache.directories().filter_map(platform::canonical_so_far);
            let resolved = resolved.filter_map(|dir| self.normalize(&dir).ok());
            resolved.chain(self.cache_dirs.iter().cloned()).collect()
        })
    }

    /// Compiles globs. Equal ones give the very same `Arc`, by which tasks then share their search.
    pub fn globs(&self, includes: &[String], excludes: &[String]) -> Result<Arc<Globs>> {
        let name = record::pack_to_vec(&(includes, excludes));
        if let Some(known) = lock(&self.globs).get(&name) {
            return Ok(known.clone());
        }
        let compiled = Arc::new(Globs::new(includes, excludes)?);
        Ok(lock(&self.globs).entry(name).or_insert(compiled).clone())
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
        self.normal(path).map(Cow::into_owned)
    }

    /// As `normalize`, but a path that is normal already is not copied.
    pub fn normal<'p>(&self, path: &'p Path) -> Result<Cow<'p, [u8]>> {
        let bytes = platform::as_bytes(path);
        if platform::is_plain(bytes) && path.is_relative() && platform::representable(bytes) {
            return Ok(bytes.into());
        }
        self.normalizer.normalize(&self.root.join(path)).map(Cow::Owned)
    }

    /// Stamps files by content. It follows no symlink, since the target is not the task's to
    /// delete. A file that cannot be read matches no record, so it counts as the user's.
    pub fn output_scanner(&self) -> Scanner<'_> {
        Scanner {
            follow_symlinks: FollowSymlinks::Never,
            on_unreadable: OnUnreadable::CountAsChanged,
            on_progress: self.cache.dir().settings().on_progress.as_ref(),
            ..self.normalizer.scanner(Style::Hash)
        }
    }
}

/// A symlink cannot be changed in place, so one that was switched has a new stat.
fn root_symlinks(cache: &TaskCache) -> Vec<Stat> {
    let root = cache.dir().root();
    let mut symlinks = Vec::new();
    if root.given != root.resolved {
        Routes::default().follow(&root.given, &mut |step| {
            let symlink = step.found.as_ref().ok().filter(|found| found.is_symlink());
            symlinks.extend(symlink.map(platform::stat_of));
        });
    }
    symlinks
}
