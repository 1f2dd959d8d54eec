//! Telling whether a walk would find a path, without walking.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::globs::Globs;
use super::rules::{Ignores, WalkOptions, rule_files_above};
use crate::parallel::threads::lock;
use crate::platform;

/// The choices of one [`Files`](super::Files), for absolute paths.
pub struct Matcher {
    pub start: PathBuf,
    globs: Globs,
    pub options: WalkOptions,
    /// The rules in force in each directory that was asked about, with `None` for one whose entries
    /// are all left out.
    rules: Mutex<HashMap<Vec<u8>, Option<Ignores>>>,
    /// The repositories below the start that were entered. Each has rule files of its own.
    repositories: Mutex<BTreeSet<PathBuf>>,
}

impl Matcher {
    pub(super) fn new(start: PathBuf, globs: Globs, options: WalkOptions) -> Matcher {
        Matcher { start, globs, options, rules: Mutex::default(), repositories: Mutex::default() }
    }

    /// Whether a walk lists `dir`. It does list a nested repository, to find that it is one.
    pub fn enters(&self, dir: &Path) -> bool {
        let Some(relative) = self.relative(dir) else { return false };
        if relative.is_empty() {
            return true;
        }
        let enters = self.globs.reaches(&relative) && !self.is_ignored(&relative, true);
        if enters && self.options.obeys_git() && dir.join(".git").exists() {
            lock(&self.repositories).insert(dir.to_owned());
        }
        enters
    }

    pub fn matches(&self, file: &Path) -> bool {
        self.relative(file).is_some_and(|relative| {
            self.globs.matches(&relative) && !self.is_ignored(&relative, false)
        })
    }

    /// Whether `path` is in a directory that a walk lists, and changes the rules there.
    pub fn changes_rules(&self, path: &Path) -> bool {
        let is_rule = (path.ends_with(".gitignore") && self.options.obeys_git())
            || (path.ends_with(".git") && self.has_rules());
        is_rule && path.parent().is_some_and(|dir| self.enters(dir))
    }

    /// The files outside the listed directories that the rules depend on, as far as is known from
    /// the directories that were entered so far.
    pub fn rule_files(&self) -> Vec<PathBuf> {
        let repositories = lock(&self.repositories);
        let starts = repositories.iter().chain([&self.start]);
        starts.flat_map(|start| rule_files_above(start, self.options)).collect()
    }

    /// Forgets the rules, so that they are read again.
    pub fn reload(&self) {
        lock(&self.rules).clear();
    }

    fn has_rules(&self) -> bool {
        self.options.obeys_git() || self.options.stops_at_repositories
    }

    fn relative(&self, path: &Path) -> Option<Vec<u8>> {
        Some(platform::slash_bytes(path.strip_prefix(&self.start).ok()?).into_owned())
    }

    fn is_ignored(&self, relative: &[u8], is_dir: bool) -> bool {
        if !self.has_rules() {
            return false;
        }
        let none = || Ignores::none(self.options);
        let mut known = lock(&self.rules);
        // Rules that cannot be read ignore nothing here. The walk itself reports them.
        let inside = |outer: &Ignores, prefix: &[u8]| {
            let dir = self.start.join(platform::as_path(prefix));
            let has = |name: &str| dir.join(name).symlink_metadata().is_ok();
            let rules = outer.inside(&dir, prefix.len(), prefix.is_empty(), has);
            rules.unwrap_or_else(|_| Some(none()))
        };
        let above = || Ignores::above(&self.start, 0, self.options).unwrap_or_else(|_| none());
        let mut rules = known.entry(Vec::new()).or_insert_with(|| inside(&above(), b"")).clone();
        for slash in memchr::memchr_iter(b'/', relative) {
            let dir = &relative[..slash];
            let enter = || {
                let outer = rules.as_ref().filter(|outer| !outer.leaves_out(dir, true))?;
                inside(outer, &relative[..=slash])
            };
            rules = known.entry(dir.to_vec()).or_insert_with(enter).clone();
        }
        rules.is_none_or(|rules| rules.leaves_out(relative, is_dir))
    }
}
