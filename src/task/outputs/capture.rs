//! Stamping and listing what a task's work left at its outputs.

use std::path::{Path, PathBuf};

use super::clear::{EarlierOutputs, OutputsOnDisk};
use super::owner::Owner;
use super::rules::{self, OutputRules};
use crate::error::{IoContext, Result};
use crate::platform::{self, FileKind, Privacy};
use crate::stamp::{ByteList, OnUnreadable, Scanner, Snapshot, Stamp};
use crate::store::disk;
use crate::task::paths;
use crate::task::report::FirstFew;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::entry::{Blob, Content, OutputNode};

/// The outputs of a successful run, as its state records them and as its entry lists them.
pub struct Captured {
    pub snapshot: Snapshot,
    pub nodes: Vec<OutputNode>,
}

/// Captures the outputs at `top_paths`, and fails if one is missing or breaks the rules.
///
/// `kept` is the outputs that an incremental task resumed from. Those in its areas that the work
/// did not name again are deleted.
pub fn capture(
    owner: Owner,
    top_paths: &ByteList,
    kept: &Snapshot,
    inputs: &Snapshot,
) -> Result<Captured> {
    let Owner { project, task, .. } = owner;
    // The rules are checked again, since the work may have put a symlink above an output.
    let mut rules = OutputRules::new(project);
    for path in top_paths.iter() {
        if task.outputs.find(path).is_none() {
            rules.check_in_area(task, path, &ByteList::default())?;
        } else if !rules.allows(path) {
            return Err(task.bad_output(path, "a symlink on the way leads where no output may be"));
        }
    }
    let scanner = Scanner { on_unreadable: OnUnreadable::Fail, ..project.output_scanner() };
    let mut snapshot = scanner.scan(top_paths, Some(kept))?.snapshot;
    if make_symlinks_relative(owner, &snapshot)? {
        snapshot = scanner.scan(top_paths, Some(&snapshot))?.snapshot;
    }
    let files = FlatSnapshot::of(&snapshot).0.into_iter();
    let nodes = files.map(|(path, stamp)| node_of(owner, path, &stamp));
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    let unnamed: ByteList =
        kept.listed.paths.iter().filter(|it| !paths::covers(top_paths, it)).collect();
    if !unnamed.is_empty() {
        let mut remover = owner.remover();
        remover.respell(&unnamed, top_paths)?;
        let earlier =
            EarlierOutputs { paths: unnamed, recorded: kept.clone(), newest_stamps: &snapshot };
        OutputsOnDisk::scan(owner, top_paths, &earlier)?.remove_unwanted(
            owner,
            &mut remover,
            inputs,
        )?;
    }
    Ok(Captured { snapshot, nodes })
}

/// Makes relative each symlink among `outputs` whose target is an absolute path in the project.
/// Tells whether there was one.
///
/// Say the work links `dist` to `/work/app/made`. Restored in another checkout, or copied with the
/// project, that symlink would still lead to `/work/app`. So it is made to read `made`.
fn make_symlinks_relative(owner: Owner, outputs: &Snapshot) -> Result<bool> {
    let project = owner.project;
    let mut has_changed = false;
    let all = FlatSnapshot::of(outputs).0.into_iter();
    for (path, _) in all.filter(|(_, stamp)| stamp.stat.kind == FileKind::Symlink) {
        let symlink = project.absolute(path);
        let target = symlink.read_link().cannot("read the symlink", &symlink)?;
        if target.is_relative() {
            continue;
        }
        let Ok(target) = project.normalize(&target) else { continue };
        if platform::is_absolute(&target) {
            continue;
        }
        // `..` in a target starts from where the directory really is.
        let dir = symlink.parent().unwrap_or(&project.root);
        let dir = platform::canonical(dir).cannot("resolve", dir)?;
        let target = way_from(&dir, &project.absolute(&target));
        paths::parent(path).inspect(|dir| owner.remover().unlock(dir));
        disk::remove(&symlink)?;
        platform::symlink(&target, &symlink).cannot("create", &symlink)?;
        has_changed = true;
    }
    Ok(has_changed)
}

/// The relative path from `dir` to `target`. Both are absolute.
fn way_from(dir: &Path, target: &Path) -> PathBuf {
    let shared = dir.components().zip(target.components()).take_while(|(a, b)| a == b).count();
    let mut way: PathBuf = dir.components().skip(shared).map(|_| "..").collect();
    way.extend(target.components().skip(shared));
    if way.as_os_str().is_empty() { ".".into() } else { way }
}

fn node_of(Owner { project, task, .. }: Owner, path: &[u8], stamp: &Stamp) -> Result<OutputNode> {
    rules::check_file(task, path, stamp)?;
    let refuse = |why| Err(task.bad_output(path, why));
    let content = match (stamp.stat.kind, stamp.hash) {
        (FileKind::Dir, _) => Content::Dir,
        (FileKind::File, Some(hash)) => Content::File {
            blob: Blob { hash, size: stamp.stat.size },
            is_executable: stamp.stat.is_executable(),
        },
        (FileKind::Symlink, _) => {
            let symlink = project.absolute(path);
            let target = symlink.read_link().cannot("read the symlink", &symlink)?;
            Content::Symlink { target: platform::as_bytes(&target).to_vec() }
        }
        (FileKind::Missing, _) => return refuse("the work did not create it"),
        (FileKind::File, None) => {
            return refuse("it is still being written after the work returned");
        }
        _ => return refuse("it is no file, directory or symlink"),
    };
    let privacy = match content {
        Content::Symlink { .. } => Privacy::Public,
        Content::File { .. } => Privacy::of_mode(stamp.stat.mode),
        // The stamp of a directory does not always have its mode.
        Content::Dir => {
            let dir = project.absolute(path);
            Privacy::of_mode(platform::lstat(&dir).cannot("stat", &dir)?.mode)
        }
    };
    Ok(OutputNode { path: path.to_vec(), content, privacy })
}

/// Stamps whatever a failed run left at `top_paths` and at the `kept` outputs, where the rules
/// allow.
///
/// A kept output that changed although the run did not name it may hold a user's edit. The stamp
/// makes it the task's own, so the trash gets a copy first.
pub fn capture_after_failure(
    owner: Owner,
    top_paths: &ByteList,
    kept: &Snapshot,
) -> Option<Snapshot> {
    let mut rules = OutputRules::new(owner.project);
    let all = top_paths.iter().chain(kept.listed.paths.iter());
    let allowed = paths::outermost(all.filter(|path| rules.allows(path)));
    let left = owner.project.output_scanner().scan(&allowed, Some(kept)).ok()?.snapshot;
    let (before, mut trash) = (FlatSnapshot::of(kept), owner.remover().trash);
    for (path, stamp) in FlatSnapshot::of(&left).existing() {
        let is_as_before = before.get(path).is_some_and(|it| it.hash == stamp.hash);
        if stamp.stat.kind == FileKind::File && !is_as_before && !paths::covers(top_paths, path) {
            let (name, folder) = (paths::to_path_buf(path), trash.copy_in(path).ok()?);
            let (name, folder) = (name.display(), folder.display());
            owner
                .warn(format_args!("{name} changed during a failed run, so a copy is in {folder}"));
        }
    }
    Some(left)
}

/// Copies the outputs of a run that was not cached to the trash, if an input file vanished during
/// it.
///
/// Work such as `gzip` deletes its input, so the outputs may be all that is left of the user's
/// file. No store has them, and the next run deletes them.
pub fn back_up_if_input_is_gone(owner: Owner, inputs: &Snapshot, outputs: &Snapshot) {
    let made = regular_files(outputs);
    if made.is_empty() {
        return;
    }
    let is_gone = |path: &&[u8]| !owner.project.absolute(path).exists();
    let gone = regular_files(inputs).into_iter().filter(is_gone);
    let gone = Vec::from_iter(gone.map(paths::to_path_buf));
    if gone.is_empty() {
        return;
    }
    let gone = FirstFew("input", &gone);
    let mut trash = owner.remover().trash;
    match made.iter().try_fold(PathBuf::new(), |_, file| trash.copy_in(file)) {
        Ok(folder) => owner.warn(format_args!(
            "{gone} went away while the task ran, so a copy of its outputs is in {}",
            folder.display()
        )),
        Err(error) => owner.warn(format_args!(
            "{gone} went away while the task ran, and its next run clears its outputs: {error}"
        )),
    }
}

fn regular_files(snapshot: &Snapshot) -> Vec<&[u8]> {
    let all = FlatSnapshot::of(snapshot);
    let files = all.existing().filter(|(_, stamp)| stamp.stat.kind == FileKind::File);
    files.map(|(path, _)| *path).collect()
}
