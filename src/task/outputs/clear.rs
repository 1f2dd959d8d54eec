//! Making room for a task's outputs, and removing those that it no longer has.
//!
//! The proof that a file is the task's own is the stamp that its last run recorded, or a stored
//! entry that holds the same content.

use std::cell::LazyCell;
use std::{fs, io};

use super::owner::{self, Owner};
use super::rules::{self, OutputRules};
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::outputs::{Evidence, Fate, Remover, Verdict, has_same_content};
use crate::platform::{self, FileKind, Privacy};
use crate::stamp::{ByteList, Snapshot, Stamp};
use crate::task::paths;
use crate::task::snapshots::{self, FlatSnapshot};
use crate::task::storage::entry::{self, Content, OutputNode};

/// What is known of the outputs of a task's earlier runs.
pub struct EarlierOutputs<'a> {
    /// Where outputs may have been left: the recorded paths, and those in the journal.
    pub paths: ByteList,
    /// The outputs as the last run left them. Only this proves that a file is the task's own.
    pub recorded: Snapshot,
    /// The latest stamps of the recorded paths, edits included. They only save hashing.
    pub newest_stamps: &'a Snapshot,
}

/// The files at a task's present and former outputs.
pub struct OutputsOnDisk {
    pub snapshot: Snapshot,
    /// The outputs that are about to be made.
    wanted: ByteList,
    /// Those, and the earlier outputs in the task's areas. The rest of `snapshot` is former outputs.
    owned: ByteList,
    /// The outputs as the last run left them.
    recorded: Snapshot,
}

impl OutputsOnDisk {
    /// Scans `wanted`, the outputs that are about to be made, and those of `earlier` that the rules
    /// still allow. The caller has checked `wanted` against the rules.
    pub fn scan(
        Owner { project, task, .. }: Owner,
        wanted: &ByteList,
        earlier: &EarlierOutputs,
    ) -> Result<OutputsOnDisk> {
        let mut rules = OutputRules::new(project);
        let mut owned = Vec::from_iter(wanted.iter());
        let mut former = Vec::new();
        for path in earlier.paths.iter().filter(|path| !paths::covers(wanted, path)) {
            if rules.check_in_area(task, path, &ByteList::default()).is_ok() {
                owned.push(path);
            } else if rules.allows(path) {
                former.push(path);
            }
        }
        let owned = paths::outermost(owned);
        let top_paths = paths::outermost(owned.iter().chain(former));
        let snapshot =
            project.output_scanner().scan(&top_paths, Some(earlier.newest_stamps))?.snapshot;

        let recorded = LazyCell::new(|| FlatSnapshot::of(&earlier.recorded));
        let present = FlatSnapshot::of(&snapshot);
        for (path, stamp) in present.existing().filter(|(path, _)| paths::covers(&owned, path)) {
            // A `.git` may hold the user's history, unless it is just what a refused run left.
            if let Some(why) = paths::why_never_an_output(path, &[])
                && !recorded.get(path).is_some_and(|left| has_same_content(stamp, left))
            {
                return Err(task.bad_output(path, why));
            }
            rules::check_not_input(task, path, stamp)?;
        }
        Ok(OutputsOnDisk {
            snapshot,
            wanted: wanted.clone(),
            owned,
            recorded: earlier.recorded.clone(),
        })
    }

    /// Removes all that differs from `nodes`, which is empty before a run of the work. Gives a scan
    /// in which each file that is still there has its stamp. No file of `inputs` is removed.
    pub fn clear(
        mut self,
        owner: Owner,
        nodes: &[OutputNode],
        inputs: &Snapshot,
    ) -> Result<Snapshot> {
        if self.existing_top_paths().next().is_none() {
            return Ok(self.snapshot);
        }
        // A former output may be a wanted one under another name, as `Foo.js` is `foo.js` where case
        // is ignored. So the former ones go first, and the rest is judged by what is there afterwards.
        if self.remove_unwanted(owner, &mut owner.remover(), inputs)? {
            let old = &self.snapshot;
            self.snapshot =
                owner.project.output_scanner().scan(&old.listed.paths, Some(old))?.snapshot;
        }

        let task = owner.task;
        let [present, recorded] = [&self.snapshot, &self.recorded].map(FlatSnapshot::of);
        let mut remover = owner.remover();
        // The rules have already shown that no input lies in a declared output.
        if !task.areas.is_empty() {
            remover.spared.add_stamped(inputs, present.existing().map(|(_, it)| it.stat.inode));
        }
        let known = |path: &[u8]| {
            let (seen, node) = (present.get(path).copied(), entry::find_node(nodes, path));
            let is_dir = seen.is_some_and(|seen| seen.stat.kind == FileKind::Dir);
            let is_in_place = match node {
                Some(node) => is_in_place(node, &present),
                // A declared directory may be a mounted volume or a server's working directory, so
                // it is emptied and never replaced. In a restore, the entry lists it.
                None => {
                    let is_declared =
                        task.output_dirs.iter().any(|dir| paths::is_within(dir, path));
                    nodes.is_empty() && is_dir && is_declared
                }
            };
            if is_in_place {
                return if is_dir { Fate::Entered } else { Fate::Stays }.with([]);
            }
            let stored = node.map(|node| stamp_of(&node.content));
            Evidence {
                seen,
                ..Fate::InTheWay.with(recorded.get(path).copied().into_iter().chain(stored))
            }
        };
        for path in self.wanted.iter() {
            if remover.remove(path, &known)? == Verdict::Spared {
                return Err(task.reads_own_output(path));
            }
        }
        Ok(self.snapshot)
    }

    /// Removes the earlier outputs that lie outside the wanted ones. Tells whether there were any.
    pub(super) fn remove_unwanted(
        &self,
        owner: Owner,
        remover: &mut Remover,
        inputs: &Snapshot,
    ) -> Result<bool> {
        let is_wanted = |path: &[u8]| paths::covers(&self.wanted, path);
        let unwanted = Vec::from_iter(self.existing_top_paths().filter(|path| !is_wanted(path)));
        if unwanted.is_empty() {
            return Ok(false);
        }
        let [present, recorded] = [&self.snapshot, &self.recorded].map(FlatSnapshot::of);
        let inodes = present.existing().filter(|(path, _)| !is_wanted(path));
        remover.spared.add_stamped(inputs, inodes.map(|(_, stamp)| stamp.stat.inode));
        // A graph knows what its other tasks need. A lone task has only their records to go by.
        if owner.others.is_none() {
            let former =
                Vec::from_iter(recorded.existing().filter(|(path, _)| !is_wanted(path)).copied());
            owner::spare_named_inputs(owner.project, remover, &former)?;
            owner::spare_others_outputs(owner.project, remover, &former, |id| {
                id != owner.task.id()
            })?;
        }
        let known = |path: &[u8]| {
            let (seen, left) = (present.get(path).copied(), recorded.get(path).copied());
            let is_dir =
                |stamp: Option<Stamp>| stamp.is_some_and(|it| it.stat.kind == FileKind::Dir);
            let is_above_an_output = paths::below(&self.owned, path).next().is_some();
            let fate = match () {
                _ if is_wanted(path) => Fate::Stays,
                _ if is_above_an_output && is_dir(seen) => Fate::Entered,
                _ if is_above_an_output => Fate::InTheWay,
                _ if paths::covers(&self.owned, path) => Fate::Unproven,
                _ if !owner.is_needed(path) => Fate::Former,
                _ if is_dir(left) => Fate::Entered,
                _ => Fate::Stays,
            };
            Evidence { seen, ..fate.with(left) }
        };
        for path in unwanted.into_iter().rev() {
            // The output would be left and forgotten, although the failure may pass.
            if remover.remove(path, &known)? == Verdict::Unreadable {
                let cause = io::Error::other("it cannot be read, so it may not be the task's own");
                return Err(Error::io("remove", &owner.project.absolute(path), cause));
            }
        }
        Ok(true)
    }

    /// For work that resumes. It would find no read-only directory in a run from scratch either.
    pub fn unlock_directories(&self, owner: Owner) {
        let remover = owner.remover();
        let below = self.snapshot.below.iter().flat_map(|(_, table)| table.paths.iter());
        below.filter_map(|path| path.strip_suffix(b"/.")).for_each(|dir| remover.unlock(dir));
    }

    fn existing_top_paths(&self) -> impl Iterator<Item = &[u8]> {
        self.snapshot.listed.iter().filter(|(_, stamp)| stamp.exists()).map(|(path, _)| path)
    }
}

/// Whether `node` is on disk exactly as its entry lists it, so that a restore can leave it alone. A
/// file may be more private than its entry says, since the umask can make it so.
pub fn is_in_place(node: &OutputNode, on_disk: &FlatSnapshot) -> bool {
    let Some(stamp) = on_disk.get(&node.path) else { return false };
    let has_mode = match node.content {
        Content::File { is_executable, .. } if cfg!(unix) => {
            stamp.stat.is_executable() == is_executable
                && Privacy::of_mode(stamp.stat.mode) >= node.privacy
        }
        _ => true,
    };
    has_mode && has_same_content(stamp, &stamp_of(&node.content))
}

/// The kind and the hash that a scan finds for `content`.
pub fn stamp_of(content: &Content) -> Stamp {
    let (kind, hash) = match content {
        Content::Dir => (FileKind::Dir, None),
        Content::File { blob, .. } => (FileKind::File, Some(blob.hash)),
        Content::Symlink { target } => (FileKind::Symlink, Some(blake3::hash(target).into())),
    };
    Stamp { hash, ..Stamp::of_kind(kind) }
}

/// Creates what the work expects to find: each output's parent, each output directory, each area.
pub fn create_declared_dirs(owner: Owner) -> Result<()> {
    let task = owner.task;
    let parents = task.outputs.iter().filter_map(paths::parent);
    let dirs = task.output_dirs.iter().map(|dir| &dir[..]).chain(task.areas.iter());
    create_dirs(owner, &paths::sorted(parents.chain(dirs)))
}

pub fn create_dirs(owner: Owner, dirs: &ByteList) -> Result<()> {
    for dir in dirs.iter() {
        let absolute = owner.project.absolute(dir);
        if !absolute.is_dir() && fs::create_dir_all(&absolute).is_err() {
            remove_blocker(owner, dir)?;
            fs::create_dir_all(&absolute).cannot("create", &absolute)?;
        }
    }
    Ok(())
}

/// Deletes a file that stands where `dir` or a directory above it must be, if the file is some
/// task's unchanged former output. Any other file there is an error.
///
/// That task would delete the file itself, but it may run later or no longer exist.
fn remove_blocker(owner: Owner, dir: &[u8]) -> Result<()> {
    let Owner { project, task, .. } = owner;
    let is_file = |path: &&[u8]| project.absolute(path).is_file();
    let Some(file) = paths::ancestors(dir).chain([dir]).find(is_file) else { return Ok(()) };
    let last_runs = project.cache.states().last_runs()?;
    let proofs =
        Vec::from_iter(last_runs.filter_map(|it| snapshots::stamp_of(&it.state.outputs, file)));
    let fate = if owner.is_needed(file) { Fate::Stays } else { Fate::Former };
    let mut remover = owner.remover();
    remover.spared.add_trees(task.inputs.find(&project.root)?);
    let removed =
        remover.remove(file, &|path| fate.with(proofs.iter().copied().filter(|_| path == file)));
    // A task that runs in parallel may have removed the file meanwhile, and then nothing is wrong.
    if !is_file(&file) {
        return Ok(());
    }
    removed?;
    let id = task.id();
    let cause =
        format_args!("it is a file, and the task `{id}` needs a directory there for its outputs");
    Err(Error::at(ErrorKind::Task, "use", platform::as_path(file), cause))
}
