//! The choices of a walk besides its globs, and the `.gitignore` rules that they put in force.

use std::ops::Not;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use serde::{Deserialize, Serialize};

use super::git_rule;
use super::git_settings::GitSettings;
use crate::error::{IoContext, Result};
use crate::platform;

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
}

/// The rules of one directory and of those above it. Paths given to it are relative to the start.
#[derive(Clone)]
pub struct Ignores {
    options: WalkOptions,
    innermost: Option<Arc<Layer>>,
    ignores_case: bool,
}

struct Layer {
    rules: Gitignore,
    /// A path becomes relative to the rules' directory by losing `strip` bytes and gaining
    /// `prefix`.
    strip: usize,
    prefix: PathBuf,
    outer: Ignores,
}

impl Ignores {
    pub fn none(options: WalkOptions) -> Ignores {
        Ignores { options, innermost: None, ignores_case: false }
    }

    /// The rules from the top of the repository, if there is one, down to just above `start`. The
    /// paths that they are asked about begin with `strip` bytes that lead to `start`.
    pub fn above(start: &Path, strip: usize, options: WalkOptions) -> Result<Ignores> {
        if !options.obeys_git() {
            return Ok(Ignores::none(options));
        }
        let start = platform::canonical(start).cannot("resolve", start)?;
        let top = top_of(&start);
        let below = |dir| start.strip_prefix(dir).unwrap_or(&start);
        let outermost = Ignores::of_top(top, strip, below(top), options)?;
        let between = start.ancestors().skip(1).take_while(|dir| dir.starts_with(top));
        Vec::from_iter(between).into_iter().try_rfold(outermost, |outer, dir| {
            outer.with(&dir.join(".gitignore"), strip, below(dir))
        })
    }

    /// The rules that a repository at `top` starts with. Those above it do not reach into it.
    fn of_top(top: &Path, strip: usize, prefix: &Path, options: WalkOptions) -> Result<Ignores> {
        let settings = options.obeys_global_excludes.then(|| GitSettings::at(top));
        let GitSettings { excludes_file, ignores_case } = settings.unwrap_or_default();
        // Git follows a symlink here, even one that is called `.gitignore`.
        let global = excludes_file.and_then(|file| platform::canonical(&file).ok());
        let mut files = global.into_iter().chain([exclude_file(top)]);
        let none = Ignores { ignores_case, ..Ignores::none(options) };
        files.try_fold(none, |outer, file| outer.with(&file, strip, prefix))
    }

    /// The rules for the entries of `dir`, whose paths begin with `strip` bytes that lead to it, or
    /// `None` if the walk stops there. `has` tells whether `dir` has an entry of some name.
    pub fn inside(
        &self,
        dir: &Path,
        strip: usize,
        is_start: bool,
        has: impl Fn(&str) -> bool,
    ) -> Result<Option<Ignores>> {
        let is_repository = || !is_start && has(".git");
        if self.options.stops_at_repositories && is_repository() {
            return Ok(None);
        }
        let mut rules = self.clone();
        if self.options.obeys_git() && is_repository() {
            rules = Ignores::of_top(dir, strip, Path::new(""), self.options)?;
        }
        if self.options.obeys_git() && has(".gitignore") {
            rules = rules.with(&dir.join(".gitignore"), strip, Path::new(""))?;
        }
        Ok(Some(rules))
    }

    fn with(&self, file: &Path, strip: usize, prefix: &Path) -> Result<Ignores> {
        // Git does not follow a `.gitignore` that is a symlink.
        if !file.is_file() || (file.ends_with(".gitignore") && file.is_symlink()) {
            return Ok(self.clone());
        }
        let bytes = match platform::read_plain_file(file) {
            // An editor or a checkout has just removed the file, so it has no rules.
            Err(error) if platform::is_absent(&error) => return Ok(self.clone()),
            read => read.cannot("read", file)?,
        };
        let mut builder = GitignoreBuilder::new(".");
        builder.case_insensitive(self.ignores_case).expect("setting an option cannot fail");
        let text = String::from_utf8_lossy(&bytes);
        let lines = text.trim_start_matches('\u{feff}').split('\n');
        let lines = lines.map(|line| line.strip_suffix('\r').unwrap_or(line));
        for line in lines.filter_map(git_rule::respell) {
            // As in git, a line that does not parse matches nothing.
            if let Err(error) = builder.add_line(None, &line) {
                tracing::debug!(path = %file.display(), %error, "skipping a rule");
            }
        }
        let rules =
            builder.build().map_err(std::io::Error::other).cannot("use the rules in", file)?;
        let layer = Layer { rules, strip, prefix: prefix.into(), outer: self.clone() };
        Ok(Ignores { innermost: Some(Arc::new(layer)), ..*self })
    }

    /// Whether git would leave out `path`, an entry of the directory whose rules these are.
    pub fn leaves_out(&self, path: &[u8], is_dir: bool) -> bool {
        self.options.obeys_git()
            && (path == b".git" || path.ends_with(b"/.git") || self.ignores(path, is_dir))
    }

    fn ignores(&self, path: &[u8], is_dir: bool) -> bool {
        let layers = std::iter::successors(self.innermost.as_deref(), |layer| {
            layer.outer.innermost.as_deref()
        });
        let mut verdicts = layers.map(|layer| {
            let path = platform::as_path(&path[layer.strip..]);
            if layer.prefix.as_os_str().is_empty() {
                layer.rules.matched(path, is_dir)
            } else {
                layer.rules.matched(layer.prefix.join(path), is_dir)
            }
        });
        verdicts.find(|verdict| !verdict.is_none()).is_some_and(|verdict| verdict.is_ignore())
    }
}

/// The files that decide which rules reach `start` from above. Some of them may be absent.
pub fn rule_files_above(start: &Path, options: WalkOptions) -> Vec<PathBuf> {
    let start = options.obeys_git().then(|| platform::canonical_so_far(start));
    let Some(Some(start)) = start else { return Vec::new() };
    let top = top_of(&start);
    let between = start.ancestors().skip(1).take_while(|dir| dir.starts_with(top));
    let mut files = Vec::from_iter(between.map(|dir| dir.join(".gitignore")));
    files.extend(top.join(".git").exists().then(|| exclude_file(top)));
    if options.obeys_global_excludes {
        files.extend(GitSettings::at(top).excludes_file);
        files.extend(GitSettings::files(top));
    }
    files
}

/// The top of the repository that holds `start`, or else `start` itself.
fn top_of(start: &Path) -> &Path {
    start.ancestors().find(|dir| dir.join(".git").exists()).unwrap_or(start)
}

/// The path of a repository's `info/exclude`. In a submodule or a linked work tree, `.git` is a
/// file that says where the real directory is.
fn exclude_file(top: &Path) -> PathBuf {
    let pointer = |file: &Path, prefix: &str| {
        let text = file.is_file().then(|| std::fs::read_to_string(file))?.ok()?;
        Some(file.with_file_name(text.strip_prefix(prefix)?.trim_end()))
    };
    let own = pointer(&top.join(".git"), "gitdir: ").unwrap_or_else(|| top.join(".git"));
    pointer(&own.join("commondir"), "").unwrap_or(own).join("info/exclude")
}
