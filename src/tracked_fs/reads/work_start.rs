//! Whether a path can have changed since the work began, for a file that is stamped afterwards.
//!
//! A file's times tell whether it was written. A directory's times also change whenever it gains or
//! loses an entry, as it does when the work writes an output there. So before the work first writes
//! in a directory, that directory's identity and the names in it are noted, and the note decides in
//! place of its times.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use crate::parallel::threads::lock;
use crate::platform::{self, FileKind, Identity, Routes, Stat, Step};
use crate::stamp::FileTime;

/// A directory of this size has about a thousand entries.
const SMALL_DIRECTORY_BYTES: u64 = 32 << 10;

/// Which directories are worth listing before a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listings {
    All,
    /// Only the small ones, for work that may well never look for a file.
    Small,
}

/// Clones share their notes.
#[derive(Clone)]
pub struct WorkStart {
    time: FileTime,
    /// When `time` had been read.
    read_at: Instant,
    /// Directories as they were when the work began, by their paths with no symlink.
    notes: Arc<Mutex<Notes>>,
}

#[derive(Default)]
struct Notes {
    /// The directories that the work has written in, as it spelled them.
    written_in: HashSet<PathBuf>,
    identities: HashMap<PathBuf, Identity>,
    names: HashMap<PathBuf, HashSet<OsString>>,
}

impl Notes {
    fn was_absent(&self, path: &Path) -> bool {
        let names = path.parent().and_then(|parent| self.names.get(parent));
        names.zip(path.file_name()).is_some_and(|(names, name)| !names.contains(name))
    }
}

impl WorkStart {
    pub fn new(time: FileTime, root: &Path) -> WorkStart {
        let start = WorkStart { time, read_at: Instant::now(), notes: Arc::default() };
        // Other programs keep the directories above a root busy, such as `/tmp`.
        Routes::default().follow(root, &mut |step| {
            lock(&start.notes).identities.extend(step.identity().map(|id| (step.path.into(), id)));
        });
        start
    }

    /// The start of work that begins now, later in the same run. The time is worked out without
    /// reading the file system's clock again. Notes must still be taken through `self`, so that
    /// they hold for all the work of the run.
    pub fn advanced_to_now(&self) -> WorkStart {
        WorkStart { time: self.time.advanced_by(self.read_at.elapsed()), ..self.clone() }
    }

    pub fn time(&self) -> FileTime {
        self.time
    }

    /// Whether the file that has `stat` has certainly changed since the work began.
    pub fn precedes(&self, stat: &Stat) -> bool {
        self.time.is_before(stat)
    }

    /// Notes the directories whose times a write to the absolute `path` is about to change.
    pub fn before_write(&self, path: &Path, listings: Listings) {
        let mut notes = lock(&self.notes);
        let is_there = |dir: &&Path| notes.written_in.contains(*dir) || dir.is_dir();
        let Some(dir) = path.ancestors().skip(1).find(is_there) else { return };
        let is_too_large = || {
            listings == Listings::Small
                && dir.metadata().is_ok_and(|dir| dir.len() > SMALL_DIRECTORY_BYTES)
        };
        if notes.written_in.contains(dir) || is_too_large() {
            return;
        }
        notes.written_in.insert(dir.to_owned());
        let resolved = Routes::default().follow(dir, &mut |step| {
            if self.is_as_it_was(&Step { is_last: false, ..step }, &notes) {
                notes.identities.extend(step.identity().map(|id| (step.path.into(), id)));
            }
        });
        let Some(dir) = resolved else { return };
        let names =
            dir.read_dir().and_then(|all| all.map(|entry| Ok(entry?.file_name())).collect());
        // The stat comes second, so that it shows a change during the listing.
        if let Ok(names) = names
            && self.is_untouched(&dir)
        {
            notes.names.insert(dir, names);
        }
    }

    /// Whether the absolute `path` and its route are certainly as they were. `routes` saves a
    /// second look at the directories that earlier calls found unchanged.
    pub fn is_unchanged(&self, path: &Path, routes: &mut Routes) -> bool {
        let mut is_unchanged = true;
        let end = routes.follow(path, &mut |step| {
            is_unchanged &= self.is_as_it_was(&step, &lock(&self.notes));
        });
        if !is_unchanged {
            // `routes` skips the directories that it has seen. The next path may pass the changed
            // one, so they are forgotten.
            *routes = Routes::default();
        }
        // A directory that was made for outputs is new, but a file that it lacks was absent all
        // along.
        is_unchanged
            || (end.is_none() && path.ancestors().any(|it| lock(&self.notes).was_absent(it)))
    }

    fn is_as_it_was(&self, step: &Step, notes: &Notes) -> bool {
        let parent = step.path.parent().unwrap_or(step.path);
        let stat = match step.found {
            Ok(found) => platform::stat_of(found),
            Err(error) if platform::is_absent(error) => {
                return notes.was_absent(step.path) || self.is_untouched(parent);
            }
            Err(_) => return false,
        };
        if self.time.is_after(&stat) {
            return true;
        }
        // A directory on the way counts as changed only if another may have stood in its place.
        // That needs a rename, which changes its parent, and changes its own ctime but not its
        // mtime.
        let may_be_renamed = stat.has_ctime() && stat.ctime != stat.mtime;
        let noted = notes.identities.get(step.path);
        let is_noted = || noted.is_some() && noted == step.identity().as_ref();
        stat.kind == FileKind::Dir
            && !step.is_last
            && ((is_noted() && !may_be_renamed) || self.is_untouched(parent))
    }

    fn is_untouched(&self, path: &Path) -> bool {
        platform::lstat(path).is_ok_and(|stat| self.time.is_after(&stat))
    }
}
