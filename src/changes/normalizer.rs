//! The identity of a file: from a caller's spelling to its key, and back.
//!
//! A key is relative to the root for a file under it, and otherwise absolute. The root's own key
//! is `.`. Two spellings get one key only when they are proved to name one file.

use std::collections::HashMap;
use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, OnceLock};

use crate::error::{Error, Result};
use crate::platform::{self, FileKind};
use crate::stamp::walk::prefix_of;
use crate::store::{CacheStore, Root};

/// A root, and the working directory as it was when a relative path first needed it.
#[derive(Clone, Debug, Default)]
pub struct PathNormalizer(Arc<Places>);

#[derive(Debug, Default)]
struct Places {
    root: Option<Root>,
    /// The directory of the store that the keys are for.
    cache: Option<PathBuf>,
    /// What the absolute keys below the root start with, the longer spelling first.
    root_prefixes: Vec<Vec<u8>>,
    /// The keys of the directories in which a name may be the root's own.
    root_parents: Vec<Vec<u8>>,
    working_directory: OnceLock<Result<PathBuf, io::ErrorKind>>,
}

impl PathNormalizer {
    pub fn new(root: Option<&Root>) -> Result<PathNormalizer> {
        PathNormalizer::with_cache(root, None)
    }

    pub fn of(store: &CacheStore) -> Result<PathNormalizer> {
        PathNormalizer::with_cache(store.root(), Some(store.directory().to_owned()))
    }

    fn with_cache(root: Option<&Root>, cache: Option<PathBuf>) -> Result<PathNormalizer> {
        let root = root.map(Root::current).transpose()?.map(|root| root.into_owned());
        let given_paths = root.iter().flat_map(|root| [&root.given, &root.resolved]);
        let mut root_prefixes: Vec<_> =
            given_paths.map(|path| prefix_of(&platform::slash_bytes(path))).collect();
        root_prefixes.sort_by_key(|prefix| usize::MAX - prefix.len());
        root_prefixes.dedup();
        let parents = root.iter().flat_map(|root| [root.given.parent(), root.resolved.parent()]);
        let key = |parent| under_root(&root_prefixes, &platform::slash_bytes(parent)).to_vec();
        let root_parents = parents.flatten().map(key).collect();
        Ok(PathNormalizer(Arc::new(Places {
            root,
            cache,
            root_prefixes,
            root_parents,
            ..Places::default()
        })))
    }

    /// With no root, for paths that are only compared, and so need no true working directory.
    pub fn lenient() -> PathNormalizer {
        let working_directory = Ok(std::env::current_dir().unwrap_or_else(|_| "/".into())).into();
        PathNormalizer(Arc::new(Places { working_directory, ..Places::default() }))
    }

    pub fn has_root(&self) -> bool {
        self.0.root.is_some()
    }

    pub fn cache(&self) -> Option<&Path> {
        self.0.cache.as_deref()
    }

    /// What relative keys are relative to.
    pub fn base(&self) -> &Path {
        self.0.root.as_ref().map_or(Path::new(""), |root| &root.resolved)
    }

    /// Where `key` is, under the root's present place as the caller spelled that.
    pub fn path_of(&self, key: &[u8]) -> PathBuf {
        platform::join(self.0.root.as_ref().map_or(Path::new(""), |root| &root.given), key)
    }

    pub fn normalize(&self, path: &Path) -> Result<Vec<u8>> {
        self.resolve(path, &mut HashMap::new())
    }

    /// For many paths in a row.
    pub fn cursor(&self) -> NormalizeCursor<'_> {
        NormalizeCursor {
            normalizer: self,
            parent: None,
            prefix: Vec::new(),
            may_hold_root: false,
            whole: Vec::new(),
            real: HashMap::new(),
        }
    }

    /// `real` remembers which paths are directories and not links.
    fn resolve(&self, path: &Path, real: &mut HashMap<PathBuf, bool>) -> Result<Vec<u8>> {
        if path.as_os_str().is_empty() {
            return Ok(Vec::new());
        }
        let bytes = platform::as_bytes(path);
        if !platform::representable(bytes) {
            return Err(Error::io(
                "track",
                path,
                io::Error::other("the path is not valid Unicode"),
            ));
        }
        if path.is_absolute() && platform::is_plain(bytes) {
            return Ok(under_root(&self.0.root_prefixes, bytes).to_vec());
        }
        let mut absolute = if path.is_absolute() {
            PathBuf::new()
        } else {
            self.working_directory(path)?.to_owned()
        };
        for component in path.components() {
            let mut is_real = |path: &PathBuf| {
                let look = || platform::lstat(path).is_ok_and(|stat| stat.kind == FileKind::Dir);
                !path.ends_with("..") && *real.entry(path.clone()).or_insert_with(look)
            };
            match component {
                Component::CurDir => {}
                Component::ParentDir if is_real(&absolute) => _ = absolute.pop(),
                other => absolute.push(other),
            }
        }
        Ok(under_root(&self.0.root_prefixes, &platform::slash_bytes(&absolute)).to_vec())
    }

    fn working_directory(&self, wanted_for: &Path) -> Result<&Path> {
        let found = self
            .0
            .working_directory
            .get_or_init(|| std::env::current_dir().map_err(|error| error.kind()));
        found
            .as_deref()
            .map_err(|kind| Error::io("find the working directory for", wanted_for, (*kind).into()))
    }
}

fn under_root<'a>(root_prefixes: &[Vec<u8>], absolute: &'a [u8]) -> &'a [u8] {
    let relative =
        root_prefixes.iter().find_map(|prefix| match absolute.strip_prefix(&prefix[..]) {
            Some([]) => Some(&b"."[..]),
            None if prefix[..prefix.len() - 1] == *absolute => Some(&b"."[..]),
            rest => rest,
        });
    relative.unwrap_or(absolute)
}

/// Names paths, and does the work once for each run of them that share a directory.
pub struct NormalizeCursor<'a> {
    normalizer: &'a PathNormalizer,
    /// The last directory as spelled, with its final slash, and the prefix of the keys in it.
    parent: Option<Vec<u8>>,
    prefix: Vec<u8>,
    may_hold_root: bool,
    whole: Vec<u8>,
    real: HashMap<PathBuf, bool>,
}

impl NormalizeCursor<'_> {
    /// The key of `path`, in two pieces.
    #[inline]
    pub fn normalize<'a>(&'a mut self, path: &'a Path) -> Result<(&'a [u8], &'a [u8])> {
        let bytes = platform::as_bytes(path);
        let (parent, name) =
            bytes.split_at(memchr::memrchr(b'/', bytes).map_or(0, |slash| slash + 1));
        if cfg!(unix) && !matches!(name, b"" | b"." | b"..") {
            if self.parent.as_deref() != Some(parent) {
                self.enter(parent)?;
            }
            if !self.may_hold_root {
                return Ok((&self.prefix, name));
            }
        }
        self.whole = self.normalizer.resolve(path, &mut self.real)?;
        Ok((&self.whole, b""))
    }

    fn enter(&mut self, parent: &[u8]) -> Result<()> {
        let directory = platform::as_path(crate::stamp::walk::directory_of(parent));
        let key = self.normalizer.resolve(directory, &mut self.real)?;
        self.may_hold_root = self.normalizer.0.root_parents.contains(&key);
        self.prefix = prefix_of(&key);
        parent.clone_into(self.parent.get_or_insert_default());
        Ok(())
    }
}
