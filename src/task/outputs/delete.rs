//! Choosing what to delete at a task's outputs. The deleting is left to the one rule, [`Remover`].
//!
//! The proof that a file is the task's own is the stamp that its last run recorded, or a stored
//! entry that holds the same content. Any other file may be the user's. It stays, or moves to the
//! trash if it is in an output's way. A directory is deleted only once it is empty.

use std::collections::HashSet;
use std::io;
use std::path::Path;

use super::compare::{has_content_and_mode, is_as_recorded, stamp_of};
use super::on_disk::OutputsOnDisk;
use super::owner::Owner;
use super::rules::OutputRules;
use super::spare::{self, OthersOutputs};
use super::trash::Trash;
use crate::error::{Error, ErrorKind, Result};
use crate::outputs::{Remover, Verdict};
use crate::platform::{self, FileKind, Stat, hooks};
use crate::stamp::{ByteList, OnUnreadable, Scanner, Snapshot, Stamp};
use crate::task::define::Project;
use crate::task::paths;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::entry::{self, OutputNode};

/// Removes from `on_disk` all that differs from `nodes`, which is empty before a run of the work.
/// Gives a scan in which each file that is still there has its stamp. No file of `inputs` is
/// deleted.
pub fn clear(
    owner: Owner,
    mut on_disk: OutputsOnDisk,
    nodes: &[OutputNode],
    inputs: &Snapshot,
) -> Result<OutputsOnDisk> {
    let project = owner.project;
    let recorded = on_disk.recorded.clone();
    let recorded = FlatSnapshot::of(&recorded);
    // A directory that could not be listed may hold more of them.
    while unlock_dirs(project, &on_disk.snapshot, |dir| {
        on_disk.owns(dir) || recorded.get(dir).is_some()
    }) {
        on_disk.rescan(owner)?;
    }
    on_disk.require_all_names(owner)?;
    let mut trash = Trash::new(project, owner.task.id());
    // A former output may be a wanted one under another name, as `Foo.js` is `foo.js` where case is
    // ignored. So the former ones go first, and the rest is judged by what is there afterwards.
    if delete_unwanted(owner, project.remover(), &on_disk, &recorded, inputs, &mut trash)? {
        on_disk.rescan(owner)?;
        on_disk.require_all_names(owner)?;
    }
    clear_wanted(owner, &on_disk, nodes, &recorded, inputs, &mut trash)?;
    Ok(on_disk)
}

/// Deletes the recorded outputs of an incremental task that its work has not named again.
pub fn delete_unnamed(owner: Owner, on_disk: &OutputsOnDisk, inputs: &Snapshot) -> Result<()> {
    let project = owner.project;
    let kept = &on_disk.recorded;
    unlock_dirs(project, &on_disk.snapshot, |path| !on_disk.is_wanted(path));
    let mut remover = project.remover();
    remover.spare(spare::respelled(&on_disk.wanted, &kept.listed.paths));
    let mut trash = Trash::new(project, owner.task.id());
    delete_unwanted(owner, remover, on_disk, &FlatSnapshot::of(kept), inputs, &mut trash).map(drop)
}

/// Deletes the earlier outputs that lie outside the wanted ones. Tells whether there were any.
fn delete_unwanted(
    owner: Owner,
    mut remover: Remover,
    on_disk: &OutputsOnDisk,
    recorded: &FlatSnapshot,
    inputs: &Snapshot,
    trash: &mut Trash,
) -> Result<bool> {
    if on_disk.snapshot.listed.paths == on_disk.wanted {
        return Ok(false);
    }
    let present = FlatSnapshot::of(&on_disk.snapshot);
    let unwanted = present.existing().filter(|(path, _)| !on_disk.is_wanted(path));
    let unwanted = Vec::from_iter(unwanted.copied());
    if unwanted.is_empty() {
        return Ok(false);
    }
    remover.spare_entries(spare::inputs_that_may_be(owner.project, &unwanted, inputs));
    // A graph knows what its other tasks write. A lone task has only their records to go by.
    if owner.others.is_none() {
        let others =
            OthersOutputs::read(owner.project, Some(&unwanted), |id| id != owner.task.id())?;
        remover.spare_entries(others.that_may_be(owner.project, &unwanted, recorded));
    }
    trash.move_in_nested_caches(&present, on_disk.owned_but_unwanted())?;

    let mut deleter = Deleter::new(owner.project, remover, trash);
    let mut has_warned = false;
    // In reverse order, a directory comes after its contents.
    for (path, stamp) in unwanted.iter().rev() {
        let is_above_an_output = [&on_disk.wanted, &on_disk.owned]
            .iter()
            .any(|outputs| paths::below(outputs, path).next().is_some());
        let proofs = Vec::from_iter(recorded.get(path).copied());
        if stamp.stat.kind == FileKind::Dir && is_above_an_output {
            continue;
        } else if is_above_an_output || on_disk.owns(path) {
            deleter.delete_or_trash(path, stamp, &proofs)?;
        } else if !owner.is_needed(path) {
            let verdict = deleter.remover.remove_stamped(path, stamp, &proofs)?;
            if verdict == Verdict::Foreign && !std::mem::replace(&mut has_warned, true) {
                deleter.remover.warn_if_kept(path, verdict);
            }
        }
    }
    Ok(true)
}

/// Leaves nothing at the wanted outputs but `nodes` and the declared directories.
fn clear_wanted(
    Owner { project, task, .. }: Owner,
    on_disk: &OutputsOnDisk,
    nodes: &[OutputNode],
    recorded: &FlatSnapshot,
    inputs: &Snapshot,
    trash: &mut Trash,
) -> Result<()> {
    let present = FlatSnapshot::of(&on_disk.snapshot);
    trash.move_in_nested_caches(&present, on_disk.wanted.iter())?;
    let is_in_place = |path: &[u8], stamp: &Stamp| match entry::find_node(nodes, path) {
        Some(node) => has_content_and_mode(stamp, node),
        // A declared directory may be a mounted volume or a server's working directory, so it is
        // emptied and never replaced. In a restore, the entry lists it.
        None => {
            nodes.is_empty()
                && stamp.stat.kind == FileKind::Dir
                && task.output_dirs.iter().any(|dir| paths::is_within(dir, path))
        }
    };
    let doomed = present.existing().copied();
    let doomed =
        doomed.filter(|(path, stamp)| on_disk.is_wanted(path) && !is_in_place(path, stamp));
    let doomed = Vec::from_iter(doomed);

    let mut remover = project.remover();
    // The rules have already shown that no input lies in a declared output.
    if !task.areas.is_empty() && !doomed.is_empty() {
        remover.spare_entries(spare::inputs_that_may_be(project, &doomed, inputs));
    }
    let mut deleter = Deleter::new(project, remover, trash);
    for (path, stamp) in doomed.iter().rev() {
        let proofs = recorded.get(path).copied().into_iter();
        let proofs = Vec::from_iter(proofs.chain(entry::find(nodes, path).map(stamp_of)));
        if deleter.delete_or_trash(path, stamp, &proofs)? == Verdict::Spared {
            return Err(task.reads_own_output(path));
        }
    }
    Ok(())
}

/// Clears paths that a task owns. A directory's contents must be given before the directory.
struct Deleter<'a, 't> {
    project: &'a Project,
    remover: Remover,
    trash: &'a mut Trash<'t>,
    /// The directories that hold something which has to stay.
    occupied: HashSet<&'a [u8]>,
}

impl<'a, 't> Deleter<'a, 't> {
    fn new(project: &'a Project, remover: Remover, trash: &'a mut Trash<'t>) -> Deleter<'a, 't> {
        Deleter { project, remover, trash, occupied: HashSet::new() }
    }

    fn delete_or_trash(
        &mut self,
        path: &'a [u8],
        stamp: &Stamp,
        proofs: &[Stamp],
    ) -> Result<Verdict> {
        let verdict = match stamp.stat.kind {
            FileKind::Dir => self.remove_directory(path)?,
            _ => self.remover.remove_stamped(path, stamp, proofs)?,
        };
        match verdict {
            Verdict::Foreign => self.trash.move_in(path)?,
            Verdict::Spared => self.occupied.extend(paths::ancestors(path)),
            Verdict::Own | Verdict::Absent => {}
        }
        Ok(verdict)
    }

    /// An empty directory needs no proof. Unlike a former one, it must not stay unnoticed, since it
    /// would become part of the next result. A mount point cannot go, and is left empty.
    fn remove_directory(&mut self, dir: &'a [u8]) -> Result<Verdict> {
        if self.occupied.contains(dir) {
            return Ok(Verdict::Own);
        }
        let path = self.project.absolute(dir);
        match hooks::step("remove", &path).and_then(|()| platform::remove_dir(&path)) {
            Ok(()) => Ok(Verdict::Own),
            Err(error) if platform::is_absent(&error) => Ok(Verdict::Absent),
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => Ok(Verdict::Foreign),
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                self.occupied.extend(paths::ancestors(dir));
                Ok(Verdict::Own)
            }
            Err(error) => Err(Error::io("remove", &path, error)),
        }
    }
}

/// Makes writable the task's own directories that its work left read-only, and tells whether there
/// were any. If that fails, the removal that needed it reports the error.
fn unlock_dirs(project: &Project, present: &Snapshot, is_own: impl Fn(&[u8]) -> bool) -> bool {
    let is_locked = |stat: Stat| stat.kind == FileKind::Dir && platform::is_locked(stat.mode);
    let is_locked_now = |dir: &Path| platform::lstat(dir).is_ok_and(is_locked);
    let mut has_unlocked = false;
    for (path, stamp) in FlatSnapshot::of(present).existing() {
        // The stamp of a directory lacks the mode if it cannot be listed, among other times.
        let may_be_locked =
            is_locked(stamp.stat) || (stamp.stat.mode == 0 && stamp.stat.kind == FileKind::File);
        if may_be_locked && is_own(path) {
            let dir = project.absolute(path);
            has_unlocked |= is_locked_now(&dir)
                && platform::make_writable(&dir).is_ok()
                && !is_locked_now(&dir);
        }
    }
    has_unlocked
}

/// Deletes the outputs that are still as a task `recorded` them, for `TaskCache::clean`.
pub fn delete_recorded(
    project: &Project,
    recorded: &Snapshot,
    others: &OthersOutputs,
) -> Result<()> {
    let mut rules = OutputRules::new(project);
    let top_paths: ByteList =
        recorded.listed.paths.iter().filter(|path| rules.allows(path)).collect();
    let scanner = Scanner { on_unreadable: OnUnreadable::Fail, ..project.output_scanner() };
    let present = scanner.scan(&top_paths, Some(recorded))?.snapshot;
    let recorded = FlatSnapshot::of(recorded);
    unlock_dirs(project, &present, |dir| recorded.get(dir).is_some());
    let present = Vec::from_iter(FlatSnapshot::of(&present).existing().copied());
    let mut remover = project.remover();
    remover.spare_entries(others.that_may_be(project, &present, &recorded));
    for (path, stamp) in present.iter().rev() {
        remover.remove_stamped(path, stamp, &Vec::from_iter(recorded.get(path).copied()))?;
    }
    Ok(())
}

/// Deletes those of `nodes` that a failed restore has created at `top_paths`. No state records
/// them, so the run that follows would otherwise treat them as the user's.
pub fn roll_back(project: &Project, top_paths: &ByteList, nodes: &[&OutputNode]) {
    let Ok(scan) = project.output_scanner().scan(top_paths, None) else { return };
    let present = FlatSnapshot::of(&scan.snapshot);
    let mut remover = project.remover();
    for OutputNode { path, content, .. } in nodes.iter().rev() {
        if let Some(stamp) = present.get(path)
            && let Err(error) = remover.remove_stamped(path, stamp, &[stamp_of(content)])
        {
            tracing::debug!(%error, "a restored file stays");
        }
    }
}

/// Deletes a file that stands where `dir` or a directory above it must be, if the file is some
/// task's unchanged former output. Any other file there is an error.
///
/// That task would delete the file itself, but it may run later or no longer exist.
pub fn remove_blocker(owner: Owner, dir: &[u8]) -> Result<()> {
    let project = owner.project;
    let is_file = |path: &&[u8]| project.absolute(path).is_file();
    let Some(file) = paths::ancestors(dir).chain([dir]).find(is_file) else { return Ok(()) };
    let present = project.output_scanner().scan(&paths::sorted([file]), None)?.snapshot;
    let stamp = present.listed.stamp(0);
    let mut last_runs = project.cache.states().last_runs()?;
    let is_former_output = !owner.is_needed(file)
        && last_runs
            .any(|last| is_as_recorded(&FlatSnapshot::of(&last.state.outputs), file, &stamp));
    let mut remover = project.remover();
    remover.spare(owner.task.inputs.find(&project.root)?);
    let proofs = Vec::from_iter(is_former_output.then_some(stamp));
    // A task that runs in parallel may have removed the file meanwhile, and then nothing is wrong.
    match remover.remove_stamped(file, &stamp, &proofs) {
        _ if !is_file(&file) => Ok(()),
        Err(error) => Err(error),
        Ok(_) => {
            let cause = format_args!(
                "it is a file, and the task `{}` needs a directory there for its outputs",
                owner.task.id()
            );
            Err(Error::at(ErrorKind::Task, "use", platform::as_path(file), cause))
        }
    }
}
