//! The trash, where a file goes if it is in an output's way and may be the user's.

use std::path::{Path, PathBuf};
use std::{fs, io};

use walkdir::WalkDir;

use crate::error::{IoContext, Result};
use crate::outputs::trash::{inside, move_to, new_folder_name};
use crate::platform::{self, FileKind};
use crate::store::disk;
use crate::store::lock::{Lock, Sharing};
use crate::task::define::{Project, TaskCache};
use crate::task::paths;
use crate::task::report::FirstFew;
use crate::task::snapshots::FlatSnapshot;

/// The trash in the cache, and the one in the root that is used if the cache cannot be written.
pub fn folders(cache: &TaskCache) -> [PathBuf; 2] {
    [inside(&cache.dir().trash_parent()), inside(&cache.dir().root().given)]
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

    /// Moves in what the scan of these outputs skipped. That is the cache of a tool which the task
    /// ran and which uses restamp too. If it stayed, it would describe outputs that are gone.
    pub fn move_in_nested_caches<'p>(
        &mut self,
        scanned: &FlatSnapshot,
        outputs: impl Iterator<Item = &'p [u8]>,
    ) -> Result<()> {
        // A scan shows that it skipped something by dropping the directory's ctime.
        let has_skipped_files = |dir: &&[u8]| {
            scanned.get(dir).is_some_and(|it| it.stat.kind == FileKind::Dir && !it.stat.has_ctime())
        };
        let mut skipped = Vec::new();
        for top in outputs.filter(has_skipped_files).map(|dir| self.project.absolute(dir)) {
            let mut walk = WalkDir::new(&top).min_depth(1).into_iter();
            while let Some(found) = walk.next() {
                let Some(found) = disk::walked(found, &top)? else { continue };
                let relative = found.path().strip_prefix(&self.project.root);
                let path = platform::slash_bytes(relative.unwrap_or(found.path()));
                if scanned.get(&path).is_none() {
                    skipped.push(path.into_owned());
                    if found.file_type().is_dir() {
                        walk.skip_current_dir();
                    }
                }
            }
        }
        skipped.iter().try_for_each(|path| self.move_in(path))
    }

    /// Copies `files` to the trash, and gives the folder that has the copies.
    pub fn copy_in(mut self, files: &[&[u8]]) -> Result<PathBuf> {
        self.keep_collections_out()?;
        let [usual, _] = folders(&self.project.cache);
        let folder = self.folder().cannot("create", &usual)?.to_owned();
        for path in files {
            let from = self.project.absolute(path);
            let to = platform::join(&folder, path);
            let copied =
                disk::create_parent(&to).and_then(|()| platform::retry(|| fs::copy(&from, &to)));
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
                let name = new_folder_name();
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
