//! The system's watches.
//!
//! On Linux each directory has its own. A recursive watch there is only many single ones, so it
//! would spend the limit on outputs, `target` and `.git`. Elsewhere one recursive watch covers a
//! tree: macOS allows few watches, and each takes 64 KiB on Windows. The listener passes over the
//! events that such a watch brings from directories of no interest.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::event::EventKindMask;
use notify::{Config, Event, PathOp, RecommendedWatcher, Watcher as _};

use super::queue::Queue;
use crate::error::{Error, ErrorKind, Result};
use crate::platform::{self, Identity, hooks};

const HAS_RECURSIVE_WATCHES: bool = cfg!(any(windows, target_os = "macos"));

pub struct Watches {
    system: RecommendedWatcher,
    dirs: Watched,
}

pub type Watched = BTreeMap<PathBuf, Coverage>;

/// Whether directories below a watched one are likely to need a watch too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Directory,
    Tree,
}

/// How a directory's events arrive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coverage {
    Own(Extent),
    /// By the recursive watch of a directory above it.
    Inherited,
}

impl Watches {
    pub fn new(queue: Arc<Queue>) -> Result<Watches> {
        let pass_on = move |event: notify::Result<Event>| match event {
            Ok(event) if !event.need_rescan() => {
                event.paths.into_iter().for_each(|path| queue.push(path, event.kind));
            }
            _ => queue.note_lost_events(),
        };
        // Reads must cause no event, or the work would wake itself by reading its inputs.
        let config = Config::default().with_event_kinds(EventKindMask::CORE);
        let system = RecommendedWatcher::new(pass_on, config).map_err(explain)?;
        Ok(Watches { system, dirs: Watched::new() })
    }

    pub fn has(&self, dir: &Path) -> bool {
        self.dirs.contains_key(dir)
    }

    /// Watches `dirs`. A directory that is gone or cannot be read is skipped, and left for the work
    /// to report.
    pub fn add(&mut self, dirs: &[PathBuf], extent: Extent) -> Result<()> {
        let extent = if HAS_RECURSIVE_WATCHES { extent } else { Extent::Directory };
        let mut waiting = Vec::new();
        for dir in dirs {
            let coverage = match self.dirs.get(dir) {
                Some(Coverage::Own(Extent::Directory)) if extent == Extent::Tree => {
                    Coverage::Own(extent)
                }
                Some(_) => continue,
                None if self.inherits(dir) => Coverage::Inherited,
                None => Coverage::Own(extent),
            };
            self.dirs.insert(dir.clone(), coverage);
            if coverage != Coverage::Inherited {
                hooks::step("watch", dir).map_err(|error| explain(notify::Error::io(error)))?;
                waiting.push(match extent {
                    Extent::Directory => PathOp::watch_non_recursive(dir),
                    Extent::Tree => PathOp::watch_recursive(dir),
                });
            }
        }
        while !waiting.is_empty()
            && let Err(failure) = self.system.update_paths(waiting)
        {
            match failure.origin.filter(|_| is_out_of_reach(&failure.source)) {
                Some(origin) => _ = self.dirs.remove(origin.as_path()),
                None => return Err(explain(failure.source)),
            }
            waiting = failure.remaining;
        }
        Ok(())
    }

    /// Whether a recursive watch reaches `dir`. None passes a symlink or a mount point.
    fn inherits(&self, dir: &Path) -> bool {
        let Some(parent) = dir.parent().filter(|_| HAS_RECURSIVE_WATCHES) else { return false };
        matches!(self.dirs.get(parent), Some(Coverage::Own(Extent::Tree) | Coverage::Inherited))
            && !dir.is_symlink()
            && matches!(
                [dir, parent].map(Identity::of_target),
                [Ok(dir), Ok(parent)] if dir.has_device_of(&parent)
            )
    }

    /// Ends the watches at and below `top`.
    pub fn remove_within(&mut self, top: &Path) {
        let below = self.dirs.range(top.to_owned()..).map(|(dir, _)| dir);
        for dir in Vec::from_iter(below.take_while(|dir| dir.starts_with(top)).cloned()) {
            if self.dirs.remove(&dir) != Some(Coverage::Inherited) {
                // This fails if the directory is gone, since the system has then dropped the watch
                // itself.
                let _ = self.system.unwatch(&dir);
            }
        }
    }

    /// Forgets which directories are watched, and returns them for [`Watches::discard`]. Their
    /// watches stay active meanwhile, so that no event is lost.
    pub fn set_aside(&mut self) -> Watched {
        std::mem::take(&mut self.dirs)
    }

    /// Ends the watches that were set aside and not added again.
    pub fn discard(&mut self, set_aside: &Watched) {
        let has_own = |dirs: &Watched, dir: &Path| matches!(dirs.get(dir), Some(Coverage::Own(_)));
        for dir in set_aside.keys() {
            if has_own(set_aside, dir) && !has_own(&self.dirs, dir) {
                let _ = self.system.unwatch(dir);
            }
        }
    }
}

fn is_out_of_reach(error: &notify::Error) -> bool {
    match &error.kind {
        notify::ErrorKind::Io(error) => {
            platform::is_absent(error) || error.kind() == io::ErrorKind::PermissionDenied
        }
        kind => matches!(kind, notify::ErrorKind::PathNotFound),
    }
}

fn explain(error: notify::Error) -> Error {
    let advice = match &error.kind {
        _ if !cfg!(target_os = "linux") => "",
        notify::ErrorKind::Io(cause) if cause.kind() != io::ErrorKind::StorageFull => {
            ". If too many programs are watching, raise fs.inotify.max_user_instances with sysctl"
        }
        _ => {
            ". Each directory takes one watch: raise fs.inotify.max_user_watches with sysctl, \
             or exclude some"
        }
    };
    // The message leaves out the directory at which the limit was reached, since that one is
    // arbitrary.
    let cause = error.set_paths(Vec::new()).to_string();
    let cause = cause.trim_end_matches('.');
    Error::new(ErrorKind::Io, format_args!("the system cannot watch the files: {cause}{advice}"))
}
