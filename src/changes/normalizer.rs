//! Turning a path as the caller gave it into a *normal path*, which identifies the file.
//!
//! With the root `/work/app`, both `/work/app/src/a.rs` and `./src/a.rs` (from the root) become
//! `src/a.rs`, and so does `/home/me/app/src/a.rs` if `/home/me/app` is a symlink to the root. A
//! file outside the root keeps its absolute path, and the root itself is `.`.
//!
//! Two paths get the same normal path only if they are certain to name one file: `link/../a` is
//! not `a` if `link` is a symlink.

use std::collections::HashMap;
use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use bytes::Bytes;

use crate::error::{Error, IoContext, Result};
use crate::parallel::threads::lock;
use crate::platform::{self, FileKind, Identity};
use crate::stamp::walk::{directory_of, prefix_of};
use crate::stamp::{ByteList, Epoch, Scanner, Style};
use crate::store::{CacheDir, CacheStore, ExternalDirs, Root};

/// A root, and the working directory as it was when a relative path first needed it.
#[derive(Clone, Debug, Default)]
pub struct PathNormalizer(Arc<Inner>);

#[derive(Debug, Default)]
struct Inner {
    root: Option<Root>,
    /// The directory of the store that the paths are recorded in.
    cache: Option<PathBuf>,
    trash_parent: PathBuf,
    external_dirs: ExternalDirs,
    /// What an absolute path below the root starts with: the root as given or as resolved. The
    /// longer comes first, since one may lie inside the other.
    root_prefixes: Vec<Vec<u8>>,
    /// The normal paths of the root's parents. An entry of one of these may be the root itself.
    root_parents: Vec<Vec<u8>>,
    aliases: Mutex<RootAliases>,
    working_directory: OnceLock<Result<PathBuf, io::ErrorKind>>,
    epoch: OnceLock<Epoch>,
}

impl PathNormalizer {
    pub fn of(store: &CacheStore) -> Result<PathNormalizer> {
        PathNormalizer::with_store(store.root(), Some(store), store.external_dirs())
    }

    pub fn for_tasks(cache: &CacheDir) -> Result<PathNormalizer> {
        PathNormalizer::with_store(Some(cache.root()), None, &cache.settings().external_dirs)
    }

    fn with_store(
        root: Option<&Root>,
        store: Option<&CacheStore>,
        external_dirs: &ExternalDirs,
    ) -> Result<PathNormalizer> {
        let root = root.map(Root::current).transpose()?.map(|root| root.into_owned());
        let given_paths = root.iter().flat_map(|root| [&root.given, &root.resolved]);
        let mut root_prefixes: Vec<_> =
            given_paths.map(|path| prefix_of(&platform::slash_bytes(path))).collect();
        root_prefixes.sort_by_key(|prefix| usize::MAX - prefix.len());
        root_prefixes.dedup();
        let parents = root.iter().flat_map(|root| [root.given.parent(), root.resolved.parent()]);
        let normal = |parent| under_root(&root_prefixes, &platform::slash_bytes(parent)).to_vec();
        let root_parents = parents.flatten().map(normal).collect();
        Ok(PathNormalizer(Arc::new(Inner {
            root,
            cache: store.map(|store| store.directory().to_owned()),
            trash_parent: store.map(|store| store.trash_parent().to_owned()).unwrap_or_default(),
            external_dirs: external_dirs.clone(),
            root_prefixes,
            root_parents,
            ..Inner::default()
        })))
    }

    /// A normalizer without a root, for paths that are only compared with each other. It works even
    /// if the working directory is unknown.
    pub fn lenient() -> PathNormalizer {
        let working_directory = Ok(std::env::current_dir().unwrap_or_else(|_| "/".into())).into();
        PathNormalizer(Arc::new(Inner { working_directory, ..Inner::default() }))
    }

    pub fn has_root(&self) -> bool {
        self.0.root.is_some()
    }

    pub fn cache(&self) -> Option<&Path> {
        self.0.cache.as_deref()
    }

    pub fn external_dirs(&self) -> &ExternalDirs {
        &self.0.external_dirs
    }

    /// A digest of where the root and the cache are.
    ///
    /// A file outside the root is recorded by its absolute path. In a copy of the project that path
    /// still names the original's file, which the copy must neither rely on nor delete. So a record
    /// with such a file also stores this.
    pub fn root_identity(&self) -> Bytes {
        let given = self.cache().unwrap_or(Path::new(""));
        let cache = platform::canonical(given).unwrap_or_else(|_| given.to_owned());
        let places = [self.base(), &cache].map(platform::as_bytes).join(&0);
        Bytes::copy_from_slice(blake3::hash(&places).as_bytes())
    }

    /// The identity that a record of `files` must store, if one of them is outside the root.
    pub fn root_identity_for(&self, files: &ByteList) -> Option<Bytes> {
        files.iter().any(platform::is_absolute).then(|| self.root_identity())
    }

    /// The directory that holds the store's trash.
    pub fn trash_parent(&self) -> &Path {
        &self.0.trash_parent
    }

    /// The directory that relative normal paths start from: the resolved root.
    pub fn base(&self) -> &Path {
        self.0.root.as_ref().map_or(Path::new(""), |root| &root.resolved)
    }

    /// The present epoch of the root's disk, which is found out once a run.
    pub fn epoch(&self) -> Epoch {
        *self.0.epoch.get_or_init(|| Epoch::of(self.base()))
    }

    /// A scanner of normal paths.
    pub fn scanner(&self, style: Style) -> Scanner<'_> {
        let epoch = style.sees_content().then(|| self.epoch());
        Scanner { epoch, ..Scanner::new(self.base(), style) }
    }

    /// The full path of `normal`, under the root as the caller gave it.
    pub fn path_of(&self, normal: &[u8]) -> PathBuf {
        platform::join(self.0.root.as_ref().map_or(Path::new(""), |root| &root.given), normal)
    }

    /// The path at which to open `normal`, under the resolved root.
    pub fn absolute(&self, normal: &[u8]) -> PathBuf {
        platform::join(self.base(), normal)
    }

    /// Whether `path` is relative, or is spelled from the root.
    pub fn starts_at_root(&self, path: &Path) -> bool {
        let mut spellings = self.0.root.iter().flat_map(|root| [&root.given, &root.resolved]);
        path.is_relative() || spellings.any(|root| path.starts_with(root))
    }

    pub fn normalize(&self, path: &Path) -> Result<Vec<u8>> {
        self.resolve_file(path, &mut HashMap::new())
    }

    /// Whether a symlink by which the root was spelled now leads elsewhere. Stamps are taken in the
    /// root as it first resolved, so the work may then have read other files than were stamped.
    pub fn has_root_switched(&self) -> bool {
        let Some(root) = &self.0.root else { return false };
        let mut spellings = lock(&self.0.aliases).used.clone();
        spellings.extend((root.given != root.resolved).then(|| root.given.clone()));
        let identity = |dir: &Path| Identity::of_target(dir).ok();
        spellings.iter().any(|spelling| identity(spelling) != identity(&root.resolved))
    }

    /// Whether a new normalizer would give the same normal paths as this one has given.
    pub fn is_current(&self) -> bool {
        let is_here =
            |dir: &Result<_, _>| dir.as_ref().ok() == std::env::current_dir().ok().as_ref();
        self.0.working_directory.get().is_none_or(is_here) && !self.has_root_switched()
    }

    /// A cursor, which is quicker than [`PathNormalizer::normalize`] for many paths in a row.
    pub fn cursor(&self) -> NormalizeCursor<'_> {
        NormalizeCursor {
            normalizer: self,
            parent: None,
            prefix: Vec::new(),
            may_hold_root: false,
            whole: Vec::new(),
            real_dirs: HashMap::new(),
        }
    }

    fn resolve_file(&self, path: &Path, real_dirs: &mut HashMap<PathBuf, bool>) -> Result<Vec<u8>> {
        let normal = self.resolve(path, real_dirs)?;
        let Some(slash) = memchr::memrchr(b'/', &normal) else { return Ok(normal) };
        let name = &normal[slash + 1..];
        Ok(match self.through_alias(directory_of(&normal[..=slash])).filter(|_| name != b"..") {
            Some(dir) => [&prefix_of(&dir), name].concat(),
            None => normal,
        })
    }

    /// The normal path of a directory that only seems to be outside the root.
    fn through_alias(&self, dir: &[u8]) -> Option<Vec<u8>> {
        let root = self.0.root.as_ref().filter(|_| platform::is_absolute(dir))?;
        lock(&self.0.aliases).below_root(&root.resolved, platform::as_path(dir))
    }

    /// `real_dirs` caches which paths are directories and not symlinks. Only after those can `..`
    /// be dropped.
    fn resolve(&self, path: &Path, real_dirs: &mut HashMap<PathBuf, bool>) -> Result<Vec<u8>> {
        if path.as_os_str().is_empty() {
            return Ok(Vec::new());
        }
        let bytes = platform::as_bytes(path);
        if !platform::representable(bytes) {
            let cause = io::Error::other("the path is not valid Unicode");
            return Err(Error::io("track", path, cause));
        }
        if path.is_absolute() && platform::is_plain(bytes) {
            return Ok(under_root(&self.0.root_prefixes, bytes).to_vec());
        }
        let mut absolute = if path.is_absolute() {
            PathBuf::new()
        } else {
            self.working_directory(path)?.to_owned()
        };
        if cfg!(windows) {
            // Windows resolves `..`, `\a` and `C:a` by the text alone, before it follows a symlink.
            let whole = absolute.join(platform::without_verbatim(path));
            let whole = std::path::absolute(whole).cannot("track", path)?;
            let whole = PathBuf::from_iter(whole.components());
            return Ok(under_root(&self.0.root_prefixes, &platform::slash_bytes(&whole)).to_vec());
        }
        for component in path.components() {
            let mut is_real = |path: &PathBuf| {
                let is_dir = || platform::lstat(path).is_ok_and(|stat| stat.kind == FileKind::Dir);
                !path.ends_with("..") && *real_dirs.entry(path.clone()).or_insert_with(is_dir)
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
        let find = || std::env::current_dir().map_err(|error| error.kind());
        let found = self.0.working_directory.get_or_init(find).as_deref();
        found.map_err(|&kind| Error::io("find the working directory for", wanted_for, kind.into()))
    }
}

/// Whether the normal path `path` may name something outside the root. A normal path keeps a `..`
/// that follows a symlink, and that may lead anywhere.
pub fn is_outside_root(path: &[u8]) -> bool {
    !matches!(path, b"" | b".") && (platform::is_absolute(path) || !platform::is_plain(path))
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

/// Remembers which directories are the root under another name, through a symlink or a bind mount.
/// Each directory outside the root is statted once, when a path in it is first normalised.
#[derive(Debug, Default)]
struct RootAliases {
    root: Option<Identity>,
    is_root: HashMap<PathBuf, bool>,
    /// The spellings that have stood for the root.
    used: Vec<PathBuf>,
}

impl RootAliases {
    /// The normal path of the absolute `dir`, if its spelling leads through the directory `root`.
    fn below_root(&mut self, root: &Path, dir: &Path) -> Option<Vec<u8>> {
        let mut candidates = dir.ancestors().take_while(|above| !root.starts_with(above));
        let alias = candidates.find(|above| self.is_root(root, above))?;
        let below = platform::slash_bytes(dir.strip_prefix(alias).ok()?);
        // A `..` could lead out of the root again.
        if !below.is_empty() && !platform::is_plain(&below) {
            return None;
        }
        Some(if below.is_empty() { b".".to_vec() } else { below.into_owned() })
    }

    fn is_root(&mut self, root: &Path, dir: &Path) -> bool {
        if let Some(&known) = self.is_root.get(dir) {
            return known;
        }
        if self.root.is_none() {
            self.root = Identity::of_target(root).ok();
        }
        let is_root = self.root.is_some() && Identity::of_target(dir).ok() == self.root;
        self.is_root.insert(dir.to_owned(), is_root);
        self.used.extend(is_root.then(|| dir.to_owned()));
        is_root
    }
}

/// Normalises paths, and resolves a directory only once for each run of paths that share it.
pub struct NormalizeCursor<'a> {
    normalizer: &'a PathNormalizer,
    /// The last path's directory as it was given, with its final slash.
    parent: Option<Vec<u8>>,
    /// What the normal paths in that directory start with.
    prefix: Vec<u8>,
    may_hold_root: bool,
    whole: Vec<u8>,
    real_dirs: HashMap<PathBuf, bool>,
}

impl NormalizeCursor<'_> {
    /// The normal path of `path`, in two pieces that the caller joins.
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
        self.whole = self.normalizer.resolve_file(path, &mut self.real_dirs)?;
        Ok((&self.whole, b""))
    }

    fn enter(&mut self, parent: &[u8]) -> Result<()> {
        let directory = platform::as_path(directory_of(parent));
        let normal = self.normalizer.resolve(directory, &mut self.real_dirs)?;
        self.may_hold_root = self.normalizer.0.root_parents.contains(&normal);
        self.prefix = prefix_of(&self.normalizer.through_alias(&normal).unwrap_or(normal));
        parent.clone_into(self.parent.get_or_insert_default());
        Ok(())
    }
}
