//! One file under several names, as through a symlink, a bind mount or letter case. No spelling may
//! hide a file that must be spared, or an output that has two owners.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use walkdir::WalkDir;

use crate::changes::PathNormalizer;
use crate::error::{Error, ErrorKind};
use crate::platform::{self, FileKind, Identity, Routes, Step};
use crate::stamp::{ByteList, Snapshot, Table};

/// The files that must not be removed. It always has the root and the cache directory, though not
/// the files below them.
#[derive(Default)]
pub struct Spared {
    normalizer: PathNormalizer,
    /// Finding identities costs a stat a file, so paths wait in these two until one is asked for.
    waiting_entries: Vec<ByteList>,
    waiting_trees: Vec<ByteList>,
    may_hold_files: bool,
    routes: Routes,
    /// The spared files, and the symlinks and directories by which they are reached.
    entries: HashMap<Identity, Vec<PathBuf>>,
    /// The directories that are spared with all that is below them.
    trees: HashSet<Identity>,
}

impl Spared {
    pub fn new(normalizer: &PathNormalizer) -> Spared {
        let cache = normalizer.cache().map(platform::slash_bytes);
        let root = normalizer.has_root().then_some(&b"."[..]);
        let places = root.into_iter().chain(cache.as_deref()).collect();
        let normalizer = normalizer.clone();
        Spared { normalizer, waiting_entries: vec![places], ..Spared::default() }
    }

    /// Spares these paths, but not what is below one that is a directory.
    pub fn add_entries(&mut self, paths: ByteList) {
        self.may_hold_files |= !paths.is_empty();
        self.waiting_entries.push(paths);
    }

    /// Spares these paths, all that is below them, and what the symlinks there lead to.
    pub fn add_trees(&mut self, paths: ByteList) {
        self.may_hold_files |= !paths.is_empty();
        self.waiting_trees.push(paths);
    }

    /// Spares the stamped `inputs`, for a caller that asks only about files with these `inodes`.
    /// The stamps rule most inputs out, and then only the directories on their way cost a stat.
    pub fn add_stamped(&mut self, inputs: &Snapshot, inodes: impl Iterator<Item = u64>) {
        let inodes: HashSet<_> = inodes.collect();
        let mut suspects = Vec::new();
        for (path, stamp) in inputs.tables().flat_map(Table::iter) {
            let is_suspect = match stamp.stat.kind {
                FileKind::Symlink => false,
                FileKind::Dir => true,
                _ if stamp.symlink_digest != 0 => true,
                FileKind::Missing => false,
                _ => inodes.contains(&stamp.stat.inode),
            };
            let parent = || memchr::memrchr(b'/', path).map(|slash| &path[..slash]);
            let suspect = if is_suspect { Some(path) } else { parent() };
            suspects.extend(suspect.filter(|suspect| suspects.last() != Some(suspect)));
        }
        self.add_entries(ByteList::of(&suspects));
    }

    /// Until the caller spares something, only directories are spared.
    pub fn may_hold_files(&self) -> bool {
        self.may_hold_files
    }

    /// Whether removing the directory entry `path` would remove a spared file, or the way to one.
    pub fn covers(&mut self, path: &[u8]) -> bool {
        let normalizer = self.normalizer.clone();
        let absolute = |lists: Vec<ByteList>| {
            let paths = lists.iter().flat_map(ByteList::iter).filter(|path| !path.is_empty());
            Vec::from_iter(paths.map(|path| normalizer.absolute(path)))
        };
        for entry in absolute(std::mem::take(&mut self.waiting_entries)) {
            self.follow(&entry);
        }
        let mut trees = absolute(std::mem::take(&mut self.waiting_trees));
        while let Some(tree) = trees.pop() {
            let Some(dir) = self.follow(&tree) else { continue };
            // A directory is walked once, which ends a cycle of symlinks.
            if Identity::of_entry(&dir).is_ok_and(|identity| self.trees.insert(identity)) {
                let below = WalkDir::new(dir).into_iter().flatten();
                let symlinks = below.filter(|entry| entry.file_type().is_symlink());
                trees.extend(symlinks.map(walkdir::DirEntry::into_path));
            }
        }

        let path = normalizer.absolute(path);
        let is_tree = |dir| Identity::of_entry(dir).is_ok_and(|dir| self.trees.contains(&dir));
        let parent = path.parent().filter(|_| !self.trees.is_empty());
        let parent = parent.and_then(|parent| parent.canonicalize().ok());
        let alike = Identity::of_entry(&path).ok().and_then(|file| self.entries.get(&file));
        alike.is_some_and(|alike| alike.iter().any(|spared| is_one_entry(spared, &path)))
            || parent.as_ref().is_some_and(|parent| parent.ancestors().any(is_tree))
    }

    /// Spares `path` and its route. Gives where it leads, if that is a directory.
    fn follow(&mut self, path: &Path) -> Option<PathBuf> {
        let mut is_dir = true;
        let resolved = self.routes.follow(path, &mut |step: Step| {
            is_dir = step.found.as_ref().is_ok_and(|found| found.is_dir()) || !step.is_last;
            if let Some(identity) = step.identity() {
                self.entries.entry(identity).or_default().push(step.path.to_owned());
            }
        });
        resolved.filter(|_| is_dir)
    }
}

/// Whether two paths are spellings of one directory entry. A hard link is another entry, and
/// removing it takes nothing from the first.
pub fn is_one_entry(a: &Path, b: &Path) -> bool {
    let has_twins = |found: std::fs::Metadata| !found.is_dir() && platform::has_hard_links(&found);
    let place = |path: &Path| {
        let dir = path.parent().and_then(|dir| Identity::of_target(dir).ok());
        (dir, folded_name(&platform::slash_bytes(path)))
    };
    Identity::of_entry(a).is_ok_and(|file| Identity::of_entry(b).is_ok_and(|other| other == file))
        && (!a.symlink_metadata().is_ok_and(has_twins) || place(a) == place(b))
}

/// `path` in lower case. Paths that are equal so are one path where the file system ignores case.
pub fn folded(path: &[u8]) -> Vec<u8> {
    str::from_utf8(path).map_or_else(|_| path.to_ascii_lowercase(), |it| it.to_lowercase().into())
}

/// The last name of `path`, in lower case.
pub fn folded_name(path: &[u8]) -> Vec<u8> {
    folded(&path[memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1)..])
}

/// An owner's number, and its normal path for an output.
pub type Owned = (usize, Bytes);

/// The claims to each directory entry that has more than one owner, in a fixed order.
pub fn find_shared(base: &Path, claims: impl Iterator<Item = Owned>) -> Vec<Vec<Owned>> {
    // Two paths of one directory entry end in the same name, but for its case. Only those are
    // statted.
    let mut by_name: HashMap<Vec<u8>, Vec<Owned>> = HashMap::new();
    for claim in claims {
        by_name.entry(folded_name(&claim.1)).or_default().push(claim);
    }
    let mut by_entry: HashMap<_, Vec<Owned>> = HashMap::new();
    for (owner, output) in by_name.into_values().filter(|alike| alike.len() > 1).flatten() {
        let path = platform::join(base, &output);
        // Hard links in two directories are one file and two outputs, so the directory counts too.
        let dir = path.parent().and_then(|dir| Identity::of_target(dir).ok());
        let entry = Identity::of_entry(&path).map(|file| (dir, file)).map_err(|_| path);
        by_entry.entry(entry).or_default().push((owner, output));
    }
    let is_shared = |claims: &Vec<Owned>| claims.iter().any(|(owner, _)| *owner != claims[0].0);
    let mut shared: Vec<_> = by_entry.into_values().filter(is_shared).collect();
    shared.sort();
    shared
}

pub fn shared_error(output: &[u8], sources: [&[u8]; 2]) -> Error {
    let [first, second] = sources.map(|source| platform::as_path(source).display());
    let cause = format_args!("the work on both {first} and {second} writes it");
    Error::at(ErrorKind::Conflict, "keep the output", platform::as_path(output), cause)
}
