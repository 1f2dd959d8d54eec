//! The system's watches, one for each directory.
//!
//! A recursive watch would also cover outputs, `target` and `.git`, and spend the limit on them.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::event::EventKindMask;
use notify::{Config, Event, PathOp, RecommendedWatcher, Watcher as _};

use super::queue::Queue;
use crate::error::{Error, ErrorKind, Result};
use crate::platform::{self, hooks};

pub struct Watches {
    system: RecommendedWatcher,
    dirs: BTreeSet<PathBuf>,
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
        Ok(Watches { system, dirs: BTreeSet::new() })
    }

    pub fn has(&self, dir: &Path) -> bool {
        self.dirs.contains(dir)
    }

    /// Watches `dirs`. A directory that is gone or cannot be read is skipped, and left for the work
    /// to report.
    pub fn add(&mut self, dirs: &[PathBuf]) -> Result<()> {
        let mut waiting = Vec::new();
        for dir in dirs.iter().filter(|dir| self.dirs.insert(dir.to_path_buf())) {
            hooks::step("watch", dir).map_err(|error| explain(notify::Error::io(error)))?;
            waiting.push(PathOp::watch_non_recursive(dir));
        }
        while !waiting.is_empty()
            && let Err(failure) = self.system.update_paths(waiting)
        {
            match failure.origin.filter(|_| is_out_of_reach(&failure.source)) {
                Some(origin) => self.dirs.remove(origin.as_path()),
                None => return Err(explain(failure.source)),
            };
            waiting = failure.remaining;
        }
        Ok(())
    }

    /// Ends the watches at and below `top`.
    pub fn remove_within(&mut self, top: &Path) {
        let below = self.dirs.range(top.to_owned()..).take_while(|dir| dir.starts_with(top));
        for dir in Vec::from_iter(below.cloned()) {
            self.dirs.remove(&dir);
            // This fails if the directory is gone, since the system has then dropped the watch
            // itself.
            let _ = self.system.unwatch(&dir);
        }
    }

    /// Forgets which directories are watched, and returns them for [`Watches::discard`]. Their
    /// watches stay active meanwhile, so that no event is lost.
    pub fn set_aside(&mut self) -> BTreeSet<PathBuf> {
        std::mem::take(&mut self.dirs)
    }

    /// Ends the watches that were set aside and not added again.
    pub fn discard(&mut self, set_aside: &BTreeSet<PathBuf>) {
        set_aside.difference(&self.dirs).for_each(|dir| drop(self.system.unwatch(dir)));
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
