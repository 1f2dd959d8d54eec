//! The task whose outputs are being changed, and what it must leave to other tasks.

use std::collections::{HashMap, HashSet};
use std::fmt;

use crate::error::Result;
use crate::outputs::aliases::folded_name;
use crate::outputs::{Remover, trash::Trash};
use crate::platform::{self, FileKind};
use crate::stamp::Stamp;
use crate::task::define::{CheckedTask, Project, TaskCache};
use crate::task::paths;
use crate::task::report::FirstFew;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::{InputList, UnsavedRun};

/// The other tasks of a graph.
pub trait OtherTasks: Sync {
    /// Whether one of them reads or writes `path`. Such a path is not deleted, even if it was once
    /// this task's output.
    fn need(&self, path: &[u8]) -> bool;
}

/// A task, with what it must know of the others in order to change its outputs safely.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    pub project: &'a Project,
    pub task: &'a CheckedTask<'a>,
    /// It is `None` outside a graph.
    pub others: Option<&'a dyn OtherTasks>,
}

impl Owner<'_> {
    /// Whether this task reads `path`, or another task reads or writes it.
    pub fn is_needed(&self, path: &[u8]) -> bool {
        self.task.inputs.includes(path) || self.others.is_some_and(|others| others.need(path))
    }

    pub fn remover(&self) -> Remover {
        remover(self.project, Some(self.task.id()))
    }

    pub fn warn(&self, text: fmt::Arguments) {
        self.project.cache.warn(Some(self.task.id()), text);
    }
}

pub fn trash(cache: &TaskCache) -> Trash {
    Trash::new(&cache.dir().root().given, &cache.dir().trash_parent())
}

/// A remover that tells the observers what the task `id` puts in the trash.
pub fn remover(project: &Project, id: Option<&str>) -> Remover {
    let (cache, id) = (project.cache.clone(), id.map(String::from));
    let mut remover = Remover::new(project.normalizer());
    remover.trash = Trash::new(&project.root, &cache.dir().trash_parent());
    remover.trash.on_trashed = Box::new(move |files, folder| {
        let (files, folder) = (FirstFew("file", files), folder.display());
        let text =
            format_args!("moved {files}, which no run recorded, out of the outputs to {folder}");
        cache.warn(id.as_deref(), text);
    });
    remover
}

/// Spares the directories that other running tasks are about to write in.
pub fn spare_running_tasks(
    project: &Project,
    remover: &mut Remover,
    is_other: impl Fn(&str) -> bool,
) {
    for run in UnsavedRun::all(project.cache.states_dir()).iter().filter(|run| is_other(&run.id)) {
        let dirs = run.outputs.iter().chain(&run.areas).filter_map(|path| {
            if project.absolute(path).is_dir() { Some(&path[..]) } else { paths::parent(path) }
        });
        remover.spared.add_entries(dirs.collect());
    }
}

/// Spares each of the `former` outputs that some task named as an input in its last run. A glob
/// spares no file: it matched the file as an output, and a clean build would not have that.
pub fn spare_named_inputs(
    project: &Project,
    remover: &mut Remover,
    former: &[(&[u8], Stamp)],
) -> Result<()> {
    let names: HashSet<_> = former.iter().map(|(path, _)| folded_name(path)).collect();
    // An input that is a symlink has another name, and the content of the file that it leads to.
    let hashes: HashSet<_> = former.iter().filter_map(|(_, stamp)| stamp.hash).collect();
    let may_be_former = |(path, stamp): &(&[u8], Stamp)| {
        stamp.hash.is_some_and(|hash| hashes.contains(&hash)) || names.contains(&folded_name(path))
    };
    let lists = project.cache.states().named_inputs()?;
    let suspects = InputList::files(&lists).filter(may_be_former).map(|(path, _)| path);
    remover.spared.add_entries(suspects.collect());
    Ok(())
}

/// Spares each of the `recorded` outputs that another task has recorded as its own too.
///
/// If a file still has the stat in `recorded` and not the other's, then the other did not write it
/// last. Its record is out of date, as that of a task that was renamed is.
pub fn spare_others_outputs(
    project: &Project,
    remover: &mut Remover,
    recorded: &[(&[u8], Stamp)],
    is_other: impl Fn(&str) -> bool,
) -> Result<()> {
    spare_running_tasks(project, remover, &is_other);
    let mut ours = HashMap::<_, Vec<_>>::new();
    for (path, stamp) in recorded {
        ours.entry((folded_name(path), stamp.hash)).or_default().push(stamp.stat);
    }
    let hashes: HashSet<_> = ours.keys().map(|(_, hash)| *hash).collect();
    let last_runs = project.cache.states().last_runs_with_output(Some(&hashes))?;
    for last in last_runs.filter(|last| is_other(&last.state.header.id)) {
        let is_current = |(path, theirs): &&(&[u8], Stamp)| {
            ours.get(&(folded_name(path), theirs.hash)).is_some_and(|ours| {
                platform::lstat(&project.absolute(path)).is_ok_and(|now| {
                    now.kind != FileKind::File || now == theirs.stat || !ours.contains(&now)
                })
            })
        };
        let theirs = FlatSnapshot::of(&last.state.outputs);
        let current = theirs.existing().filter(is_current).map(|(path, _)| path);
        remover.spared.add_entries(paths::sorted(current));
    }
    Ok(())
}
