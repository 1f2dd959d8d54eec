//! The system's watches.
//!
//! On Linux each directory has its own. A recursive watch there is only many single ones, so it
//! would spend the limit on outputs, `target` and `.git`. Elsewhere one recursive watch covers a
//! tree: macOS allows few watches, and each takes 64 KiB on Windows.
//!
//! The system is given only real paths, with no symlink in them. macOS keeps one watch for all the
//! spellings of a directory, such as `/tmp/a` and `/private/tmp/a`, and reports under one of them.
//! So each event is spelled here in every way in which its directory was asked for. An event from
//! any other directory, such as one in the cache that a recursive watch reaches, is dropped.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use notify::event::EventKindMask;
use notify::{Config, Event, PathOp, RecommendedWatcher, Watcher as _};

use super::queue::Queue;
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::threads::lock;
use crate::platform::{self, Identity, hooks};

pub struct Watches {
    system: RecommendedWatcher,
    is_recursive: bool,
    dirs: Watched,
    /// The system's thread reads this, so it must not be locked during a call of `system`.
    spellings: Arc<Mutex<Spellings>>,
    /// The real directories that have a watch of their own.
    own: BTreeMap<PathBuf, Extent>,
}

/// Each directory as it was asked for, with its real path.
pub type Watched = BTreeMap<PathBuf, PathBuf>;

/// Each real directory, with the paths by which it was asked for.
type Spellings = BTreeMap<PathBuf, BTreeSet<PathBuf>>;

/// Whether directories below a watched one are likely to need a watch too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Extent {
    Directory,
    Tree,
}

impl Watches {
    pub fn new(queue: Arc<Queue>) -> Result<Watches> {
        let spellings = Arc::new(Mutex::default());
        let known = spellings.clone();
        let pass_on = move |event: notify::Result<Event>| match event {
            Ok(event) if !event.need_rescan() => {
                let paths = event.paths.iter().flat_map(|real| spell(&lock(&known), real));
                paths.for_each(|path| queue.push(path, event.kind));
            }
            _ => queue.note_lost_events(),
        };
        // Reads must cause no event, or the work would wake itself by reading its inputs.
        let config = Config::default().with_event_kinds(EventKindMask::CORE);
        let system = RecommendedWatcher::new(pass_on, config.with_follow_symlinks(false));
        Ok(Watches {
            system: system.map_err(explain)?,
            is_recursive: cfg!(any(windows, target_os = "macos")) || hooks::recursive_watches(),
            dirs: Watched::new(),
            spellings,
            own: BTreeMap::new(),
        })
    }

    pub fn has(&self, dir: &Path) -> bool {
        self.dirs.contains_key(dir)
    }

    /// Watches `dirs`. A directory that is gone or cannot be read is skipped, and left for the work
    /// to report.
    pub fn add(&mut self, dirs: &[PathBuf], extent: Extent) -> Result<()> {
        let extent = if self.is_recursive { extent } else { Extent::Directory };
        let mut waiting = Vec::new();
        for dir in dirs {
            let is_enough = |real| self.own.get(real).is_none_or(|own| *own >= extent);
            if self.dirs.get(dir).is_some_and(is_enough) {
                continue;
            }
            let Ok(real) = platform::canonical(dir) else { continue };
            lock(&self.spellings).entry(real.clone()).or_default().insert(dir.clone());
            self.dirs.insert(dir.clone(), real.clone());
            if self.own.contains_key(&real) || !self.inherits(&real) {
                hooks::step("watch", dir).map_err(|error| explain(notify::Error::io(error)))?;
                // A watch that is there is asked for again, since its directory may be a new one.
                let own = self.own.entry(real.clone()).or_insert(extent);
                *own = extent.max(*own);
                waiting.push(match own {
                    Extent::Directory => PathOp::watch_non_recursive(real),
                    Extent::Tree => PathOp::watch_recursive(real),
                });
            }
        }
        if hooks::recursive_watches() {
            // On Linux, the system's thread extends a recursive watch to a new directory only after
            // it has reported that directory. This call waits for it.
            drop(self.system.watched_paths());
        }
        while !waiting.is_empty()
            && let Err(failure) = self.system.update_paths(waiting)
        {
            let Some(origin) = failure.origin.filter(|_| is_out_of_reach(&failure.source)) else {
                return Err(explain(failure.source));
            };
            self.own.remove(origin.as_path());
            let unwatched = lock(&self.spellings).remove(origin.as_path());
            unwatched.iter().flatten().for_each(|dir| drop(self.dirs.remove(dir)));
            waiting = failure.remaining;
        }
        Ok(())
    }

    /// Whether a recursive watch reaches the directory `real`. None passes a mount point.
    fn inherits(&self, real: &Path) -> bool {
        let is_tree = |above: &&Path| self.own.get(*above) == Some(&Extent::Tree);
        let shares_device = |tree| match [real, tree].map(Identity::of_target) {
            [Ok(real), Ok(tree)] => real.has_device_of(&tree),
            _ => false,
        };
        self.is_recursive && real.ancestors().find(is_tree).is_some_and(shares_device)
    }

    /// Ends the watches at and below `top`.
    pub fn remove_within(&mut self, top: &Path) {
        let below = self.dirs.range(top.to_owned()..).map(|(dir, _)| dir);
        let below = Vec::from_iter(below.take_while(|dir| dir.starts_with(top)).cloned());
        let removed = below.iter().filter_map(|dir| self.dirs.remove_entry(dir)).collect();
        self.discard(&removed);
    }

    /// Forgets which directories are watched, and returns them for [`Watches::discard`]. Their
    /// watches stay active meanwhile, so that no event is lost.
    pub fn set_aside(&mut self) -> Watched {
        std::mem::take(&mut self.dirs)
    }

    /// Ends the watches that were set aside and not added again.
    pub fn discard(&mut self, set_aside: &Watched) {
        let gone = set_aside.iter().filter(|(dir, real)| self.dirs.get(*dir) != Some(real));
        // Going backwards takes a directory after those that inherit its watch.
        for (dir, real) in gone.rev() {
            let mut spellings = lock(&self.spellings);
            if spellings.get_mut(real).is_some_and(|all| all.remove(dir) && all.is_empty()) {
                spellings.remove(real);
            }
            let next = spellings.range(real.clone()..).next().map(|(next, _)| next);
            let is_needed = next.is_some_and(|next| match self.own.get(real) {
                Some(Extent::Tree) => next.starts_with(real),
                _ => next == real,
            });
            drop(spellings);
            if !is_needed && self.own.remove(real).is_some() {
                // This fails if the directory is gone, since the system has then dropped the watch.
                let _ = self.system.unwatch(real);
            }
        }
    }
}

/// The paths by which `real`, or the directory that holds it, was asked for.
fn spell(spellings: &Spellings, real: &Path) -> BTreeSet<PathBuf> {
    let of = |real: &Path| spellings.get(real).into_iter().flatten();
    let as_entry = real.parent().zip(real.file_name()).into_iter();
    let as_entry = as_entry.flat_map(|(dir, name)| of(dir).map(move |dir| dir.join(name)));
    as_entry.chain(of(real).cloned()).collect()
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
    // The directory at which the limit was reached is arbitrary, so the message leaves it out.
    let cause = error.set_paths(Vec::new()).to_string();
    let cause = cause.trim_end_matches('.');
    Error::new(ErrorKind::Io, format_args!("the system cannot watch the files: {cause}{advice}"))
}
