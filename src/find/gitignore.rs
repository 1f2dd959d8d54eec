//! The `.gitignore` rules that are in force in a directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::git_rule;
use super::git_settings::GitSettings;
use crate::error::{IoContext, Result};
use crate::platform;

/// The rules of one directory and of those above it. Paths given to it are relative to the start.
#[derive(Clone, Default)]
pub struct Ignores {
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
    /// The rules from the top of the repository, if there is one, down to just above `start`.
    pub fn above(start: &Path, strip: usize, with_global: bool) -> Result<Ignores> {
        let start = platform::canonical(start).cannot("resolve", start)?;
        let top = top_of(&start);
        let below = |dir| start.strip_prefix(dir).unwrap_or(&start);
        let outermost = Ignores::of_top(top, strip, below(top), with_global)?;
        let between = start.ancestors().skip(1).take_while(|dir| dir.starts_with(top));
        Vec::from_iter(between).into_iter().try_rfold(outermost, |outer, dir| {
            outer.with(&dir.join(".gitignore"), strip, below(dir).to_owned())
        })
    }

    /// The rules that a repository at `dir` starts with. Those above it do not reach into it.
    pub fn of_repository(dir: &Path, strip: usize, with_global: bool) -> Result<Ignores> {
        Ignores::of_top(dir, strip, Path::new(""), with_global)
    }

    fn of_top(top: &Path, strip: usize, prefix: &Path, with_global: bool) -> Result<Ignores> {
        let settings = if with_global { GitSettings::at(top) } else { GitSettings::default() };
        // Git follows a symlink here, even one that is called `.gitignore`.
        let global = settings.excludes_file.and_then(|file| platform::canonical(&file).ok());
        let mut files = global.into_iter().chain([exclude_file(top)]);
        let none = Ignores { innermost: None, ignores_case: settings.ignores_case };
        files.try_fold(none, |outer, file| outer.with(&file, strip, prefix.into()))
    }

    /// Adds the rules of `dir`, whose entries' paths begin with `strip` bytes that lead to it.
    pub fn inside(&self, dir: &Path, strip: usize) -> Result<Ignores> {
        self.with(&dir.join(".gitignore"), strip, PathBuf::new())
    }

    fn with(&self, file: &Path, strip: usize, prefix: PathBuf) -> Result<Ignores> {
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
        let layer = Layer { rules, strip, prefix, outer: self.clone() };
        Ok(Ignores { innermost: Some(Arc::new(layer)), ..*self })
    }

    pub fn ignores(&self, path: &[u8], is_dir: bool) -> bool {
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
pub fn rule_files_above(start: &Path, with_global: bool) -> Vec<PathBuf> {
    let Some(start) = platform::canonical_so_far(start) else { return Vec::new() };
    let top = top_of(&start);
    let between = start.ancestors().skip(1).take_while(|dir| dir.starts_with(top));
    let mut files = Vec::from_iter(between.map(|dir| dir.join(".gitignore")));
    files.extend(top.join(".git").exists().then(|| exclude_file(top)));
    if with_global {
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
