//! Which directories need a watch, and what their events mean.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::EventKind;
use notify::event::{ModifyKind, RemoveKind};

use super::interest::{Interests, is_ours};
use super::poll;
use super::queue::Queue;
use super::watches::{Extent, Watches};
use crate::error::Result;
use crate::platform::{self, FileKind, Routes};

pub struct Listener {
    watches: Watches,
    /// Each place, with the top of its interest.
    places: BTreeMap<PathBuf, PathBuf>,
    tops: Vec<PathBuf>,
    rule_files: BTreeSet<PathBuf>,
    /// For each step in the chain of a symlink, the symlinks of interest that lead through it.
    symlinks: HashMap<PathBuf, BTreeSet<PathBuf>>,
}

impl Listener {
    pub fn start(queue: Arc<Queue>, interests: &Interests) -> Result<Listener> {
        let mut listener = Listener {
            watches: Watches::new(queue)?,
            places: BTreeMap::new(),
            tops: Vec::new(),
            rule_files: BTreeSet::new(),
            symlinks: HashMap::new(),
        };
        listener.cover(interests).map(|()| listener)
    }

    /// Watches what `interests` need now, and nothing else.
    pub fn cover(&mut self, interests: &Interests) -> Result<()> {
        self.places.clear();
        self.symlinks.clear();
        self.tops = interests.0.iter().map(|interest| interest.top()).collect();
        for (interest, top) in interests.0.iter().zip(&self.tops) {
            self.places.extend(interest.places().into_iter().map(|place| (place, top.clone())));
        }
        let old = self.watches.set_aside();
        // Rules are watched before they are read. The walk can come upon a repository with more.
        self.rule_files = interests.rule_files();
        loop {
            for file in self.rule_files.clone() {
                self.cover_ancestors(&file, &file)?;
                self.cover_symlink(&file)?;
            }
            interests.reload();
            self.cover_places(interests, Path::new(""))?;
            let known = self.rule_files.len();
            self.rule_files.extend(interests.rule_files());
            if self.rule_files.len() == known {
                break;
            }
        }
        self.watches.discard(&old);
        Ok(())
    }

    /// Returns the changes that an event reports, and adds and removes watches to match it.
    pub fn interpret(
        &mut self,
        path: &Path,
        kind: EventKind,
        interests: &Interests,
    ) -> Result<Vec<PathBuf>> {
        if is_ours(path) {
            return Ok(Vec::new());
        }
        let is_same_dir = is_in_place(kind) && path.is_dir();
        if !is_same_dir && (interests.reloads_for(path) || self.leads_to_rules(path)) {
            self.watches.remove_within(path);
            return self.cover(interests).map(|()| interests.places());
        }
        let mut changed = Vec::new();
        if self.follow(path, kind, interests)? {
            changed.push(path.to_owned());
        }
        if is_same_dir {
            return Ok(changed);
        }
        for symlink in self.symlinks.get(path).cloned().unwrap_or_default() {
            // The symlink may no longer lead through `path`.
            if symlink_chain(&symlink).iter().any(|step| step == path) {
                self.follow(&symlink, kind, interests)?;
                changed.push(symlink);
            }
        }
        Ok(changed)
    }

    /// Whether `path` is a rule file, or a directory or symlink on the way to one.
    fn leads_to_rules(&self, path: &Path) -> bool {
        let mut names =
            self.symlinks.get(path).into_iter().flatten().map(PathBuf::as_path).chain([path]);
        names.any(|name| self.rule_files.iter().any(|file| file.starts_with(name)))
    }

    /// Updates the watches for an event at `path`. Returns whether it concerns a file of interest.
    fn follow(&mut self, path: &Path, kind: EventKind, interests: &Interests) -> Result<bool> {
        let was_dir = self.watches.has(path);
        let now = platform::lstat(path).map_or(FileKind::Missing, |stat| stat.kind);
        if is_in_place(kind) && (was_dir || now != FileKind::Dir) {
            return Ok(!was_dir && interests.matches(path));
        }
        // A directory can be removed only once it is empty, so its files have had their own events.
        // But a directory that is renamed, or a symlink to one that is removed, loses its files
        // without any.
        let has_lost_files = was_dir
            && !matches!(kind, EventKind::Create(_) | EventKind::Remove(RemoveKind::Folder));
        self.watches.remove_within(path);
        let holds_places = self.cover_places(interests, path)?;
        let is_or_holds_files = match now {
            FileKind::Dir if interests.enters(path) => {
                self.cover_trees(interests, vec![path.to_owned()])?
            }
            FileKind::Dir => false,
            FileKind::Symlink if interests.follows(path) => {
                self.cover_symlink(path)?;
                let tree = interests.enters_symlink(path).then(|| path.to_owned());
                self.cover_trees(interests, Vec::from_iter(tree))? || interests.matches(path)
            }
            FileKind::Missing if was_dir => false,
            _ if interests.matches(path) => self.cover_symlink(path).map(|()| true)?,
            _ => false,
        };
        Ok(has_lost_files || holds_places || is_or_holds_files)
    }

    /// Watches the places at or below `within`, and returns whether they hold a file of interest.
    fn cover_places(&mut self, interests: &Interests, within: &Path) -> Result<bool> {
        let places = (self.places.range(within.to_owned()..))
            .take_while(|(place, _)| place.starts_with(within))
            .map(|(place, top)| (place.clone(), top.clone()));
        let mut trees = Vec::new();
        let mut has_files = false;
        for (place, top) in Vec::from_iter(places) {
            self.cover_ancestors(&place, &top)?;
            self.cover_symlink(&place)?;
            match platform::stat(&place) {
                Ok(stat) if stat.kind == FileKind::Dir => trees.push(place),
                found => has_files |= found.is_ok(),
            }
        }
        Ok(self.cover_trees(interests, trees)? || has_files)
    }

    /// Watches the directories above `place`, to learn when it is created or replaced. It goes from
    /// the top down, so that a directory created meanwhile is either found or causes an event.
    fn cover_ancestors(&mut self, place: &Path, top: &Path) -> Result<()> {
        // A directory's own watch does not report its removal while a process works in it, so even
        // `top` is watched from above.
        let outermost = if place.starts_with(top) { top } else { place };
        let find_highest = || outermost.ancestors().skip(1).find(|dir| dir.is_dir());
        loop {
            let highest = find_highest();
            let is_watched = |dir: &Path| dir.starts_with(highest.unwrap_or(outermost));
            let above = place.ancestors().skip(1);
            let ancestors = above.take_while(|dir| is_watched(dir) || !top.starts_with(dir));
            for dir in Vec::from_iter(ancestors).into_iter().rev() {
                if self.watches.has(dir) {
                    continue;
                }
                self.cover_symlink(dir)?;
                if is_watched(dir) && dir.is_dir() {
                    // A project's many places share one watch, unless the project is a whole disk.
                    let is_in_project = dir.starts_with(top) && top.parent().is_some();
                    let extent = if is_in_project { Extent::Tree } else { Extent::Directory };
                    self.watches.add(&[dir.to_owned()], extent)?;
                }
            }
            // If the highest directory went before its watch began, no event will say so.
            if highest.is_none_or(|dir| self.watches.has(dir)) || find_highest() == highest {
                return Ok(());
            }
        }
    }

    /// Watches the directories of interest from `starts` down, and returns whether they hold a file
    /// of interest. Each directory is watched before it is listed, so a new file is either listed
    /// or causes an event.
    fn cover_trees(&mut self, interests: &Interests, starts: Vec<PathBuf>) -> Result<bool> {
        let mut symlinks = Vec::new();
        let mut has_files = false;
        let found = |dir: &Path, name: &[u8], kind| {
            if !has_files || kind == FileKind::Symlink {
                let file = dir.join(platform::as_path(name));
                let is_match = interests.matches(&file);
                has_files |= is_match;
                if kind == FileKind::Symlink && (is_match || interests.follows(&file)) {
                    symlinks.push(file);
                }
            }
        };
        poll::walk(interests, starts, |level| self.watches.add(level, Extent::Tree), found)?;
        symlinks.iter().try_for_each(|symlink| self.cover_symlink(symlink))?;
        Ok(has_files)
    }

    /// If `symlink` is a symlink, watches each step of its chain, since a change to any step
    /// changes where it leads.
    fn cover_symlink(&mut self, symlink: &Path) -> Result<()> {
        let mut covered = Vec::new();
        // A step that changed before its watch began caused no event, so this repeats until the
        // chain stays the same.
        while let chain = symlink_chain(symlink)
            && chain != covered
        {
            for step in &chain {
                if step != symlink {
                    self.symlinks.entry(step.clone()).or_default().insert(symlink.to_owned());
                }
                // A plain directory far from the project is not watched: its parent, such as
                // `/tmp`, can be busy.
                let mut near = self.tops.iter().map(PathBuf::as_path).chain(chain[0].parent());
                let is_passed_over = chain.last() != Some(step)
                    && !step.is_symlink()
                    && !near.any(|dir| step.starts_with(dir) && step != dir);
                if let Some(dir) = step.parent().filter(|_| !is_passed_over) {
                    self.watches.add(&[dir.to_owned()], Extent::Directory)?;
                }
            }
            covered = chain;
        }
        Ok(())
    }
}

/// Whether the event is a write or a change of metadata, and not a creation, removal or rename.
fn is_in_place(kind: EventKind) -> bool {
    matches!(kind, EventKind::Modify(how) if !matches!(how, ModifyKind::Name(_)))
}

/// `symlink` itself, then the rest of its route, up to its target or to the first step that is
/// missing. No step's path has a symlink above it. The chain is empty if `symlink` is no symlink.
fn symlink_chain(symlink: &Path) -> Vec<PathBuf> {
    let dir = symlink.parent().filter(|_| symlink.is_symlink());
    let (Some(Ok(dir)), Some(name)) = (dir.map(platform::canonical), symlink.file_name()) else {
        return Vec::new();
    };
    let start = dir.join(name);
    let mut chain = Vec::new();
    let mut has_ended = false;
    Routes::default().follow(&start, &mut |step| {
        if !has_ended && (step.path == start || !chain.is_empty()) {
            chain.push(step.path.to_owned());
            has_ended =
                !step.found.as_ref().is_ok_and(|found| found.is_dir() || found.is_symlink());
        }
    });
    chain
}
