//! One walk: which entries of each directory are kept, and which are entered.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::globs::Globs;
use super::known_listings::KnownListings;
use super::rules::{Ignores, WalkOptions};
use crate::error::{Error, IoContext, Result};
use crate::platform::{self, FileKind, Identity};
use crate::stamp::ByteList;
use crate::stamp::listing::Listing;
use crate::stamp::walk::{self, Visit};

/// One walk's settings, for [`Files`](crate::Files) and for a task's input globs.
#[derive(Clone, Copy)]
pub struct Walker<'a> {
    pub globs: &'a Globs,
    /// The directory that a relative prefix starts from. It is empty for the working directory.
    pub base: &'a Path,
    pub options: WalkOptions,
    pub known: Option<&'a KnownListings>,
}

/// What a directory inherits from those that the walk came through.
#[derive(Clone)]
struct Above {
    /// How many those are.
    depth: usize,
    rules: Ignores,
    /// Their identities. Only a symlink can lead back to one of them, so this stays empty until the
    /// walk meets one.
    identities: Vec<Identity>,
}

impl Walker<'_> {
    /// The files below the directory whose entries have `prefix`, each with that prefix.
    pub fn walk(&self, prefix: Vec<u8>) -> Result<ByteList> {
        self.walk_matching_from(prefix.len(), prefix)
    }

    /// As [`Walker::walk`], but the globs are matched against each path less its first
    /// `start_length` bytes.
    pub fn walk_matching_from(&self, start_length: usize, prefix: Vec<u8>) -> Result<ByteList> {
        let start = self.directory(&prefix);
        let rules = Ignores::above(&start, prefix.len() - start_length, self.options)?;
        let above = Above { depth: 0, rules, identities: Vec::new() };
        let over_start = OnceLock::new();
        let climbs = |symlink: &Path| {
            let is_over = |it| over_start.get_or_init(|| identities_over(&start)).contains(&it);
            self.options.never_climbs && Identity::of_target(symlink).is_ok_and(is_over)
        };
        let mut trees = walk::walk(vec![(prefix, above)], |visit, above| {
            self.visit(visit, above, start_length, &climbs)
        })?;
        Ok(trees.swap_remove(0).paths)
    }

    fn directory(&self, prefix: &[u8]) -> PathBuf {
        platform::join(self.base, walk::directory_of(prefix))
    }

    fn visit(
        &self,
        visit: &mut Visit<Above>,
        above: &Above,
        start_length: usize,
        climbs: &dyn Fn(&Path) -> bool,
    ) -> Result<()> {
        let dir = self.directory(&visit.prefix);
        let mut path = visit.prefix[start_length..].to_vec();
        let parent_length = path.len();
        let is_start = above.depth == 0;

        let mut identities = above.identities.clone();
        if !identities.is_empty() {
            match self.unless_skipped(Identity::of_target(&dir), "stat", &dir)? {
                Some(identity) if !identities.contains(&identity) => identities.push(identity),
                _ => return Ok(()),
            }
        }
        let listed =
            self.known.map_or_else(|| Listing::read(&dir), |known| known.read(&dir, &path));
        let listing = match listed {
            Err(error) if is_start && !platform::is_absent(&error) => {
                return Err(Error::io("list", &dir, error));
            }
            listed => self.unless_skipped(listed, "list", &dir)?,
        };
        let Some(mut listing) = listing else { return Ok(()) };
        let has = |wanted: &str| listing.entries().any(|(name, _)| name == wanted.as_bytes());
        let rules = above.rules.inside(&dir, parent_length, is_start, has)?;
        let Some(rules) = rules else { return Ok(()) };

        let matches_every_file = !self.options.obeys_git() && self.globs.matches_every_file();
        let mut is_wanted = |name: &[u8], is_dir: bool| {
            if matches_every_file && !is_dir {
                return true;
            }
            path.truncate(parent_length);
            path.extend_from_slice(name);
            (if is_dir { self.globs.enters(&path) } else { self.globs.matches_file(&path) })
                && !rules.leaves_out(&path, is_dir)
        };
        let target_kind = |name: &[u8]| -> Result<FileKind> {
            let symlink = dir.join(platform::as_path(name));
            let target = match platform::stat(&symlink) {
                Err(error) if platform::is_too_long_to_exist(&error, &symlink) => None,
                stat => self.unless_skipped(stat, "stat", &symlink)?,
            };
            Ok(target.map_or(FileKind::Missing, |stat| stat.kind))
        };
        if self.options.follows_symlinks
            && listing.entries().any(|(_, kind)| kind == FileKind::Symlink)
        {
            // A directory sorts elsewhere than a symlink of its name, so the listing is made anew.
            let mut entries = Vec::from_iter(listing.entries());
            for (name, kind) in &mut entries {
                if *kind == FileKind::Symlink && is_wanted(name, true) {
                    *kind = target_kind(name)?;
                    if *kind == FileKind::Dir && climbs(&dir.join(platform::as_path(name))) {
                        *kind = FileKind::Missing;
                    } else if *kind == FileKind::Dir && identities.is_empty() {
                        identities = identities_up_from(&dir, above.depth)?;
                    }
                }
            }
            listing = Listing::of(entries);
        }

        let inner = Above { depth: above.depth + 1, rules: rules.clone(), identities };
        for (name, kind) in listing.entries() {
            match kind {
                _ if !is_wanted(name, kind == FileKind::Dir) => {}
                FileKind::Dir => visit.enter(name, inner.clone()),
                FileKind::File => visit.keep(name),
                FileKind::Symlink if target_kind(name)? == FileKind::File => visit.keep(name),
                _ => {}
            }
        }
        Ok(())
    }

    /// Gives `None` if `path` is not there, or if it is forbidden and the walk goes on without it.
    fn unless_skipped<T>(
        &self,
        result: io::Result<T>,
        action: &str,
        path: &Path,
    ) -> Result<Option<T>> {
        // Any other failure may pass, and skipping would make the files seem removed.
        let is_forbidden = |error: &io::Error| error.kind() == io::ErrorKind::PermissionDenied;
        match result {
            Err(error) if platform::is_absent(&error) => Ok(None),
            Err(error) if self.options.skips_unreadable && is_forbidden(&error) => {
                tracing::warn!(path = %path.display(), %error, "skipping what cannot be read");
                Ok(None)
            }
            result => result.map(Some).cannot(action, path),
        }
    }
}

/// The identities of the directories that hold `start`, as it is spelled or as any part of it
/// resolves.
fn identities_over(start: &Path) -> Vec<Identity> {
    let resolved =
        Vec::from_iter(start.ancestors().filter_map(|dir| platform::canonical(dir).ok()));
    let all = resolved.iter().flat_map(|dir| dir.ancestors());
    all.filter_map(|dir| Identity::of_target(dir).ok()).collect()
}

/// The identities of `dir` and of the `levels` directories above it in its spelling.
fn identities_up_from(dir: &Path, levels: usize) -> Result<Vec<Identity>> {
    let identity = |dir| Identity::of_target(&Path::new(".").join(dir)).cannot("stat", dir);
    dir.ancestors().take(levels + 1).map(identity).collect()
}
