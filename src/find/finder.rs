//! Finding files by walking a directory.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::FileSet;
use super::gitignore::Ignores;
use super::globs::Globs;
use super::known_listings::KnownListings;
use crate::error::{Error, IoContext, Result};
use crate::platform::{self, FileKind};
use crate::stamp::ByteList;
use crate::stamp::listing::Listing;
use crate::stamp::walk::{self, Visit};
use crate::store::CacheStore;
use crate::value;

/// Finds the files below a directory, in parallel.
///
/// It finds plain files and symlinks to them, hidden ones too. It does not enter a symlink to a
/// directory, and leaves out restamp's own files. It reads each entry's kind from its directory, so
/// finding files and then tracking them costs one stat a file.
///
/// Globs match the whole path below the start. `*` and `?` stay within one name, so `*.md` is the
/// top level only and `**/*.md` is every level. `[a-z]` and `{ts,tsx}` work too. If a glob names a
/// directory and has no wildcard, or ends in `/`, it matches everything below that directory.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let project = temp.path();
/// # std::fs::create_dir_all(project.join("src/vendor"))?;
/// # for file in ["src/main.ts", "src/notes.md", "src/vendor/lib.ts"] { std::fs::write(project.join(file), "")?; }
/// let sources = restamp::Files::new(project).include("src/**/*.ts").exclude("**/vendor").find()?;
/// assert_eq!(Vec::from_iter(&sources), [project.join("src/main.ts")]);
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias = "glob", alias = "walk", alias = "PathFinder")]
#[derive(Clone, Debug)]
#[must_use = "call `find` to walk"]
pub struct Files {
    start: PathBuf,
    filter: Filter,
    store: Option<CacheStore>,
}

/// Which of the files below the start are found. Tracked work stores this to repeat its search, so a
/// field that is added must be skipped while it has its default, or stored keys would change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Filter {
    includes: Vec<String>,
    excludes: Vec<String>,
    obeys_gitignore: bool,
}

impl Files {
    /// Starts at `dir`, and finds every file unless [`include`](Files::include) narrows that.
    pub fn new(dir: impl AsRef<Path>) -> Files {
        Files { start: dir.as_ref().to_owned(), filter: Filter::default(), store: None }
    }

    /// Finds only the files that match this glob or another included one.
    pub fn include(mut self, glob: impl AsRef<str>) -> Files {
        self.filter.includes.push(glob.as_ref().to_owned());
        self
    }

    /// Leaves out the files that match, and all that is below a directory that matches.
    pub fn exclude(mut self, glob: impl AsRef<str>) -> Files {
        self.filter.excludes.push(glob.as_ref().to_owned());
        self
    }

    /// Whether to leave out `.git` and what git would ignore. Off by default.
    ///
    /// It reads the `.gitignore` files below the start, and in a repository those above it and
    /// `.git/info/exclude`. A repository below the start is entered, under its own rules alone.
    /// The start is searched even if it is ignored itself. It does not read git's index or the
    /// user's settings, and a rule that is not UTF-8 matches nothing.
    pub fn gitignore(mut self, obey: bool) -> Files {
        self.filter.obeys_gitignore = obey;
        self
    }

    /// Keeps directory listings in `store`, which must be used for nothing else. A directory that
    /// has not changed since then costs one stat and is not listed. The result is the same,
    /// except where a directory's times do not follow its entries, as in `/proc`.
    pub fn remember(mut self, store: &CacheStore) -> Files {
        self.store = Some(store.clone());
        self
    }

    /// Walks the directory.
    ///
    /// # Errors
    /// If a glob is bad, the start is not a directory, or a directory cannot be listed.
    pub fn find(&self) -> Result<FileSet> {
        self.find_from(Path::new(""))
    }

    /// As [`Files::find`], where a relative start is relative to `base`.
    pub(crate) fn find_from(&self, base: &Path) -> Result<FileSet> {
        let globs = Globs::new(&self.filter.includes, &self.filter.excludes)?;
        let start = self.start();
        if !base.join(start).metadata().cannot("search", start)?.is_dir() {
            return Err(Error::io("search", start, io::ErrorKind::NotADirectory.into()));
        }
        let prefix = walk::prefix_of(platform::as_bytes(start));
        let walker = Walker {
            globs: &globs,
            base,
            obeys_gitignore: self.filter.obeys_gitignore,
            known: None,
        };
        let paths = match &self.store {
            Some(store) => KnownListings::during(store, |known| {
                Walker { known: Some(known), ..walker }.walk(prefix)
            }),
            None => walker.walk(prefix),
        };
        paths.map(FileSet)
    }

    pub(crate) fn start(&self) -> &Path {
        if self.start.as_os_str().is_empty() { Path::new(".") } else { &self.start }
    }

    pub(crate) fn encoded_filter(&self) -> Vec<u8> {
        value::encode(&self.filter).expect("restamp's own types always serialise")
    }

    pub(crate) fn with_encoded_filter(start: &Path, filter: &[u8]) -> Option<Files> {
        Some(Files { filter: value::decode(filter).ok()?, ..Files::new(start) })
    }

    #[cfg(feature = "watch")]
    pub(crate) fn matcher(&self) -> Result<super::Matcher> {
        let start =
            std::path::absolute(Path::new(".").join(&self.start)).cannot("watch", &self.start)?;
        let globs = Globs::new(&self.filter.includes, &self.filter.excludes)?;
        Ok(super::Matcher::new(start, globs, self.filter.obeys_gitignore))
    }
}

/// One walk's settings, for [`Files`] and for a task's input globs.
#[derive(Clone, Copy)]
pub struct Walker<'a> {
    pub globs: &'a Globs,
    /// The directory that a relative prefix starts from. It is empty for the working directory.
    pub base: &'a Path,
    pub obeys_gitignore: bool,
    pub known: Option<&'a KnownListings>,
}

impl Walker<'_> {
    /// The files below the directory whose entries have `prefix`, each with that prefix.
    pub fn walk(&self, prefix: Vec<u8>) -> Result<ByteList> {
        self.walk_matching_from(prefix.len(), prefix)
    }

    /// As [`Walker::walk`], but the globs are matched against each path less its first
    /// `start_length` bytes.
    pub fn walk_matching_from(&self, start_length: usize, prefix: Vec<u8>) -> Result<ByteList> {
        let ignores = if self.obeys_gitignore {
            Ignores::above(&self.directory(&prefix))?
        } else {
            Ignores::default()
        };
        let mut trees = walk::walk(vec![(prefix, ignores)], |visit, ignores| {
            self.visit(visit, ignores, start_length)
        })?;
        Ok(trees.swap_remove(0).paths)
    }

    fn directory(&self, prefix: &[u8]) -> PathBuf {
        platform::join(self.base, walk::directory_of(prefix))
    }

    fn visit(
        &self,
        visit: &mut Visit<Ignores>,
        ignores: &Ignores,
        start_length: usize,
    ) -> Result<()> {
        let dir = self.directory(&visit.prefix);
        let mut path = visit.prefix[start_length..].to_vec();
        let listing =
            match self.known.map_or_else(|| Listing::read(&dir), |known| known.read(&dir, &path)) {
                Err(error) if platform::is_absent(&error) => return Ok(()),
                listing => listing.cannot("list", &dir)?,
            };
        let parent_length = path.len();
        let filters_files = self.obeys_gitignore || !self.globs.matches_every_file();
        let mut ignores = ignores.clone();
        if self.obeys_gitignore {
            let has = |wanted: &[u8]| listing.entries().any(|(name, _)| name == wanted);
            if parent_length > 0 && has(b".git") {
                ignores = Ignores::of_repository(&dir, parent_length)?;
            }
            if has(b".gitignore") {
                ignores = ignores.inside(&dir, parent_length)?;
            }
        }
        for (name, kind) in listing.entries() {
            let is_dir = kind == FileKind::Dir;
            if is_dir || filters_files {
                path.truncate(parent_length);
                path.extend_from_slice(name);
                let is_wanted =
                    if is_dir { self.globs.enters(&path) } else { self.globs.matches_file(&path) };
                if !is_wanted
                    || (self.obeys_gitignore && (name == b".git" || ignores.ignores(&path, is_dir)))
                {
                    continue;
                }
            }
            if is_dir {
                visit.enter(name, ignores.clone());
            } else if kind == FileKind::File
                || (kind == FileKind::Symlink && leads_to_file(&dir.join(platform::as_path(name)))?)
            {
                visit.keep(name);
            }
        }
        Ok(())
    }
}

fn leads_to_file(symlink: &Path) -> Result<bool> {
    match platform::stat(symlink) {
        Err(error) if platform::is_absent(&error) => Ok(false),
        stat => Ok(stat.cannot("stat", symlink)?.kind == FileKind::File),
    }
}
