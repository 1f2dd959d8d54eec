//! The trash, where a file goes if it is in an output's way and may be the user's.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;
use std::{fs, io};

use crate::error::{IoContext, Result};
use crate::platform::{self, hooks};
use crate::store::lock::{Lock, Sharing};
use crate::store::{disk, names};
use crate::task::define::{Project, TaskCache};
use crate::task::paths;
use crate::task::report::FirstFew;

/// The trash in the cache, and the one in the root that is used if the cache cannot be written.
pub fn folders(cache: &TaskCache) -> [PathBuf; 2] {
    let name = ["trash", names::TRASH].concat();
    [cache.dir().path().join(&name), cache.dir().root().given.join(name)]
}

/// Builds hold this lock shared while they move files in, and a collection holds it exclusively.
pub fn lock_path(cache: &TaskCache) -> PathBuf {
    cache.states_dir().join("trash-lock")
}

/// One folder in the trash, created on first use, in which files keep their relative paths. When it
/// is dropped, it sends one warning for all the files that were moved in.
pub struct Trash<'a> {
    project: &'a Project,
    id: &'a str,
    folder: Option<PathBuf>,
    moved: Vec<PathBuf>,
    no_collection: Option<Lock>,
}

impl<'a> Trash<'a> {
    pub fn new(project: &'a Project, id: &'a str) -> Trash<'a> {
        Trash { project, id, folder: None, moved: Vec::new(), no_collection: None }
    }

    pub fn move_in(&mut self, path: &[u8]) -> Result<()> {
        let from = self.project.absolute(path);
        self.keep_collections_out()?;
        let moved = self.folder().and_then(|folder| move_to(&from, &platform::join(folder, path)));
        moved.cannot("move to the trash", &from)?;
        self.moved.push(paths::to_path_buf(path));
        Ok(())
    }

    /// Copies `files` to the trash, and gives the folder that has the copies.
    pub fn copy_in(mut self, files: &[&[u8]]) -> Result<PathBuf> {
        self.keep_collections_out()?;
        let [usual, _] = folders(&self.project.cache);
        let folder = self.folder().cannot("create", &usual)?.to_owned();
        for path in files {
            let from = self.project.absolute(path);
            let to = platform::join(&folder, path);
            let copied = disk::create_parent(&to).and_then(|()| fs::copy(&from, &to));
            copied.cannot("copy to the trash", &from)?;
        }
        Ok(folder)
    }

    fn keep_collections_out(&mut self) -> Result<()> {
        if self.folder.is_none() {
            let cache = &self.project.cache;
            self.no_collection = cache.lock_if_writable(&lock_path(cache), Sharing::Shared)?.ok();
        }
        Ok(())
    }

    fn folder(&mut self) -> io::Result<&Path> {
        let folder = match self.folder.take() {
            Some(folder) => folder,
            None => {
                let seconds = hooks::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
                let name = format!("{seconds}-{:08x}", platform::unique_number() as u32);
                let [usual, fallback] = folders(&self.project.cache).map(|trash| trash.join(&name));
                let create = |dir: PathBuf| fs::create_dir_all(&dir).map(|()| dir);
                create(usual).or_else(|_| create(fallback))?
            }
        };
        Ok(self.folder.insert(folder))
    }
}

impl Drop for Trash<'_> {
    fn drop(&mut self) {
        let Some(folder) = self.folder.as_ref().filter(|_| !self.moved.is_empty()) else { return };
        self.moved.sort();
        let files = FirstFew("file", &self.moved);
        let folder = folder.display();
        self.project.cache.warn(
            Some(self.id),
            format_args!("moved {files}, which no run recorded, out of the outputs to {folder}"),
        );
    }
}

/// Renames `from`, or else moves it piece by piece. That is needed across file systems, and for a
/// directory that is in the trash already because some of its files were moved before it.
fn move_to(from: &Path, to: &Path) -> io::Result<()> {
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
