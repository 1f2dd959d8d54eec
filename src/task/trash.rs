//! Where files go that are in an output's way and may be a user's.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;
use std::{fs, io};

use super::reason::FirstFew;
use super::state::lock_if_writable;
use super::{Site, TaskCache, tree};
use crate::error::{IoContext, Result};
use crate::platform::{self, hooks};
use crate::store::lock::{Lock, Sharing};
use crate::store::{disk, names};

/// The trash of a cache, and the one that serves when the cache cannot be written.
pub fn folders(cache: &TaskCache) -> [PathBuf; 2] {
    let name = ["trash", names::TRASH].concat();
    [cache.dir().path().join(&name), cache.dir().root().given.join(name)]
}

/// Builds share it while they move files to the trash. A collection holds it alone.
pub fn lock_path(cache: &TaskCache) -> PathBuf {
    cache.states().join("trash-lock")
}

/// One folder in the trash, in which files keep their paths. Dropping it warns of them.
pub struct Trash<'a> {
    site: &'a Site,
    id: &'a str,
    folder: Option<PathBuf>,
    moved: Vec<PathBuf>,
    no_collection: Option<Lock>,
}

impl<'a> Trash<'a> {
    pub fn new(site: &'a Site, id: &'a str) -> Trash<'a> {
        Trash { site, id, folder: None, moved: Vec::new(), no_collection: None }
    }

    pub fn take(&mut self, key: &[u8]) -> Result<()> {
        let from = self.site.path_of(key);
        self.keep_collections_out()?;
        let moved = self.folder().and_then(|folder| move_to(&from, &platform::join(folder, key)));
        moved.cannot("move to the trash", &from)?;
        self.moved.push(tree::to_path(key));
        Ok(())
    }

    /// Leaves the files where they are, and gives the folder that has their copies.
    pub fn copy_in(mut self, files: &[&[u8]]) -> Result<PathBuf> {
        self.keep_collections_out()?;
        let [usual, _] = folders(&self.site.cache);
        let folder = self.folder().cannot("create", &usual)?.to_owned();
        for key in files {
            let (from, to) = (self.site.path_of(key), platform::join(&folder, key));
            let copied = disk::create_parent(&to).and_then(|()| fs::copy(&from, &to));
            copied.cannot("copy to the trash", &from)?;
        }
        Ok(folder)
    }

    fn keep_collections_out(&mut self) -> Result<()> {
        if self.folder.is_none() {
            let cache = &self.site.cache;
            self.no_collection = lock_if_writable(cache, &lock_path(cache), Sharing::Shared)?.ok();
        }
        Ok(())
    }

    fn folder(&mut self) -> io::Result<&Path> {
        let folder = match self.folder.take() {
            Some(folder) => folder,
            None => {
                let seconds = hooks::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
                let name = format!("{seconds}-{:08x}", platform::unique_number() as u32);
                let [usual, spare] = folders(&self.site.cache).map(|trash| trash.join(&name));
                let create = |dir: PathBuf| fs::create_dir_all(&dir).map(|()| dir);
                create(usual).or_else(|_| create(spare))?
            }
        };
        Ok(self.folder.insert(folder))
    }
}

impl Drop for Trash<'_> {
    fn drop(&mut self) {
        let Some(folder) = self.folder.as_ref().filter(|_| !self.moved.is_empty()) else { return };
        self.moved.sort();
        let (files, folder) = (FirstFew("file", &self.moved), folder.display());
        self.site.cache.warn(
            Some(self.id),
            format_args!("moved {files}, which no run recorded, out of the outputs to {folder}"),
        );
    }
}

fn move_to(from: &Path, to: &Path) -> io::Result<()> {
    // What is left of a directory follows the files that were taken out of it.
    if !disk::exists(to) {
        disk::create_parent(to)?;
        match disk::rename(from, to) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {}
            renamed => return renamed,
        }
    }
    let kind = from.symlink_metadata()?.file_type();
    if kind.is_dir() {
        fs::create_dir_all(to)?;
        for entry in fs::read_dir(from)?.collect::<io::Result<Vec<_>>>()? {
            move_to(&entry.path(), &to.join(entry.file_name()))?;
        }
        return fs::remove_dir(from);
    }
    // A FIFO or a socket holds nothing to keep.
    if kind.is_symlink() {
        platform::symlink(&from.read_link()?, to)?;
    } else if kind.is_file() {
        fs::copy(from, to)?;
    }
    fs::remove_file(from)
}
