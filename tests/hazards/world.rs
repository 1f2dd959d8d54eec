//! A project on disk beside a model of it in memory, and what each style should see there.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use proptest::prelude::*;
use proptest::sample::select;
use restamp::{Hooks, Style};

use crate::common::Project;
use crate::support::next_tick;

pub type Name = &'static str;

pub const LISTABLE: &[Name] = &["a", "b", "c", "dir", "dir/x", "link"];
const FILES: &[Name] = &["a", "b", "c", "dir/x", "dir/deep/y"];
const LINKS: &[Name] = &["link", "dir/link"];
/// The first three have one size.
const CONTENTS: &[&str] = &["aaaa", "bbbb", "cccc", "longer", ""];

#[derive(Clone, Copy, Debug)]
pub enum Edit {
    Write(Name, &'static str),
    /// Writes, and puts the old time back.
    Forge(Name, &'static str),
    /// Writes something else, and then the old content again.
    Flicker(Name),
    Touch(Name),
    Backdate(Name, u64),
    Chmod(Name),
    Rename(Name, Name),
    Delete(Name),
    DeleteDir,
    Relink(Name, Name),
}

pub fn edits() -> impl Strategy<Value = Edit> {
    let (file, content) = (|| select(FILES), || select(CONTENTS));
    prop_oneof![
        8 => (file(), content()).prop_map(|(name, content)| Edit::Write(name, content)),
        2 => (file(), content()).prop_map(|(name, content)| Edit::Forge(name, content)),
        2 => file().prop_map(Edit::Flicker),
        2 => file().prop_map(Edit::Touch),
        2 => (file(), 1..3u64).prop_map(|(name, day)| Edit::Backdate(name, day)),
        2 => file().prop_map(Edit::Chmod),
        2 => (file(), file()).prop_map(|(from, to)| Edit::Rename(from, to)),
        2 => select([FILES, LINKS].concat()).prop_map(Edit::Delete),
        1 => Just(Edit::DeleteDir),
        3 => (select(LINKS), file()).prop_map(|(link, target)| Edit::Relink(link, target)),
    ]
}

#[derive(Clone, Debug, PartialEq)]
struct File {
    content: &'static str,
    executable: bool,
    /// The leaps before it, and the time as the file system tells it.
    mtime: (usize, Duration),
    /// The number of the edit at which the clock set the mtime, unless a user set it since.
    written_at: Option<usize>,
    /// The number of the last edit to it.
    edited_at: usize,
}

#[derive(Clone, Debug, PartialEq)]
struct Entry {
    file: Option<File>,
    link: Option<Name>,
    is_dir: bool,
}

/// All that a listed name stands for, at one moment.
#[derive(Clone, Debug)]
pub struct View {
    /// The name itself, then all that is below it.
    entries: Vec<(Name, Entry)>,
    edits: usize,
}

/// Whether a tracker is to report a file.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
pub enum Duty {
    MustNot,
    May,
    Must,
}

impl View {
    fn exists(&self) -> bool {
        self.entries[0].1.is_dir || self.entries[0].1.file.is_some()
    }

    pub fn duty(&self, now: &View, style: Style) -> Duty {
        if style == Style::Exists {
            return if self.exists() == now.exists() { Duty::MustNot } else { Duty::Must };
        }
        let names = |view: &View| view.entries.iter().map(|(name, _)| *name).collect::<Vec<_>>();
        if self.exists() != now.exists() || names(self) != names(now) {
            return Duty::Must;
        }
        let sees_time = matches!(style, Style::LastModified | Style::Full);
        let pairs = self.entries.iter().zip(&now.entries).enumerate();
        let duties = pairs.map(|(index, ((_, old), (_, new)))| match (&old.file, &new.file) {
            _ if sees_time && old.link != new.link => Duty::Must,
            (None, None) if index > 0 && old.link != new.link => Duty::Must,
            (None, None) => Duty::MustNot,
            (Some(old), Some(new)) => match () {
                _ if old.executable != new.executable => Duty::Must,
                _ if sees_time && old.mtime != new.mtime => Duty::Must,
                _ if old.content == new.content => Duty::MustNot,
                _ if style != Style::LastModified => Duty::Must,
                _ if old.content.len() != new.content.len() => Duty::Must,
                // The same tick.
                _ if new.written_at.is_some_and(|at| at > self.edits) => Duty::Must,
                _ => Duty::May,
            },
            _ => Duty::Must,
        });
        duties.max().unwrap()
    }

    /// Whether any of it was so much as touched between the two.
    pub fn is_disturbed(&self, now: &View) -> bool {
        self.entries != now.entries
    }
}

pub struct World {
    pub project: Project,
    pub hooks: Hooks,
    files: BTreeMap<Name, File>,
    links: BTreeMap<Name, Name>,
    dirs: BTreeSet<Name>,
    edits: usize,
}

impl World {
    pub fn new(hooks: Hooks) -> World {
        let (files, links, dirs) = Default::default();
        let mut world = World { project: Project::new(), hooks, files, links, dirs, edits: 0 };
        FILES.iter().for_each(|name| world.apply(Edit::Write(name, CONTENTS[0])));
        world.apply(Edit::Relink("link", "a"));
        world
    }

    /// Lets a minute pass.
    pub fn wait(&mut self) {
        self.hooks.leaps.push(next_tick(&self.project));
    }

    pub fn view(&self, listed: Name) -> View {
        let entry = |name: Name| {
            let link = self.links.get(name).copied();
            let file = self.files.get(link.unwrap_or(name)).cloned();
            (name, Entry { file, link, is_dir: self.dirs.contains(name) })
        };
        let all = self.files.keys().chain(self.links.keys()).chain(&self.dirs).copied();
        let below: BTreeSet<_> =
            all.filter(|name| name.starts_with(&format!("{listed}/"))).collect();
        View { entries: [listed].into_iter().chain(below).map(entry).collect(), edits: self.edits }
    }

    /// An edit of a file that is not there does nothing.
    pub fn apply(&mut self, edit: Edit) {
        self.edits += 1;
        let old = |name| self.files.get(name).cloned();
        match edit {
            Edit::Write(name, content) => self.write(name, content),
            Edit::Forge(name, content) if old(name).is_some() => {
                let time = self.project.mtime(name);
                self.write(name, content);
                self.set_mtime(name, time);
            }
            Edit::Flicker(name) if let Some(old) = old(name) => {
                self.write(name, "something else");
                self.write(name, old.content);
            }
            Edit::Touch(name) if let Some(old) = old(name) => self.write(name, old.content),
            Edit::Backdate(name, day) if old(name).is_some() => {
                self.set_mtime(name, UNIX_EPOCH + Duration::from_secs(86_400 * day));
            }
            Edit::Chmod(name) if let Some(old) = old(name) => {
                self.project.chmod(name, if old.executable { 0o644 } else { 0o755 });
                self.put(name, File { executable: !old.executable, ..old });
            }
            Edit::Rename(from, to)
                if from != to
                    && let Some(old) = old(from) =>
            {
                self.project.rename(from, to);
                self.files.remove(from);
                self.put(to, old);
            }
            Edit::Delete(name) if old(name).is_some() || self.links.contains_key(name) => {
                self.project.remove(name);
                self.files.remove(name);
                self.links.remove(name);
            }
            Edit::DeleteDir if !self.dirs.is_empty() => {
                self.project.remove("dir");
                self.files.retain(|name, _| !name.starts_with("dir/"));
                self.links.remove("dir/link");
                self.dirs.clear();
            }
            Edit::Relink(link, target) => {
                // By way of the root, so that it resolves whichever directories exist.
                self.project.link(link, "../".repeat(link.matches('/').count()) + target);
                self.links.insert(link, target);
                self.add_parents(link);
            }
            _ => {}
        }
    }

    fn write(&mut self, name: Name, content: &'static str) {
        self.project.write(name, content);
        let executable = self.files.get(name).is_some_and(|file| file.executable);
        let (mtime, written_at) = (self.told(self.project.mtime(name)), Some(self.edits));
        self.put(name, File { content, executable, mtime, written_at, edited_at: 0 });
    }

    fn set_mtime(&mut self, name: Name, time: SystemTime) {
        self.project.set_mtime(name, time);
        let file = File { mtime: self.told(time), written_at: None, ..self.files[name].clone() };
        self.put(name, file);
    }

    fn put(&mut self, name: Name, file: File) {
        self.files.insert(name, File { edited_at: self.edits, ..file });
        self.add_parents(name);
    }

    fn add_parents(&mut self, name: Name) {
        self.dirs.extend(name.match_indices('/').map(|(slash, _)| &name[..slash]));
    }

    fn told(&self, time: SystemTime) -> (usize, Duration) {
        let exact = time.duration_since(UNIX_EPOCH).unwrap();
        let coarse = Duration::from_secs(exact.as_secs() / 2 * 2);
        let leaps = self.hooks.leaps.iter().filter(|leap| **leap <= time).count();
        (leaps, if self.hooks.coarse_times { coarse } else { exact })
    }
}
