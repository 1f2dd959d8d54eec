//! Whether a path can have changed since the work began, for a file that is stamped afterwards.
//!
//! A file's times tell whether it was written. A directory's times also change whenever it gains or
//! loses an entry, which the work's own outputs make it do. So before the work first writes in a
//! directory, that directory is noted, and the note decides in place of its times.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::parallel::threads::lock;
use crate::platform::{self, FileKind, Identity, Routes, Stat, Step};
use crate::stamp::FileTime;

pub struct WorkStart {
    time: FileTime,
    /// Directories as they were when the work began, by their paths with no symlink.
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    /// The directories that the work has written in, as it spelled them.
    written_in: HashSet<PathBuf>,
    identities: HashMap<PathBuf, Identity>,
    names: HashMap<PathBuf, HashSet<OsString>>,
}

impl WorkStart {
    pub fn new(time: FileTime, root: &Path) -> WorkStart {
        let start = WorkStart { time, notes: Mutex::default() };
        // Other programs keep the directories above a root busy, such as `/tmp`.
        Routes::default().follow(root, &mut |step| {
            lock(&start.notes).identities.extend(step.identity().map(|id| (step.path.into(), id)));
        });
        start
    }

    /// Whether the work began after the last change to the file that has `stat`.
    pub fn follows(&self, stat: &Stat) -> bool {
        self.time.is_after(stat)
    }

    /// Whether the file that has `stat` has certainly changed since the work began.
    pub fn precedes(&self, stat: &Stat) -> bool {
        self.time.is_before(stat)
    }

    /// Notes the directories whose times a write to the absolute `path` is about to change.
    pub fn before_write(&self, path: &Path) {
        let mut notes = lock(&self.notes);
        let is_there = |dir: &&Path| notes.written_in.contains(*dir) || dir.is_dir();
        let Some(dir) = path.ancestors().skip(1).find(is_there) else { return };
        if !notes.written_in.insert(dir.to_owned()) {
            return;
        }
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

    /// For each of the absolute `paths`, whether it or its route may have changed.
    pub fn find_changed(&self, paths: impl Iterator<Item = PathBuf>) -> Vec<bool> {
        let mut routes = Routes::default();
        let has_changed = |path: PathBuf| {
            let mut is_unchanged = true;
            routes.follow(&path, &mut |step| {
                is_unchanged &= self.is_as_it_was(&step, &lock(&self.notes));
            });
            if !is_unchanged {
                // The next path may pass the same directory, which must then be shown again.
                routes = Routes::default();
            }
            !is_unchanged
        };
        paths.map(has_changed).collect()
    }

    fn is_as_it_was(&self, step: &Step, notes: &Notes) -> bool {
        let parent = step.path.parent().unwrap_or(step.path);
        let stat = match step.found {
            Ok(found) => platform::stat_of(found),
            Err(error) if platform::is_absent(error) => {
                let names = notes.names.get(parent).zip(step.path.file_name());
                return names.is_some_and(|(names, name)| !names.contains(name))
                    || self.is_untouched(parent);
            }
            Err(_) => return false,
        };
        if self.follows(&stat) {
            return true;
        }
        // A directory on the way counts only if another may have stood in its place. That takes a
        // rename, which changes its parent, and changes its own ctime but not its mtime.
        let may_be_renamed = stat.has_ctime() && stat.ctime != stat.mtime;
        let is_noted = || {
            notes
                .identities
                .get(step.path)
                .is_some_and(|noted| step.identity().as_ref() == Some(noted))
        };
        stat.kind == FileKind::Dir
            && !step.is_last
            && ((is_noted() && !may_be_renamed) || self.is_untouched(parent))
    }

    fn is_untouched(&self, path: &Path) -> bool {
        platform::lstat(path).is_ok_and(|stat| self.follows(&stat))
    }
}
