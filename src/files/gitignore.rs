//! The `.gitignore` rules that are in force in a directory.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::error::{IoContext, Result};
use crate::platform;

/// The rules of one directory and of those above it. Paths given to it are relative to the start.
#[derive(Clone, Default)]
pub struct Ignores(Option<Arc<Layer>>);

struct Layer {
    rules: Gitignore,
    /// A path becomes relative to the rules' directory by losing `strip` bytes and gaining `prefix`.
    strip: usize,
    prefix: PathBuf,
    outer: Ignores,
}

impl Ignores {
    /// The rules from the top of the repository, if there is one, down to just above `start`.
    pub fn above(start: &Path) -> Result<Ignores> {
        let start = platform::canonical(start).cannot("resolve", start)?;
        let Some(levels) = start.ancestors().position(|dir| dir.join(".git").exists()) else {
            return Ok(Ignores::default());
        };
        let ancestors: Vec<_> = start.ancestors().take(levels + 1).collect();
        let mut files = vec![(ancestors[levels], ".git/info/exclude")];
        files.extend(ancestors[1..].iter().rev().map(|dir| (*dir, ".gitignore")));
        files.into_iter().try_fold(Ignores::default(), |outer, (dir, name)| {
            outer.with(&dir.join(name), 0, start.strip_prefix(dir).unwrap_or(&start).to_owned())
        })
    }

    /// Adds the rules of `dir`, whose entries' paths begin with `strip` bytes that lead to it.
    pub fn inside(&self, dir: &Path, strip: usize) -> Result<Ignores> {
        self.with(&dir.join(".gitignore"), strip, PathBuf::new())
    }

    fn with(&self, file: &Path, strip: usize, prefix: PathBuf) -> Result<Ignores> {
        if !file.is_file() {
            return Ok(self.clone());
        }
        let mut bytes = Vec::new();
        platform::open_to_read(file)
            .and_then(|mut file| file.read_to_end(&mut bytes))
            .cannot("read", file)?;
        let mut builder = GitignoreBuilder::new(".");
        for line in String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').lines() {
            // As in git, a line that does not parse matches nothing.
            if let Err(error) = builder.add_line(None, line) {
                tracing::debug!(path = %file.display(), %error, "skipping a rule");
            }
        }
        let rules =
            builder.build().map_err(std::io::Error::other).cannot("use the rules in", file)?;
        Ok(Ignores(Some(Arc::new(Layer { rules, strip, prefix, outer: self.clone() }))))
    }

    pub fn ignores(&self, path: &[u8], is_dir: bool) -> bool {
        let layers = std::iter::successors(self.0.as_deref(), |layer| layer.outer.0.as_deref());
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
