//! Stamping and listing what a task's work left at its outputs.

use super::on_disk::{EarlierOutputs, OutputsOnDisk};
use super::owner::Owner;
use super::rules::{self, OutputRules};
use super::trash::Trash;
use super::{delete, symlinks};
use crate::error::{IoContext, Result};
use crate::platform::{self, FileKind, Privacy};
use crate::stamp::{ByteList, OnUnreadable, Scanner, Snapshot, Stamp};
use crate::task::define::Project;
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
    if symlinks::make_relative(project, &snapshot)? {
        snapshot = scanner.scan(top_paths, Some(&snapshot))?.snapshot;
    }
    let files = FlatSnapshot::of(&snapshot).0.into_iter();
    let nodes = files.map(|(path, stamp)| node_of(owner, path, &stamp));
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    if kept.listed.paths.iter().any(|path| !paths::covers(top_paths, path)) {
        let paths = kept.listed.paths.clone();
        let earlier = EarlierOutputs { paths, recorded: kept.clone(), newest_stamps: &snapshot };
        let on_disk = OutputsOnDisk::scan(owner, top_paths, &earlier)?;
        delete::delete_unnamed(owner, &on_disk, inputs)?;
    }
    Ok(Captured { snapshot, nodes })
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
pub fn capture_after_failure(
    project: &Project,
    top_paths: &ByteList,
    kept: &Snapshot,
) -> Option<Snapshot> {
    let mut rules = OutputRules::new(project);
    let all = top_paths.iter().chain(kept.listed.paths.iter());
    let allowed = paths::outermost(all.filter(|path| rules.allows(path)));
    project.output_scanner().scan(&allowed, Some(kept)).ok().map(|scan| scan.snapshot)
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
    match Trash::new(owner.project, owner.task.id()).copy_in(&made) {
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
