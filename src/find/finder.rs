//! Finding files by walking a directory.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::globs::Globs;
use super::known_listings::KnownListings;
use super::rules::{WalkOptions, rule_files_above};
use super::walker::Walker;
use super::{FileSet, glob_syntax};
use crate::error::{Error, IoContext, Result};
use crate::platform;
use crate::stamp::walk;
use crate::store::CacheStore;
use crate::value;

/// Finds the files below a directory, in parallel.
///
/// It finds plain files and symlinks to them, hidden ones too. It leaves out restamp's own files,
/// and enters a symlink to a directory only [if asked](Files::follow_symlinks). It reads each
/// entry's kind from its directory, so finding files and then tracking them costs one stat a file.
///
/// Globs match the whole path below the start. `*` and `?` stay within one name, so `*.md` is the
/// top level only and `**/*.md` is every level. `[a-z]` works too. `?` and a class match one byte,
/// so neither matches `é`. `{src,lib}` means the two globs `src` and `lib`, and `\[` is a plain
/// `[`. If a glob names a directory and has no wildcard, or ends in `/`, it matches everything
/// below that directory. Case always counts. On Windows `\` separates names too, except in `\[id\]`
/// and `\{id\}`.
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

/// Which of the files below the start are found. Tracked work stores this to repeat its search.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Filter {
    includes: Vec<String>,
    excludes: Vec<String>,
    #[serde(flatten)]
    options: WalkOptions,
}

impl Files {
    /// Starts at `dir`, and finds every file unless [`include`](Files::include) narrows that.
    pub fn new(dir: impl AsRef<Path>) -> Files {
        Files { start: dir.as_ref().to_owned(), filter: Filter::default(), store: None }
    }

    /// Finds only the files that match this glob or another included one.
    pub fn include(mut self, glob: impl AsRef<str>) -> Files {
        self.filter.includes.push(glob_syntax::with_slashes(glob.as_ref()));
        self
    }

    /// Leaves out the files that match, and all that is below a directory that matches.
    pub fn exclude(mut self, glob: impl AsRef<str>) -> Files {
        self.filter.excludes.push(glob_syntax::with_slashes(glob.as_ref()));
        self
    }

    /// Whether to leave out `.git` and what git would ignore. Off by default.
    ///
    /// It reads the `.gitignore` files below the start, and in a repository those above it and
    /// `.git/info/exclude`. A repository below the start is entered, under its own rules alone.
    /// The start is searched even if it is ignored itself. It does not read git's index or the
    /// user's settings, and a rule that is not UTF-8 matches nothing.
    pub fn gitignore(mut self, obey: bool) -> Files {
        self.filter.options.obeys_gitignore = obey;
        self
    }

    /// Whether to do all that [`gitignore`](Files::gitignore) does, and also obey the user's own
    /// rules. Off by default, since the files that are found then differ from one user to the next.
    ///
    /// The rules are in the file that `core.excludesFile` names, or else in `~/.config/git/ignore`.
    /// A repository's own rules override them. Each search runs `git config` to learn that setting
    /// and `core.ignoreCase`. Where git is missing or fails, only a plain `core.excludesFile` in the
    /// user's or the system's configuration is found.
    pub fn git_global_excludes(mut self, obey: bool) -> Files {
        self.filter.options.obeys_global_excludes = obey;
        self
    }

    /// Whether to enter symlinks to directories. Off by default.
    ///
    /// A file behind a symlink is found under the symlink's name, so one file can be found under
    /// several names. A directory is never entered from inside itself, so a cycle does no harm.
    #[doc(alias = "follow_links")]
    pub fn follow_symlinks(mut self, follow: bool) -> Files {
        self.filter.options.follows_symlinks = follow;
        self
    }

    /// Whether to leave out each directory below the start that holds a `.git`, as a submodule, a
    /// linked work tree and a nested clone do. Off by default.
    #[doc(alias = "submodules")]
    pub fn skip_nested_repositories(mut self, skip: bool) -> Files {
        self.filter.options.stops_at_repositories = skip;
        self
    }

    /// Whether to leave out a directory below the start that you have no permission to read, with a
    /// `tracing` warning. Off by default, which makes it an error. A tracker will count the files
    /// in that directory as removed.
    pub fn skip_unreadable(mut self, skip: bool) -> Files {
        self.filter.options.skips_unreadable = skip;
        self
    }

    /// Keeps directory listings in `store`, which must be used for nothing else. A directory that
    /// has not changed since then costs one stat and is not listed. The result is the same.
    /// On Linux, a directory on an overlay or a FUSE file system is listed every time.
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
        let globs = self.globs()?;
        let start = self.start();
        if !base.join(start).metadata().cannot("search", start)?.is_dir() {
            return Err(Error::io("search", start, io::ErrorKind::NotADirectory.into()));
        }
        let walked = platform::without_verbatim(start);
        let prefix = walk::prefix_of(platform::as_bytes(&walked));
        let prefix_length = prefix.len();
        let walker = Walker { globs: &globs, base, options: self.filter.options, known: None };
        let paths = match &self.store {
            Some(store) => KnownListings::during(store, |known| {
                Walker { known: Some(known), ..walker }.walk(prefix)
            }),
            None => walker.walk(prefix),
        };
        if walked.as_os_str() == start.as_os_str() {
            return paths.map(FileSet);
        }
        // Joining to a path that starts with `\\?\` turns each `/` into `\`.
        let as_given = |path: &[u8]| start.join(platform::as_path(&path[prefix_length..]));
        let paths = Vec::from_iter(paths?.iter().map(as_given));
        Ok(FileSet(paths.iter().map(|path| platform::as_bytes(path)).collect()))
    }

    pub(crate) fn start(&self) -> &Path {
        if self.start.as_os_str().is_empty() { Path::new(".") } else { &self.start }
    }

    pub(crate) fn starting_at(self, start: &Path) -> Files {
        Files { start: start.to_owned(), ..self }
    }

    pub(crate) fn globs(&self) -> Result<Globs> {
        Globs::new(&self.filter.includes, &self.filter.excludes)
    }

    /// The files and directories that decide, with all that is below them, what is found.
    pub(crate) fn deciding_paths(&self) -> Vec<PathBuf> {
        let options = self.filter.options;
        let mut paths = rule_files_above(&self.start, options);
        for top in self.globs().iter().flat_map(Globs::tops) {
            let above = top.ancestors().skip(1).filter(|_| options.obeys_git());
            paths.extend(above.map(|dir| self.start.join(dir).join(".gitignore")));
            paths.push(self.start.iter().chain(&top).collect());
        }
        paths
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
        Ok(super::Matcher::new(start, self.globs()?, self.filter.options))
    }
}
