//! A task's outputs as they are on disk: whose each file is, and clearing away what is not wanted.

use std::fs;
use std::io;
use std::path::Path;

use super::bounds::{self, Bounds};
use super::entry::{self, Blob, Content, Node};
use super::trash::Trash;
use super::tree::{self, Flat};
use super::{Job, Site};
use crate::error::{Error, IoContext, Result};
use crate::platform::{self, FileKind, hooks};
use crate::stamp::{ByteList, Snapshot, Stamp};
use crate::store::disk;

/// What is now at a task's outputs, and at those that it had last time.
pub struct Present {
    pub snapshot: Snapshot,
    /// The places that are the task's today. The others it only used to declare.
    owned: ByteList,
}

impl Present {
    /// `wanted` are the outputs that are about to be made, and were checked. `earlier` are the
    /// places of earlier runs' outputs, and `cached` only spares hashing.
    pub fn scan(
        job: &Job,
        earlier: &ByteList,
        cached: &Snapshot,
        wanted: &ByteList,
    ) -> Result<Present> {
        let (spec, mut bounds) = (job.spec, Bounds::new(job.site));
        let (mut owned, mut former) = (Vec::from_iter(wanted.iter()), Vec::new());
        for key in earlier.iter().filter(|key| tree::holder(wanted, key).is_none()) {
            if bounds.check_in_area(spec, key, &ByteList::default()).is_ok() {
                owned.push(key);
            } else if bounds.allows(key) {
                former.push(key);
            }
        }
        let owned = tree::outermost(owned);
        let keys = tree::outermost(owned.iter().chain(former));
        let snapshot = job.site.output_scanner().scan(&keys, Some(cached))?.snapshot;
        let present = Present { snapshot, owned };
        for (key, stamp) in
            Flat::of(&present.snapshot).existing().filter(|(key, _)| present.owns(key))
        {
            check_file(job, key, stamp)?;
        }
        Ok(present)
    }

    fn owns(&self, key: &[u8]) -> bool {
        tree::holder(&self.owned, key).is_some()
    }

    /// Takes away all that is not in `wanted`, and gives those nodes that are still to be made.
    /// A file is deleted only if this very content is `recorded`, or is about to be made again.
    pub fn clear_for<'a>(
        &self,
        job: &Job,
        wanted: &'a [Node],
        recorded: &Snapshot,
    ) -> Result<Vec<&'a Node>> {
        let (present, recorded) = (Flat::of(&self.snapshot), Flat::of(recorded));
        let mut trash = Trash::new(job.site, job.spec.id());
        for (key, stamp) in present.existing() {
            // A snapshot keeps no directory's stat where it left out files of restamp's.
            if stamp.stat.kind == FileKind::Dir
                && !stamp.stat.has_ctime()
                && self.owned.find(key).is_some()
            {
                sweep_nested_caches(job.site, key, &present, &mut trash)?;
            }
        }
        for (key, stamp) in present.existing().rev() {
            let (path, is_dir) = (|| job.site.path_of(key), stamp.stat.kind == FileKind::Dir);
            let own_parent = || tree::parents(key).next_back().filter(|up| self.owns(up));
            match self.fate(job, key, stamp, wanted, &recorded) {
                Fate::Keep => {}
                Fate::Trash => {
                    // The task may have made it read-only. If it stays so, the move says why.
                    if let Some(parent) = own_parent() {
                        let _ = platform::make_writable(&job.site.path_of(parent));
                    }
                    trash.take(key)?
                }
                Fate::DeleteIfPossible => remove_if_possible(&path(), is_dir),
                Fate::Delete => match remove(&path(), is_dir, own_parent().is_some()) {
                    Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {
                        trash.take(key)?
                    }
                    removed => removed.cannot("remove", &path())?,
                },
            }
        }
        let is_there = |node: &Node| {
            present.get(&node.path).is_some_and(|stamp| is_same(&node.content, stamp))
        };
        Ok(wanted.iter().filter(|node| !is_there(node)).collect())
    }

    fn fate(&self, job: &Job, key: &[u8], stamp: &Stamp, wanted: &[Node], recorded: &Flat) -> Fate {
        let (content, is_dir) = (entry::find(wanted, key), stamp.stat.kind == FileKind::Dir);
        if content.is_some_and(|content| is_same(content, stamp)) {
            return Fate::Keep;
        }
        let prefix = [key, b"/"].concat();
        let next = wanted.get(wanted.partition_point(|node| node.path < prefix));
        let is_on_the_way = next.is_some_and(|node| node.path.starts_with(&prefix))
            || tree::below(&self.owned, key).next().is_some();
        let is_recorded = is_in(recorded, key, stamp);
        if is_dir && is_on_the_way {
            Fate::Keep
        } else if !self.owns(key) && !is_on_the_way {
            let is_needed = job.spec.inputs.takes(key) || (job.is_claimed)(key);
            if is_recorded && !is_needed { Fate::DeleteIfPossible } else { Fate::Keep }
        } else if is_dir || is_recorded || content.is_some_and(|it| has_bytes(it, stamp)) {
            Fate::Delete
        } else {
            Fate::Trash
        }
    }
}

/// What becomes of something that is present.
enum Fate {
    Keep,
    Delete,
    /// It was an output once, and is in nothing's way.
    DeleteIfPossible,
    /// It is in the way, and may be a user's.
    Trash,
}

/// Refuses what only shows below an output.
pub fn check_file(job: &Job, key: &[u8], stamp: &Stamp) -> Result<()> {
    if let Some(why) = bounds::objection(key, &[]) {
        return Err(job.spec.bad_output(key, why));
    }
    if stamp.stat.kind != FileKind::Dir && job.spec.inputs.takes(key) {
        return Err(job.spec.reads_own_output(key));
    }
    Ok(())
}

/// Whether a run recorded this content at this place. A mode of the user's is no loss.
pub fn is_in(recorded: &Flat, key: &[u8], stamp: &Stamp) -> bool {
    let content = |stamp: &Stamp| (stamp.stat.kind, stamp.hash);
    let is_torn = stamp.stat.kind == FileKind::File && stamp.hash.is_none();
    !is_torn && recorded.get(key).is_some_and(|old| content(old) == content(stamp))
}

pub fn is_same(content: &Content, stamp: &Stamp) -> bool {
    let is_executable = matches!(content, Content::File { is_executable: true, .. });
    has_bytes(content, stamp) && (stamp.stat.is_executable() == is_executable || cfg!(windows))
}

pub fn has_bytes(content: &Content, stamp: &Stamp) -> bool {
    match (content, stamp.stat.kind) {
        (Content::Dir, FileKind::Dir) => true,
        (Content::File { blob, .. }, FileKind::File) => stamp.hash == Some(blob.hash),
        (Content::Link { target }, FileKind::Symlink) => {
            stamp.hash == Some(blake3::hash(target).into())
        }
        _ => false,
    }
}

/// `owns_parent` lets it mend a directory that the task made read-only.
fn remove(path: &Path, is_dir: bool, owns_parent: bool) -> io::Result<()> {
    hooks::step("remove", path)?;
    let remove =
        || disk::unless_absent(if is_dir { fs::remove_dir(path) } else { fs::remove_file(path) });
    match (remove(), path.parent()) {
        (Err(error), Some(parent))
            if owns_parent && error.kind() == io::ErrorKind::PermissionDenied =>
        {
            platform::make_writable(parent).map_err(|_| error).and_then(|()| remove())
        }
        (removed, _) => removed,
    }
}

fn remove_if_possible(path: &Path, is_dir: bool) {
    if let Err(error) = remove(path, is_dir, false) {
        tracing::debug!(path = %path.display(), %error, "an unwanted output stays");
    }
}

/// Deletes what a task recorded and nobody has changed since.
pub fn remove_recorded(site: &Site, recorded: &Snapshot) -> Result<()> {
    let mut bounds = Bounds::new(site);
    let keys: ByteList = recorded.listed.paths.iter().filter(|key| bounds.allows(key)).collect();
    let present = site.output_scanner().scan(&keys, Some(recorded))?.snapshot;
    let (present, recorded) = (Flat::of(&present), Flat::of(recorded));
    for (key, stamp) in present.existing().rev().filter(|(key, stamp)| is_in(&recorded, key, stamp))
    {
        let path = site.path_of(key);
        match remove(&path, stamp.stat.kind == FileKind::Dir, keys.find(key).is_none()) {
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
            removed => removed.cannot("remove", &path)?,
        }
    }
    Ok(())
}

/// Removes those of `nodes` that a failed restore had made at `roots`.
pub fn take_back(site: &Site, roots: &ByteList, nodes: &[&Node]) {
    let Ok(present) = site.output_scanner().scan(roots, None) else { return };
    let present = Flat::of(&present.snapshot);
    for Node { path, content } in nodes.iter().rev() {
        if present.get(path).is_some_and(|stamp| has_bytes(content, stamp)) {
            remove_if_possible(&site.path_of(path), *content == Content::Dir);
        }
    }
}

/// A tool that the task ran may keep a cache among the outputs, which a restore would make wrong.
/// It is what a scan of `dir` leaves out.
fn sweep_nested_caches(site: &Site, dir: &[u8], seen: &Flat, trash: &mut Trash) -> Result<()> {
    let (mut waiting, mut found) = (vec![dir.to_vec()], Vec::new());
    while let Some(dir) = waiting.pop() {
        let path = site.path_of(&dir);
        let listed = platform::list(&path, |name, kind| {
            let key = [&dir, &b"/"[..], name].concat();
            if seen.get(&key).is_none() {
                found.push(key);
            } else if kind == FileKind::Dir {
                waiting.push(key);
            }
        });
        disk::unless_absent(listed).cannot("list", &path)?;
    }
    found.iter().try_for_each(|key| trash.take(key))
}

/// What a run left, as an entry lists it.
pub fn nodes_of(job: &Job, snapshot: &Snapshot) -> Result<Vec<Node>> {
    let node = |(key, stamp): (&[u8], Stamp)| {
        check_file(job, key, &stamp)?;
        let content = match (stamp.stat.kind, stamp.hash) {
            (FileKind::Dir, _) => Content::Dir,
            (FileKind::File, Some(hash)) => Content::File {
                blob: Blob { hash, size: stamp.stat.size },
                is_executable: stamp.stat.is_executable(),
            },
            (FileKind::Symlink, _) => {
                let path = job.site.path_of(key);
                let target = path.read_link().cannot("read the link", &path)?;
                Content::Link { target: platform::as_bytes(&target).to_vec() }
            }
            (FileKind::Missing, _) => {
                return Err(job.spec.bad_output(key, "the work did not create it"));
            }
            (FileKind::File, None) => {
                return Err(job
                    .spec
                    .bad_output(key, "it is still being written after the work returned"));
            }
            _ => return Err(job.spec.bad_output(key, "it is no file, directory or link")),
        };
        Ok::<_, Error>(Node { path: key.to_vec(), content })
    };
    Flat::of(snapshot).0.into_iter().map(node).collect()
}
