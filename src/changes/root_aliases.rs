//! Other spellings of the root, through a symlink or a bind mount.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::platform::{self, Identity};

/// Remembers which directories are the root under another name. Each directory outside the root is
/// statted once, when a path in it is first normalised.
#[derive(Debug, Default)]
pub struct RootAliases {
    root: Option<Identity>,
    is_root: HashMap<PathBuf, bool>,
    /// The spellings that have stood for the root.
    pub used: Vec<PathBuf>,
}

impl RootAliases {
    /// The normal path of the absolute `dir`, if its spelling leads through the directory `root`.
    pub fn below_root(&mut self, root: &Path, dir: &Path) -> Option<Vec<u8>> {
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
