//! Making a task's outputs exactly what a stored entry lists, touching only what differs.

use super::clear::{self, EarlierOutputs, OutputsOnDisk};
use super::owner::Owner;
use crate::error::{Error, IoContext, Result};
use crate::outputs::{Fate, has_same_content};
use crate::platform::{self, FileKind, hooks};
use crate::stamp::{ByteList, Scanner, Snapshot, Stamp, Style, Table};
use crate::task::define::Project;
use crate::task::paths;
use crate::task::snapshots::{self, FlatSnapshot};
use crate::task::storage::blobs::{self, CopyError};
use crate::task::storage::entry::{self, Content, OutputNode};
use crate::task::storage::{Entry, TaskJournal};

pub enum RestoreError {
    /// The entry cannot be used, so the work must run.
    Entry(Error),
    /// The outputs cannot be changed. Running the work would fail too, so the task fails.
    Outputs(Error),
}

impl From<Error> for RestoreError {
    fn from(error: Error) -> RestoreError {
        RestoreError::Outputs(error)
    }
}

/// Restores `entry`, and gives the stamps of the restored outputs. After a failure, the files that
/// it created are deleted again. `top_paths` is what `check_entry` gave for the entry.
pub fn restore(
    owner: Owner,
    earlier: &EarlierOutputs,
    inputs: &Snapshot,
    mut journal: TaskJournal,
    entry: &Entry,
    top_paths: &ByteList,
) -> Result<Snapshot, RestoreError> {
    let Owner { project, task, .. } = owner;
    let cleared =
        OutputsOnDisk::scan(owner, top_paths, earlier)?.clear(owner, entry.nodes(), inputs)?;
    // Outputs in an area are journaled before they are written, so that a kill cannot orphan them.
    journal.add(top_paths.iter().filter(|path| task.outputs.find(path).is_none()));
    clear::create_dirs(owner, &paths::sorted(top_paths.iter().filter_map(paths::parent)))?;

    let before = FlatSnapshot::of(&cleared);
    let (in_place, missing): (Vec<_>, Vec<_>) =
        entry.nodes().iter().partition(|node| clear::is_in_place(node, &before));
    for node in in_place.into_iter().filter(|node| node.content == Content::Dir) {
        // This fails for a directory of another user's, such as a volume, whose mode is theirs.
        let _ = platform::make_private(&project.absolute(&node.path), node.privacy);
    }
    let restored =
        create(project, &missing).and_then(|()| stamp_restored(owner, entry, top_paths, &before));
    if restored.is_err() {
        roll_back(owner, entry, top_paths, &before);
        project.cache.store().drop_damaged_blobs(entry);
    }
    restored
}

/// Deletes what a failed restore has created since `before`. No state records those files, so the
/// run that follows would otherwise treat them as the user's.
fn roll_back(owner: Owner, entry: &Entry, top_paths: &ByteList, before: &FlatSnapshot) {
    let known = |path: &[u8]| match entry::find_node(entry.nodes(), path) {
        Some(node) if clear::is_in_place(node, before) => Fate::Entered.with([]),
        Some(node) => Fate::Former.with([clear::stamp_of(&node.content)]),
        None => Fate::Stays.with([]),
    };
    let mut remover = owner.remover();
    for error in top_paths.iter().filter_map(|path| remover.remove(path, &known).err()) {
        tracing::debug!(%error, "a restored file stays");
    }
}

/// `nodes` are sorted, so each directory is created before its contents.
fn create(project: &Project, nodes: &[&OutputNode]) -> Result<(), RestoreError> {
    let mut files = Vec::new();
    let mut symlinks = Vec::new();
    for node in nodes {
        match &node.content {
            Content::Dir => {
                let dir = project.absolute(&node.path);
                let created = hooks::step("mkdir", &dir)
                    .and_then(|()| platform::create_dir(&dir, node.privacy));
                created.cannot("restore", &dir).map_err(RestoreError::Entry)?;
            }
            Content::File { blob, is_executable } => files.push(((node, *is_executable), *blob)),
            Content::Symlink { target } => symlinks.push((&node.path, target)),
        }
    }
    let (store, cursor) = (project.cache.store(), Default::default());
    blobs::for_each(&files, &store.no_reflinks, |copier, (node, is_executable), blob| {
        let from = store.content_of(blob, &cursor);
        let to = project.absolute(&node.path);
        copier.copy(&from, &to, blob, *is_executable, node.privacy).map_err(|error| match error {
            CopyError::Source(error) => {
                let action = format!("restore {} from", to.display());
                RestoreError::Entry(Error::io(&action, &from.path, error))
            }
            // This too may be the entry's fault: a name in it may be too long for this file
            // system, or differ from another only in case.
            CopyError::Target(error) => RestoreError::Entry(Error::io("restore", &to, error)),
        })
    })?;
    // Symlinks are created last, so that no file can be written through one.
    for (path, target) in symlinks {
        let symlink = project.absolute(path);
        platform::symlink(platform::as_path(target), &symlink)
            .cannot("restore", &symlink)
            .map_err(RestoreError::Entry)?;
    }
    Ok(())
}

/// Stats the restored outputs, and copies their hashes from the entry to save reading them again.
/// Each new file is marked as young, so the next up-to-date check hashes it and sees any edit.
fn stamp_restored(
    Owner { project, task, .. }: Owner,
    entry: &Entry,
    top_paths: &ByteList,
    before: &FlatSnapshot,
) -> Result<Snapshot, RestoreError> {
    let scanner =
        Scanner { style: Style::LastModified, has_history: false, ..project.output_scanner() };
    let stats = scanner.scan(top_paths, None)?.snapshot;
    let with_hashes = |table: &Table| {
        let stamps = table.iter().map(|(path, seen)| {
            let path = snapshots::without_dot(path);
            match (before.get(path), entry::find(entry.nodes(), path)) {
                (Some(old), _) if old.vouches_for(&seen, project.normalizer().epoch()) => *old,
                (_, Some(Content::File { blob, .. })) if seen.stat.kind == FileKind::File => {
                    let epoch = project.normalizer().epoch();
                    Stamp { hash: Some(blob.hash), young: true, epoch, ..seen }
                }
                _ => Stamp { young: seen.stat.has_ctime(), ..seen },
            }
        });
        Table::new(table.paths.clone(), stamps)
    };
    let snapshot = Snapshot { style: Style::Hash, ..stats.map_tables(with_hashes) };

    let found = FlatSnapshot::of(&snapshot).0;
    let matches = |(node, (path, stamp)): (&OutputNode, &(&[u8], Stamp))| {
        node.path == *path && has_same_content(stamp, &clear::stamp_of(&node.content))
    };
    if found.len() != entry.nodes().len() || !entry.nodes().iter().zip(&found).all(matches) {
        let first = top_paths.iter().next().unwrap_or_default();
        return Err(RestoreError::Entry(
            task.bad_output(first, "it changed while it was restored"),
        ));
    }
    Ok(snapshot)
}
