//! Telling whether a walk would find a path, without walking.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::gitignore::Ignores;
use super::globs::Globs;
use crate::parallel::threads::lock;
use crate::platform;

/// The choices of one [`Files`](super::Files), for absolute paths.
pub struct Matcher {
    pub start: PathBuf,
    globs: Globs,
    /// The `.gitignore` rules in force in each directory that was asked about, with `None` for an
    /// ignored directory. The whole is `None` if `.gitignore` files are not obeyed.
    rules: Option<Mutex<HashMap<Vec<u8>, Option<Ignores>>>>,
}

impl Matcher {
    pub(super) fn new(start: PathBuf, globs: Globs, obeys_gitignore: bool) -> Matcher {
        Matcher { start, globs, rules: obeys_gitignore.then(Mutex::default) }
    }

    pub fn enters(&self, dir: &Path) -> bool {
        self.relative(dir).is_some_and(|relative| {
            relative.is_empty()
                || (self.globs.reaches(&relative) && !self.is_ignored(&relative, true))
        })
    }

    pub fn matches(&self, file: &Path) -> bool {
        self.relative(file).is_some_and(|relative| {
            self.globs.matches(&relative) && !self.is_ignored(&relative, false)
        })
    }

    /// If `path` is a `.gitignore` that applies here, forgets the cached rules and returns `true`.
    pub fn reloads_for(&self, path: &Path) -> bool {
        let is_rule_file = path.ends_with(".gitignore")
            && path.parent().is_some_and(|dir| self.start.starts_with(dir) || self.enters(dir));
        let rules = self.rules.as_ref().filter(|_| is_rule_file);
        rules.inspect(|rules| lock(rules).clear()).is_some()
    }

    fn relative(&self, path: &Path) -> Option<Vec<u8>> {
        Some(platform::slash_bytes(path.strip_prefix(&self.start).ok()?).into_owned())
    }

    fn is_ignored(&self, relative: &[u8], is_dir: bool) -> bool {
        let Some(rules) = &self.rules else { return false };
        let mut known = lock(rules);
        let is_left_out = |rules: &Ignores, relative: &[u8], is_dir| {
            platform::as_path(relative).ends_with(".git") || rules.ignores(relative, is_dir)
        };
        // Rules that cannot be read ignore nothing here. The walk itself reports them.
        let inside = |outer: Ignores, prefix: &[u8]| {
            let dir = self.start.join(platform::as_path(prefix));
            let is_repository = !prefix.is_empty() && dir.join(".git").exists();
            let outer =
                if is_repository { Ignores::of_repository(&dir, prefix.len()) } else { Ok(outer) };
            outer.and_then(|outer| outer.inside(&dir, prefix.len())).unwrap_or_default()
        };
        let top = || Some(inside(Ignores::above(&self.start).unwrap_or_default(), b""));
        let mut rules = known.entry(Vec::new()).or_insert_with(top).clone();
        for slash in memchr::memchr_iter(b'/', relative) {
            let enter = || {
                let outer =
                    rules.clone().filter(|outer| !is_left_out(outer, &relative[..slash], true));
                outer.map(|outer| inside(outer, &relative[..=slash]))
            };
            rules = known.entry(relative[..slash].to_vec()).or_insert_with(enter).clone();
        }
        rules.is_none_or(|rules| is_left_out(&rules, relative, is_dir))
    }
}
