//! The system's watches, one for each directory of interest, and what their events mean.
//!
//! A recursive watch would also cover outputs, `target` and `.git`, and spend the limit on them.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Sender;

use notify::event::{EventKindMask, ModifyKind};
use notify::{Config, Event, EventKind, PathOp, RecommendedWatcher, Watcher as _};

use super::interest::{Interests, is_ours};
use super::survey;
use crate::error::{Error, ErrorKind, Result};
use crate::hooks;
use crate::platform::{self, FileKind};

/// Linux gives up on a chain of links here too.
const MOST_HOPS: usize = 40;

/// An event, or `None` just to end a wait.
pub type Message = Option<notify::Result<Event>>;

pub struct Listener {
    system: RecommendedWatcher,
    /// Each place, with the directory above which nothing is watched for it.
    places: std::collections::BTreeMap<PathBuf, PathBuf>,
    dirs: BTreeSet<PathBuf>,
    /// For the target of a link, the links of interest that lead to it.
    links: HashMap<PathBuf, BTreeSet<PathBuf>>,
}

impl Listener {
    pub fn new(messages: Sender<Message>) -> Result<Listener> {
        // No event for a read, or the work's own would wake it.
        let config = Config::default().with_event_kinds(EventKindMask::CORE);
        let system = RecommendedWatcher::new(move |event| drop(messages.send(Some(event))), config);
        let (places, dirs, links) = Default::default();
        Ok(Listener { system: system.map_err(explain)?, places, dirs, links })
    }

    /// Watches what `interests` need now. Old watches go last, so that there is no gap.
    pub fn cover(&mut self, interests: &Interests) -> Result<()> {
        self.places.clear();
        for interest in &interests.0 {
            let top = interest.top();
            self.places.extend(interest.places().into_iter().map(|place| (place, top.clone())));
        }
        self.links.clear();
        let old = std::mem::take(&mut self.dirs);
        self.cover_places(interests, Path::new(""), &mut false)?;
        self.unwatch(old.difference(&self.dirs).cloned().collect());
        Ok(())
    }

    /// Adds to `changed` what an event tells of, and keeps the watches in step with it.
    pub fn interpret(
        &mut self,
        event: notify::Result<Event>,
        interests: &Interests,
        changed: &mut Vec<PathBuf>,
    ) -> Result<()> {
        let is_whole =
            |event: &Event| !event.need_rescan() && hooks::step("event", Path::new("")).is_ok();
        let Some(event) = event.ok().filter(is_whole) else {
            tracing::debug!("events were lost, so everything is looked at again");
            changed.extend(interests.places());
            return self.cover(interests);
        };
        for path in event.paths.iter().filter(|path| !is_ours(path)) {
            if interests.reloads_for(path) {
                changed.extend(interests.places());
                self.cover(interests)?;
            } else if self.follow(path, event.kind, interests)? {
                changed.push(path.clone());
            }
            for link in self.links.get(path).cloned().unwrap_or_default() {
                if link.is_symlink() {
                    self.cover_link(&link)?;
                    changed.push(link);
                }
            }
        }
        Ok(())
    }

    /// Whether what happened at `path` concerns a file of interest.
    fn follow(&mut self, path: &Path, kind: EventKind, interests: &Interests) -> Result<bool> {
        let was_dir = self.dirs.contains(path);
        let is_rename = matches!(kind, EventKind::Modify(ModifyKind::Name(_)));
        let now = platform::lstat(path).map_or(FileKind::Missing, |stat| stat.kind);
        if matches!(kind, EventKind::Modify(_)) && !is_rename && (was_dir || now != FileKind::Dir) {
            return Ok(!was_dir && interests.takes(path));
        }
        // A directory is removed only once it is empty, but a link to one goes with all that it held.
        let is_link_gone =
            was_dir && !matches!(kind, EventKind::Remove(notify::event::RemoveKind::Folder));
        let mut concerns = is_link_gone && !matches!(kind, EventKind::Create(_));
        let below = self.dirs.range(path.to_owned()..).take_while(|dir| dir.starts_with(path));
        self.unwatch(below.cloned().collect());

        self.cover_places(interests, path, &mut concerns)?;
        if now == FileKind::Dir {
            if interests.enters(path) {
                self.cover_trees(interests, vec![path.to_owned()], &mut concerns)?;
            }
        } else if !(was_dir && now == FileKind::Missing) && interests.takes(path) {
            self.cover_link(path)?;
            concerns = true;
        }
        Ok(concerns)
    }

    /// Watches the places at or below `within`, and the directories that lead to them.
    fn cover_places(
        &mut self,
        interests: &Interests,
        within: &Path,
        has_files: &mut bool,
    ) -> Result<()> {
        let places = self
            .places
            .range(within.to_owned()..)
            .take_while(|(place, _)| place.starts_with(within));
        let places: Vec<_> = places.map(|(place, top)| (place.clone(), top.clone())).collect();
        for (place, top) in places.iter().filter(|(place, top)| place != top) {
            // From the top down, so that a directory made meanwhile is either seen or reported.
            let highest = match place.starts_with(top) {
                true => top,
                false => place.ancestors().skip(1).find(|dir| dir.is_dir()).unwrap_or(place),
            };
            let above: Vec<_> =
                place.ancestors().skip(1).take_while(|dir| dir.starts_with(highest)).collect();
            for dir in above.into_iter().rev() {
                if !self.dirs.contains(dir) && dir.is_dir() {
                    self.watch(&[dir.to_owned()])?;
                }
            }
        }
        let mut trees = Vec::new();
        for (place, _) in places {
            self.cover_link(&place)?;
            match platform::stat(&place) {
                Ok(stat) if stat.kind == FileKind::Dir => trees.push(place),
                found => *has_files |= found.is_ok(),
            }
        }
        self.cover_trees(interests, trees, has_files)
    }

    /// Each directory is watched before it is listed, so that no file falls between the two.
    fn cover_trees(
        &mut self,
        interests: &Interests,
        starts: Vec<PathBuf>,
        has_files: &mut bool,
    ) -> Result<()> {
        let mut links = Vec::new();
        let found = |dir: &Path, name: &[u8], kind| {
            if !*has_files || kind == FileKind::Link {
                let file =
                    Some(dir.join(platform::as_path(name))).filter(|file| interests.takes(file));
                *has_files |= file.is_some();
                links.extend(file.filter(|_| kind == FileKind::Link));
            }
        };
        survey::walk(interests, starts, |level| self.watch(level), found)?;
        links.iter().try_for_each(|link| self.cover_link(link))
    }

    /// If `link` is one, watches each step of its way.
    fn cover_link(&mut self, link: &Path) -> Result<()> {
        let mut hop = link.to_owned();
        for _ in 0..MOST_HOPS {
            let Ok(target) = hop.read_link().map(|target| hop.with_file_name(target)) else {
                break;
            };
            let dir = target.parent().and_then(|dir| platform::canonical(dir).ok());
            let (Some(dir), Some(name)) = (dir, target.file_name()) else { break };
            hop = dir.join(name);
            self.links.entry(hop.clone()).or_default().insert(link.to_owned());
            self.watch(&[dir])?;
        }
        Ok(())
    }

    fn watch(&mut self, dirs: &[PathBuf]) -> Result<()> {
        let mut waiting = Vec::new();
        for dir in dirs.iter().filter(|dir| !self.dirs.contains(*dir)) {
            hooks::step("watch", dir).map_err(|error| explain(notify::Error::io(error)))?;
            waiting.push(PathOp::watch_non_recursive(dir));
        }
        self.dirs.extend(dirs.iter().cloned());
        while !waiting.is_empty()
            && let Err(failure) = self.system.update_paths(waiting)
        {
            let is_out_of_reach = match &failure.source.kind {
                notify::ErrorKind::Io(error) => {
                    platform::is_absent(error) || error.kind() == io::ErrorKind::PermissionDenied
                }
                kind => matches!(kind, notify::ErrorKind::PathNotFound),
            };
            match failure.origin.filter(|_| is_out_of_reach) {
                Some(origin) => self.dirs.remove(origin.as_path()),
                None => return Err(explain(failure.source)),
            };
            waiting = failure.remaining;
        }
        Ok(())
    }

    fn unwatch(&mut self, dirs: Vec<PathBuf>) {
        for dir in dirs {
            self.dirs.remove(&dir);
            // The system drops the watch of a directory that is gone.
            let _ = self.system.unwatch(&dir);
        }
    }
}

fn explain(error: notify::Error) -> Error {
    let advice = match &error.kind {
        _ if !cfg!(target_os = "linux") => "",
        notify::ErrorKind::Io(cause) if cause.kind() != io::ErrorKind::StorageFull => {
            ". If too many programs are watching, raise fs.inotify.max_user_instances with sysctl"
        }
        _ => {
            ". Each directory takes one watch: raise fs.inotify.max_user_watches with sysctl, or exclude some"
        }
    };
    Error::new(ErrorKind::Io, format_args!("the system cannot watch the files: {error}{advice}"))
}
