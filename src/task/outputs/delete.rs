//! Deleting outputs. This is the only file that deletes what it finds at a task's outputs.
//!
//! A file is deleted only if nothing can be lost: a run recorded this very content at this path, or
//! a stored entry holds it. Any other file may be the user's. It stays, or moves to the trash if it
//! is in an output's way. A directory is deleted only once it is empty.

use std::path::Path;
use std::{fs, io};

use walkdir::WalkDir;

use super::compare::{has_content, has_content_and_mode, is_as_recorded};
use super::on_disk::OutputsOnDisk;
use super::owner::Owner;
use super::rules::OutputRules;
use super::trash::Trash;
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::platform::{self, FileKind, hooks};
use crate::stamp::{ByteList, Snapshot, Stamp};
use crate::store::disk;
use crate::task::define::Project;
use crate::task::paths;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::entry::{self, Content, OutputNode};

/// Removes from `on_disk` all that differs from `wanted`, which is empty before a run of the work.
/// `recorded` is the outputs as the last run left them.
pub fn clear(
    owner: Owner,
    on_disk: &OutputsOnDisk,
    wanted: &[OutputNode],
    recorded: &Snapshot,
) -> Result<()> {
    let project = owner.project;
    let present = FlatSnapshot::of(&on_disk.snapshot);
    let recorded = FlatSnapshot::of(recorded);
    let mut trash = Trash::new(project, owner.task.id());
    for (path, stamp) in present.existing() {
        // A scan skips restamp's own files, and shows that by dropping the directory's ctime.
        let has_skipped_files = stamp.stat.kind == FileKind::Dir && !stamp.stat.has_ctime();
        if has_skipped_files && on_disk.owned.find(path).is_some() {
            trash_nested_caches(project, path, &present, &mut trash)?;
        }
    }
    // In reverse order, a directory comes after its contents.
    for (path, stamp) in present.existing().rev() {
        let absolute = || project.absolute(path);
        let is_dir = stamp.stat.kind == FileKind::Dir;
        let owned_parent = || paths::parent(path).filter(|parent| on_disk.owns(parent));
        match choose_action(owner, on_disk, wanted, &recorded, path, stamp) {
            Action::Keep => {}
            Action::Trash => {
                // The work may have made the parent read-only. If this fails, the move reports it.
                if let Some(parent) = owned_parent() {
                    let _ = platform::make_writable(&project.absolute(parent));
                }
                trash.move_in(path)?
            }
            Action::DeleteIfPossible => remove_if_possible(&absolute(), is_dir),
            Action::Delete => match remove(&absolute(), is_dir, owned_parent().is_some()) {
                Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {
                    trash.move_in(path)?
                }
                removed => removed.cannot("remove", &absolute())?,
            },
        }
    }
    Ok(())
}

/// What [`clear`] does with one file or directory.
enum Action {
    Keep,
    /// It is in the way, and nothing is lost with it.
    Delete,
    /// It is an unchanged former output that is in nothing's way, so a failure does not matter.
    DeleteIfPossible,
    /// It is in the way, and may be the user's.
    Trash,
}

fn choose_action(
    owner: Owner,
    on_disk: &OutputsOnDisk,
    wanted: &[OutputNode],
    recorded: &FlatSnapshot,
    path: &[u8],
    stamp: &Stamp,
) -> Action {
    let wanted_here = entry::find(wanted, path);
    if wanted_here.is_some_and(|content| has_content_and_mode(stamp, content)) {
        return Action::Keep;
    }
    let prefix = [path, b"/"].concat();
    let next = wanted.get(wanted.partition_point(|node| node.path < prefix));
    let is_above_an_output = next.is_some_and(|node| node.path.starts_with(&prefix))
        || paths::below(&on_disk.owned, path).next().is_some();
    let is_dir = stamp.stat.kind == FileKind::Dir;
    let is_recorded = is_as_recorded(recorded, path, stamp);
    if is_dir && is_above_an_output {
        Action::Keep
    } else if !on_disk.owns(path) && !is_above_an_output {
        if is_recorded && !owner.is_needed(path) { Action::DeleteIfPossible } else { Action::Keep }
    } else if is_dir || is_recorded || wanted_here.is_some_and(|it| has_content(stamp, it)) {
        Action::Delete
    } else {
        Action::Trash
    }
}

/// Trashes what the scan of `dir` skipped. That is the cache of a tool which the task ran and which
/// uses restamp too. If it stayed, it would describe outputs that are no longer there.
fn trash_nested_caches(
    project: &Project,
    dir: &[u8],
    scanned: &FlatSnapshot,
    trash: &mut Trash,
) -> Result<()> {
    let top = project.absolute(dir);
    let mut skipped = Vec::new();
    let mut walk = WalkDir::new(&top).min_depth(1).into_iter();
    while let Some(found) = walk.next() {
        let found = match found {
            Ok(found) => found,
            Err(error) => {
                let unlisted = error.path().unwrap_or(&top).to_owned();
                let listed = error.into_io_error().map_or(Ok(()), Err);
                disk::unless_absent(listed).cannot("list", &unlisted)?;
                continue;
            }
        };
        let relative = found.path().strip_prefix(&project.root).unwrap_or(found.path());
        let path = platform::slash_bytes(relative);
        if scanned.get(&path).is_none() {
            skipped.push(path.into_owned());
            if found.file_type().is_dir() {
                walk.skip_current_dir();
            }
        }
    }
    skipped.iter().try_for_each(|path| trash.move_in(path))
}

/// Deletes the outputs that are still as a task `recorded` them, for `TaskCache::clean`.
pub fn delete_recorded(project: &Project, recorded: &Snapshot) -> Result<()> {
    let mut rules = OutputRules::new(project);
    let top_paths: ByteList =
        recorded.listed.paths.iter().filter(|path| rules.allows(path)).collect();
    let present = project.output_scanner().scan(&top_paths, Some(recorded))?.snapshot;
    let recorded = FlatSnapshot::of(recorded);
    for (path, stamp) in FlatSnapshot::of(&present).existing().rev() {
        if is_as_recorded(&recorded, path, stamp) {
            let absolute = project.absolute(path);
            match remove(
                &absolute,
                stamp.stat.kind == FileKind::Dir,
                top_paths.find(path).is_none(),
            ) {
                Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
                removed => removed.cannot("remove", &absolute)?,
            }
        }
    }
    Ok(())
}

/// Deletes those of `nodes` that a failed restore has created at `top_paths`. No state records
/// them, so the run that follows would otherwise treat them as the user's.
pub fn roll_back(project: &Project, top_paths: &ByteList, nodes: &[&OutputNode]) {
    let Ok(scan) = project.output_scanner().scan(top_paths, None) else { return };
    let present = FlatSnapshot::of(&scan.snapshot);
    for OutputNode { path, content } in nodes.iter().rev() {
        if present.get(path).is_some_and(|stamp| has_content(stamp, content)) {
            remove_if_possible(&project.absolute(path), *content == Content::Dir);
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
    let mut last_runs = project.cache.last_runs()?;
    let is_former_output = !owner.is_needed(file)
        && last_runs
            .any(|last| is_as_recorded(&FlatSnapshot::of(&last.state.outputs), file, &stamp));
    let removed = if is_former_output {
        disk::remove(&project.absolute(file))
    } else {
        let cause = format_args!(
            "it is a file, and the task `{}` needs a directory there for its outputs",
            owner.task.id()
        );
        Err(Error::at(ErrorKind::Task, "use", platform::as_path(file), cause))
    };
    // A task that runs in parallel may have removed the file meanwhile, and then nothing is wrong.
    if is_file(&file) { removed } else { Ok(()) }
}

/// Deletes `dir` if it is empty, and otherwise leaves it.
pub fn remove_dir_if_empty(project: &Project, dir: &[u8]) {
    let _ = fs::remove_dir(project.absolute(dir));
}

/// If the task `owns_parent` and the work made that directory read-only, it is made writable.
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
