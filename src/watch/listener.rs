//! Which directories need a watch, and what their events mean.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::mpsc::Sender;

use notify::event::{ModifyKind, RemoveKind};
use notify::{Event, EventKind};

use super::interest::{Interests, is_ours};
use super::watches::{Message, Watches};
use super::{census, way};
use crate::error::Result;
use crate::platform::{self, FileKind};

pub struct Listener {
    watches: Watches,
    /// Each place, with the directory above which nothing is watched for it.
    places: BTreeMap<PathBuf, PathBuf>,
    tops: Vec<PathBuf>,
    /// For each step on the way of a link, the links of interest that lead through it.
    links: HashMap<PathBuf, BTreeSet<PathBuf>>,
}

impl Listener {
    pub fn new(messages: Sender<Message>) -> Result<Listener> {
        let watches = Watches::new(messages)?;
        Ok(Listener { watches, places: BTreeMap::new(), tops: Vec::new(), links: HashMap::new() })
    }

    /// Watches what `interests` need now, and nothing else.
    pub fn cover(&mut self, interests: &Interests) -> Result<()> {
        self.places.clear();
        self.links.clear();
        self.tops = interests.0.iter().map(|interest| interest.top()).collect();
        for (interest, top) in interests.0.iter().zip(&self.tops) {
            self.places.extend(interest.places().into_iter().map(|place| (place, top.clone())));
        }
        let old = self.watches.set_aside();
        self.cover_places(interests, Path::new(""))?;
        self.watches.discard(&old);
        Ok(())
    }

    /// Gives the changes that an event tells of, and keeps the watches in step with it.
    pub fn interpret(&mut self, event: &Event, interests: &Interests) -> Result<Vec<PathBuf>> {
        let mut changed = Vec::new();
        for path in event.paths.iter().filter(|path| !is_ours(path)) {
            if interests.reloads_for(path) {
                return self.cover(interests).map(|()| interests.places());
            }
            if self.follow(path, event.kind, interests)? {
                changed.push(path.clone());
            }
            if is_in_place(event.kind) && path.is_dir() {
                continue;
            }
            for link in self.links.get(path).cloned().unwrap_or_default() {
                // It may lead elsewhere by now.
                if way::of(&link).contains(path) {
                    self.follow(&link, event.kind, interests)?;
                    changed.push(link);
                }
            }
        }
        Ok(changed)
    }

    /// Whether what happened at `path` concerns a file of interest.
    fn follow(&mut self, path: &Path, kind: EventKind, interests: &Interests) -> Result<bool> {
        let was_dir = self.watches.has(path);
        let now = platform::lstat(path).map_or(FileKind::Missing, |stat| stat.kind);
        if is_in_place(kind) && (was_dir || now != FileKind::Dir) {
            return Ok(!was_dir && interests.matches(path));
        }
        // A directory is removed only once it is empty. One that is renamed, or a link to one, goes
        // with all that it held.
        let has_lost_files = was_dir
            && !matches!(kind, EventKind::Create(_) | EventKind::Remove(RemoveKind::Folder));
        self.watches.remove_within(path);
        let holds_places = self.cover_places(interests, path)?;
        let is_or_holds_files = match now {
            FileKind::Dir if interests.enters(path) => {
                self.cover_trees(interests, vec![path.to_owned()])?
            }
            FileKind::Dir => false,
            FileKind::Missing if was_dir => false,
            _ if interests.matches(path) => self.cover_link(path).map(|()| true)?,
            _ => false,
        };
        Ok(has_lost_files || holds_places || is_or_holds_files)
    }

    /// Watches the places at or below `within`, and tells whether there is a file of interest.
    fn cover_places(&mut self, interests: &Interests, within: &Path) -> Result<bool> {
        let places = (self.places.range(within.to_owned()..))
            .take_while(|(place, _)| place.starts_with(within))
            .map(|(place, top)| (place.clone(), top.clone()));
        let (mut trees, mut has_files) = (Vec::new(), false);
        for (place, top) in Vec::from_iter(places) {
            if place != top {
                self.cover_way(&place, &top)?;
            }
            self.cover_link(&place)?;
            match platform::stat(&place) {
                Ok(stat) if stat.kind == FileKind::Dir => trees.push(place),
                found => has_files |= found.is_ok(),
            }
        }
        Ok(self.cover_trees(interests, trees)? || has_files)
    }

    /// From the top down, so that a directory made meanwhile is either seen or reported.
    fn cover_way(&mut self, place: &Path, top: &Path) -> Result<()> {
        let above = || place.ancestors().skip(1);
        let highest = match place.starts_with(top) {
            true => top,
            false => above().find(|dir| dir.is_dir()).unwrap_or(place),
        };
        let way = above().take_while(|dir| dir.starts_with(highest) || !top.starts_with(dir));
        for dir in Vec::from_iter(way).into_iter().rev() {
            if self.watches.has(dir) {
                continue;
            }
            if dir != top {
                self.cover_link(dir)?;
            }
            if dir.starts_with(highest) && dir.is_dir() {
                self.watches.add(&[dir.to_owned()])?;
            }
        }
        Ok(())
    }

    /// Tells whether there is a file of interest. Each directory is watched before it is listed, so
    /// that no file falls between the two.
    fn cover_trees(&mut self, interests: &Interests, starts: Vec<PathBuf>) -> Result<bool> {
        let (mut links, mut has_files) = (Vec::new(), false);
        let found = |dir: &Path, name: &[u8], kind| {
            if !has_files || kind == FileKind::Symlink {
                let file = dir.join(platform::as_path(name));
                let is_taken = interests.matches(&file);
                has_files |= is_taken;
                links.extend((is_taken && kind == FileKind::Symlink).then_some(file));
            }
        };
        census::walk(interests, starts, |level| self.watches.add(level), found)?;
        links.iter().try_for_each(|link| self.cover_link(link))?;
        Ok(has_files)
    }

    /// If `link` is one, watches each step of its way, since any of them can change where it leads.
    fn cover_link(&mut self, link: &Path) -> Result<()> {
        let mut covered = Vec::new();
        // A step that changed before its watch began sent no event.
        while let way = way::of(link)
            && way != covered
        {
            for step in &way {
                if step != link {
                    self.links.entry(step.clone()).or_default().insert(link.to_owned());
                }
                // Directories far above, such as the one for temporary files, can be busy.
                let mut near = self.tops.iter().map(PathBuf::as_path).chain(way[0].parent());
                let is_passed_over = way.last() != Some(step)
                    && !step.is_symlink()
                    && !near.any(|dir| step.starts_with(dir) && step != dir);
                if let Some(dir) = step.parent().filter(|_| !is_passed_over) {
                    self.watches.add(&[dir.to_owned()])?;
                }
            }
            covered = way;
        }
        Ok(())
    }
}

fn is_in_place(kind: EventKind) -> bool {
    matches!(kind, EventKind::Modify(how) if !matches!(how, ModifyKind::Name(_)))
}
