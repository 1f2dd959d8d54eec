//! The choices of a walk besides its globs, and the rules that they put in force in a directory.

use std::ops::Not;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::gitignore::{self, Ignores};
use crate::error::Result;

/// Each is off by default, and the method of `Files` that sets it says what it means.
///
/// Tracked work stores these to repeat its search. A field that is added must be skipped while it
/// has its default, or stored keys would change.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WalkOptions {
    pub obeys_gitignore: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub obeys_global_excludes: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub follows_symlinks: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub stops_at_repositories: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub skips_unreadable: bool,
    /// Whether a symlink to a directory above the start is not followed. Only a task's globs set
    /// this, since such a symlink would lead them to the task's own outputs.
    #[serde(skip)]
    pub never_climbs: bool,
}

impl WalkOptions {
    pub(super) fn obeys_git(self) -> bool {
        self.obeys_gitignore || self.obeys_global_excludes
    }

    /// The rules that reach `start` from above. The paths that they are asked about begin with
    /// `strip` bytes that lead to `start`.
    pub(super) fn rules_above(self, start: &Path, strip: usize) -> Result<Ignores> {
        if !self.obeys_git() {
            return Ok(Ignores::default());
        }
        Ignores::above(start, strip, self.obeys_global_excludes)
    }

    /// The files that [`WalkOptions::rules_above`] depends on.
    pub(super) fn rule_files_above(self, start: &Path) -> Vec<PathBuf> {
        match self.obeys_git() {
            true => gitignore::rule_files_above(start, self.obeys_global_excludes),
            false => Vec::new(),
        }
    }

    /// The rules for the entries of `dir`, or `None` if the walk stops there. `has` tells whether
    /// `dir` has an entry of some name.
    pub(super) fn rules_inside(
        self,
        outer: &Ignores,
        dir: &Path,
        strip: usize,
        is_start: bool,
        has: impl Fn(&str) -> bool,
    ) -> Result<Option<Ignores>> {
        let is_repository = || !is_start && has(".git");
        if self.stops_at_repositories && is_repository() {
            return Ok(None);
        }
        let mut rules = outer.clone();
        if self.obeys_git() && is_repository() {
            rules = Ignores::of_repository(dir, strip, self.obeys_global_excludes)?;
        }
        if self.obeys_git() && has(".gitignore") {
            rules = rules.inside(dir, strip)?;
        }
        Ok(Some(rules))
    }

    /// Whether git would leave out `path`, an entry of the directory whose rules are `rules`.
    pub(super) fn leaves_out(self, rules: &Ignores, path: &[u8], is_dir: bool) -> bool {
        self.obeys_git()
            && (path == b".git" || path.ends_with(b"/.git") || rules.ignores(path, is_dir))
    }
}
