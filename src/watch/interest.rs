//! What a watch cares about. All paths are absolute.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::find::Matcher;
use crate::platform::{self, Identity};
use crate::store::{names, tags};

pub trait Interest {
    /// The *places*: the files and directories that everything of interest is at or below.
    fn places(&self) -> Vec<PathBuf>;

    /// The project's directory. Its parent is assumed to stay where it is, so that the directories
    /// above that need no watch.
    fn top(&self) -> PathBuf {
        std::env::current_dir().unwrap_or_default()
    }

    /// Whether `dir` may hold a file of interest.
    fn enters(&self, dir: &Path) -> bool;

    /// Whether `file` is of interest.
    fn matches(&self, file: &Path) -> bool;

    /// Whether a symlink to a directory is entered wherever a directory of its name would be.
    fn follows_symlinks(&self) -> bool {
        self.searches().iter().any(|search| search.options.follows_symlinks)
    }

    /// Whether `symlink` is entered even if it leads to a directory above the start of the walk.
    fn climbs(&self, _symlink: &Path) -> bool {
        true
    }

    /// The searches whose ignore rules decide what is of interest.
    fn searches(&self) -> Vec<&Matcher> {
        Vec::new()
    }

    /// Whether a change to `path` changes what is of interest.
    fn reloads_for(&self, path: &Path) -> bool {
        self.searches().iter().any(|search| search.changes_rules(path))
    }

    /// Whether `path` would be of interest only because the work could not say what it read.
    fn is_guess(&self, _path: &Path) -> bool {
        false
    }
}

/// A file, or all that is below a directory.
impl Interest for PathBuf {
    fn places(&self) -> Vec<PathBuf> {
        vec![self.clone()]
    }

    fn enters(&self, dir: &Path) -> bool {
        dir.starts_with(self)
    }

    fn matches(&self, file: &Path) -> bool {
        file.starts_with(self)
    }
}

impl Interest for Matcher {
    fn places(&self) -> Vec<PathBuf> {
        vec![self.start.clone()]
    }

    fn enters(&self, dir: &Path) -> bool {
        self.enters(dir)
    }

    fn matches(&self, file: &Path) -> bool {
        self.matches(file)
    }

    fn searches(&self) -> Vec<&Matcher> {
        vec![self]
    }
}

/// Several interests as one.
pub struct Interests<'a>(pub Vec<&'a dyn Interest>);

impl Interests<'_> {
    pub fn places(&self) -> Vec<PathBuf> {
        self.0.iter().flat_map(|interest| interest.places()).collect()
    }

    pub fn enters(&self, dir: &Path) -> bool {
        self.0.iter().any(|interest| interest.enters(dir))
    }

    pub fn matches(&self, file: &Path) -> bool {
        self.0.iter().any(|interest| interest.matches(file))
    }

    /// Whether `symlink` would be entered if it led to a directory.
    pub fn follows(&self, symlink: &Path) -> bool {
        self.0.iter().any(|interest| interest.follows_symlinks() && interest.enters(symlink))
    }

    /// Whether `symlink` is followed, and leads to a directory that the walk to it has not passed.
    pub fn enters_symlink(&self, symlink: &Path) -> bool {
        self.0.iter().filter(|interest| interest.follows_symlinks()).any(|interest| {
            let identity = |dir| Identity::of_target(dir).ok();
            let climbs = interest.climbs(symlink);
            let above = symlink.ancestors().skip(1);
            let mut passed = above.take_while(|dir| !climbs || interest.enters(dir));
            interest.enters(symlink)
                && symlink.is_dir()
                && identity(symlink).is_some_and(|target| {
                    !passed.any(|dir| identity(dir).as_ref() == Some(&target))
                })
        })
    }

    /// Has the rules read again, since they may have changed unheard.
    pub fn reload(&self) {
        self.0.iter().flat_map(|interest| interest.searches()).for_each(Matcher::reload);
    }

    pub fn reloads_for(&self, path: &Path) -> bool {
        self.0.iter().any(|interest| interest.reloads_for(path))
    }

    /// Further files that hold rules, in directories that need not be entered.
    pub fn rule_files(&self) -> BTreeSet<PathBuf> {
        self.0.iter().flat_map(|it| it.searches()).flat_map(Matcher::rule_files).collect()
    }

    pub fn is_guess(&self, path: &Path) -> bool {
        self.0.iter().any(|interest| interest.is_guess(path))
            && self.0.iter().all(|interest| interest.is_guess(path) || !interest.matches(path))
    }
}

/// Whether `path` is one of restamp's own files, which a walk leaves out.
pub fn is_ours(path: &Path) -> bool {
    let (Some(dir), Some(name)) = (path.parent(), path.file_name()) else { return false };
    let name = platform::as_bytes(name.as_ref());
    let standalone_lock = [platform::as_bytes(path), names::STANDALONE_LOCK.as_bytes()].concat();
    names::suffix_of(name).is_some()
        || tags::is_ours(dir, name)
        || platform::as_path(&standalone_lock).exists()
}
