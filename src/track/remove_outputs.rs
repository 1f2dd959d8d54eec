//! Deleting recorded outputs, and nothing that may be a source.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use crate::changes::{FileList, PathNormalizer, Previous};
use crate::error::Result;
use crate::platform::{self, FileKind};
use crate::stamp::Snapshot;
use crate::stamp::listing::Listing;
use crate::store::disk;

/// Paths that must survive, each under every spelling that a link on its way gives it.
pub struct Protected<'a> {
    normalizer: &'a PathNormalizer,
    /// What is below these must survive too.
    trees: BTreeSet<PathBuf>,
    /// The root and the cache, below which outputs may well be.
    directories: Vec<PathBuf>,
    resolved_parents: HashMap<PathBuf, PathBuf>,
}

impl<'a> Protected<'a> {
    pub fn new(normalizer: &'a PathNormalizer) -> Protected<'a> {
        let mut places = vec![normalizer.path_of(b".")];
        places.extend(normalizer.cache().map(Path::to_owned));
        let resolved = places.iter().filter_map(|path| platform::canonical(path).ok());
        let directories = resolved.chain(places.clone()).collect();
        Protected {
            normalizer,
            trees: BTreeSet::new(),
            directories,
            resolved_parents: HashMap::new(),
        }
    }

    pub fn add_previous(&mut self, previous: &Previous) {
        self.add_paths(previous.in_flight.paths.iter());
        previous.stored.iter().for_each(|stored| self.add_snapshot(&stored.snapshot));
    }

    pub fn add_snapshot(&mut self, snapshot: &Snapshot) {
        self.add_paths(snapshot.listed.paths.iter());
    }

    pub fn add_paths<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) {
        for key in keys.filter(|key| !key.is_empty()) {
            let path = platform::join(self.normalizer.base(), key);
            if path.is_dir() {
                self.add_links_below(path.clone());
            }
            self.add(path);
        }
    }

    /// From the disk, since no snapshot has them under `Style::Exists` or for a run that failed.
    fn add_links_below(&mut self, dir: PathBuf) {
        let mut waiting = vec![dir];
        while let Some(dir) = waiting.pop() {
            for (name, kind) in Listing::read(&dir).unwrap_or_default().entries() {
                match kind {
                    FileKind::Dir => waiting.push(dir.join(platform::as_path(name))),
                    FileKind::Symlink => self.add(dir.join(platform::as_path(name))),
                    _ => {}
                }
            }
        }
    }

    fn add(&mut self, mut path: PathBuf) {
        loop {
            let place = self.place_of(&path);
            let target = place.read_link();
            self.trees.insert(path);
            let is_new = self.trees.insert(place.clone());
            let Ok(target) = target else { return };
            path = place.with_file_name(target);
            // A loop of links.
            if !is_new && self.trees.contains(&path) {
                return;
            }
        }
    }

    /// Where the directory entry `path` really is. A final link is not followed.
    fn place_of(&mut self, path: &Path) -> PathBuf {
        let resolve = |path: &Path| platform::canonical(path).unwrap_or_else(|_| path.to_owned());
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return resolve(path);
        };
        self.resolved_parents.entry(parent.to_owned()).or_insert_with(|| resolve(parent)).join(name)
    }

    fn covers(&self, path: &Path) -> bool {
        path.ancestors().any(|above| self.trees.contains(above))
            || self.trees.range(path.to_owned()..).next().is_some_and(|next| next.starts_with(path))
            || self.directories.iter().any(|directory| directory.starts_with(path))
    }

    /// Whether there is something at `key`, and it is not protected.
    pub fn may_remove(&mut self, key: &[u8]) -> bool {
        let path = platform::join(self.normalizer.base(), key);
        let place = self.place_of(&path);
        disk::exists(&path) && !self.covers(&path) && !self.covers(&place)
    }

    /// Deletes those of `outputs` that exist and are not protected, and gives their paths.
    pub fn remove_others(&mut self, outputs: &FileList) -> Result<Vec<PathBuf>> {
        let mut removed = Vec::new();
        for (index, key) in outputs.paths.iter().enumerate() {
            if self.may_remove(key) {
                disk::remove_all(&platform::join(self.normalizer.base(), key))?;
                removed.push(outputs.path(index).to_owned());
            }
        }
        Ok(removed)
    }
}
