//! The trash, where a file goes if it must be removed or overwritten and may be a user's.
//!
//! It needs no lock. Whoever adds a file makes its folder again if a collection has just taken it.

use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, io, mem};

use walkdir::WalkDir;

use crate::error::{IoContext, Result};
use crate::platform::{self, hooks};
use crate::store::{disk, names};

/// How long a file stays in the trash, unless a collection has asked for longer.
pub const DEFAULT_AGE: Duration = Duration::from_secs(7 * 86_400);
const MAX_ATTEMPTS: usize = 100;

/// Is told the files that went to the trash, and the folder that has them.
type OnTrashed = Box<dyn Fn(&[PathBuf], &Path) + Send>;

/// One folder in the trash, created on first use, in which files keep their normal paths. When it
/// is dropped, it gives one warning for all of them.
pub struct Trash {
    root: PathBuf,
    cache: PathBuf,
    pub on_trashed: OnTrashed,
    is_aged: bool,
    folder: Option<PathBuf>,
    moved: Vec<PathBuf>,
    /// The files of which the folder has a copy that may turn out to be needless.
    backed_up: Vec<PathBuf>,
}

impl Trash {
    /// The trash in the directory `cache`, or in `root` if the cache cannot be written.
    pub fn new(root: &Path, cache: &Path) -> Trash {
        let on_trashed = Box::new(|files: &[PathBuf], folder: &Path| {
            tracing::warn!(?files, ?folder, "files that may be a user's are in the trash");
        });
        let [moved, backed_up] = Default::default();
        let [root, cache] = [root, cache].map(Path::to_owned);
        Trash { root, cache, on_trashed, is_aged: false, folder: None, moved, backed_up }
    }

    pub(super) fn move_in(&mut self, path: &[u8]) -> Result<()> {
        let path = platform::as_path(path);
        self.put(path, move_to).cannot("move to the trash", &self.root.join(path))?;
        self.moved.push(path.to_owned());
        Ok(())
    }

    /// Copies a plain file to the trash, and gives the folder that has the copy.
    pub fn copy_in(&mut self, path: &[u8]) -> Result<PathBuf> {
        let path = platform::as_path(path);
        self.put(path, copy_to).cannot("copy to the trash", &self.root.join(path))
    }

    /// Copies a plain file that may be about to be overwritten. The copy stays only if it is.
    pub fn back_up(&mut self, path: &[u8]) -> Result<()> {
        let file = platform::join(&self.root, path);
        let is_plain = file.symlink_metadata().is_ok_and(|found| found.is_file());
        if is_plain && platform::open_to_read(&file).is_ok() {
            self.copy_in(path)?;
            self.backed_up.push(platform::as_path(path).to_owned());
        }
        Ok(())
    }

    fn put(&mut self, path: &Path, put: fn(&Path, &Path) -> io::Result<()>) -> io::Result<PathBuf> {
        // Two files of one path need a folder each, or the second would replace the first.
        let is_taken = |folder: &PathBuf| {
            let found = place_in(folder, path).symlink_metadata();
            !found.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        };
        if self.folder.as_ref().is_some_and(is_taken) {
            self.close_folder();
        }
        let from = self.root.join(path);
        let mut attempts = 0;
        loop {
            attempts += 1;
            let folder = self.folder.take().map_or_else(|| self.new_folder(), Ok);
            let done = folder.and_then(|folder| {
                self.folder = Some(folder.clone());
                put(&from, &place_in(&folder, path)).map(|()| folder)
            });
            let was_collected =
                done.as_ref().is_err_and(platform::is_absent) && disk::exists(&from);
            if !was_collected || attempts == MAX_ATTEMPTS {
                return done;
            }
        }
    }

    /// Whoever adds to the trash also ages it, so that it is bounded in a cache with no collection.
    fn new_folder(&mut self) -> io::Result<PathBuf> {
        let asked = fs::read_to_string(self.age_note()).ok().and_then(|it| it.parse().ok());
        if !mem::replace(&mut self.is_aged, true)
            && let Err(error) =
                self.remove_older_than(asked.map_or(DEFAULT_AGE, Duration::from_secs))
        {
            tracing::debug!(%error, "old trash stays");
        }
        // The name starts with the time, by which the folder ages.
        let seconds = hooks::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let name = format!("{seconds}-{:08x}", platform::unique_number() as u32);
        let create =
            |trash: PathBuf| fs::create_dir_all(trash.join(&name)).map(|()| trash.join(&name));
        let [usual, fallback] = self.directories();
        match create(usual) {
            Err(error) if error.kind() != io::ErrorKind::NotFound && self.root.is_absolute() => {
                create(fallback)
            }
            created => created,
        }
    }

    /// Gives the warning for the files so far. Later ones get a new folder.
    pub fn close_folder(&mut self) {
        let Some(folder) = self.folder.take() else { return };
        let mut files = mem::take(&mut self.moved);
        for path in mem::take(&mut self.backed_up) {
            let copy = place_in(&folder, &path);
            if hash_of(&copy).is_none_or(|hash| Some(hash) != hash_of(&self.root.join(&path))) {
                files.push(path);
            } else if platform::remove_file(&copy).is_ok() {
                let above = copy.ancestors().skip(1);
                let mut in_trash = above.take_while(|dir| *dir != self.cache && *dir != self.root);
                // This ends at the first directory that holds something else.
                let _ = in_trash.try_for_each(fs::remove_dir);
            }
        }
        files.sort();
        if !files.is_empty() {
            (self.on_trashed)(&files, &folder);
        }
    }

    pub fn directories(&self) -> [PathBuf; 2] {
        [&self.cache, &self.root].map(|dir| dir.join(["trash", names::TRASH].concat()))
    }

    /// This file holds the age in seconds that the last collection asked for, if that is longer than
    /// the default. Those who add to the trash may know nothing else of that collection.
    fn age_note(&self) -> PathBuf {
        self.cache.join(["age", names::TRASH].concat())
    }

    /// Deletes what went to the trash at least `age` ago, and gives the number of bytes that it held.
    pub fn collect(&self, age: Duration) -> Result<u64> {
        // A cache that is absent or read-only gets no note, and has no new trash either.
        let _ = match age > DEFAULT_AGE {
            true => fs::write(self.age_note(), age.as_secs().to_string()),
            false => fs::remove_file(self.age_note()),
        };
        self.remove_older_than(age)
    }

    /// A folder that cannot be removed does not stop the rest, and gives the error at the end.
    fn remove_older_than(&self, age: Duration) -> Result<u64> {
        let newest = hooks::now().checked_sub(age);
        let mut bytes = 0;
        let mut failure = Ok(());
        for trash in self.directories().iter().filter(|trash| trash.is_absolute()) {
            // The walk must end first. It holds the last folder open, which Windows may not remove.
            for folder in Vec::from_iter(WalkDir::new(trash).min_depth(1).max_depth(1)) {
                let Some(folder) = disk::walked(folder, trash)? else { continue };
                if time_of(folder.path()).zip(newest).is_some_and(|(made, newest)| made <= newest) {
                    failure = failure.and(remove_folder(folder.path()).map(|size| bytes += size));
                }
            }
            // This fails while the trash still holds a folder, as it should.
            let _ = fs::remove_dir(trash);
        }
        failure.map(|()| bytes)
    }
}

impl Drop for Trash {
    fn drop(&mut self) {
        self.close_folder();
    }
}

/// A path outside the root keeps only its names, so that it cannot lead out of the folder.
fn place_in(folder: &Path, path: &Path) -> PathBuf {
    let names = path.components().filter(|part| matches!(part, Component::Normal(_)));
    folder.join(PathBuf::from_iter(names))
}

fn time_of(folder: &Path) -> Option<SystemTime> {
    let (seconds, _) = folder.file_name()?.to_str()?.split_once('-')?;
    UNIX_EPOCH.checked_add(Duration::from_secs(seconds.parse().ok()?))
}

fn hash_of(file: &Path) -> Option<blake3::Hash> {
    Some(blake3::Hasher::new().update_reader(platform::open_to_read(file).ok()?).ok()?.finalize())
}

fn remove_folder(folder: &Path) -> Result<u64> {
    // A directory came here with its mode, which may forbid emptying it.
    let all = WalkDir::new(folder).follow_root_links(false).into_iter().flatten();
    all.filter(|entry| entry.file_type().is_dir())
        .for_each(|dir| drop(platform::make_writable(dir.path())));
    let bytes = disk::files_below(folder)?.iter().map(|(_, stat)| stat.size).sum();
    match hooks::step("remove", folder).and_then(|()| platform::remove_dir_all(folder)) {
        // A build is adding to this folder, which is left for the next collection.
        Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => Ok(0),
        removed => disk::unless_absent(removed).cannot("remove", folder).map(|()| bytes),
    }
}

fn copy_to(from: &Path, to: &Path) -> io::Result<()> {
    disk::create_parent(to)?;
    platform::retry(|| fs::copy(from, to)).map(drop)
}

/// Moves a file or a symlink, to another file system too.
fn move_to(from: &Path, to: &Path) -> io::Result<()> {
    disk::create_parent(to)?;
    match disk::rename(from, to) {
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {}
        renamed => return renamed,
    }
    let kind = from.symlink_metadata()?.file_type();
    // A FIFO or a socket holds nothing to keep.
    if kind.is_symlink() {
        platform::symlink(&from.read_link()?, to)?;
    } else if kind.is_file() {
        copy_to(from, to)?;
    }
    platform::remove_file(from)
}
