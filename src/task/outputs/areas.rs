//! The outputs that the work names while it runs, in directories that also hold foreign files.
//!
//! A foreign file is one that was in an area before the run and is not the task's output. It is
//! left alone unless the work names its path, and then it moves to the trash.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};

use super::owner::Owner;
use super::rules::{self, OutputRules};
use super::{spare, trash::Trash};
use crate::error::Result;
use crate::outputs::Remover;
use crate::platform::{FileKind, Identity};
use crate::stamp::{ByteList, Scanner, Snapshot, Stamp, Style, Table};
use crate::task::define::{CheckedTask, Project};
use crate::task::paths;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::TaskJournal;

/// A task's areas during one run of its work. It borrows nothing, since the work's `TrackedFs` has it.
pub struct Areas {
    project: Project,
    pub task: CheckedTask<'static>,
    rules: OutputRules,
    journal: TaskJournal,
    /// The stats of the foreign files and directories, from before the work started.
    foreign: Table,
    /// The files and directories that could not be examined, so that what they hold is unknown.
    unexamined: ByteList,
    /// The index of each foreign path, by its spelling in lower case.
    foreign_by_folded: HashMap<Vec<u8>, usize>,
    inputs: Snapshot,
    /// The inputs that may be foreign files under other names, once a named path has had such a
    /// file.
    spared_inputs: RefCell<Option<Remover>>,
    named: BTreeSet<Vec<u8>>,
}

impl Areas {
    /// Stats all that is in the areas. `kept` is the outputs that an incremental task resumes from.
    pub fn scan(
        owner: Owner,
        kept: &ByteList,
        inputs: &Snapshot,
        journal: TaskJournal,
    ) -> Result<Areas> {
        let Owner { project, task, .. } = owner;
        let all = stat_scanner(project).scan(&task.areas, None)?.snapshot;
        let all = FlatSnapshot::of(&all);
        let unexamined = paths::sorted(all.unexamined());
        let mut foreign = Vec::from_iter(all.existing().copied());
        foreign
            .retain(|(path, _)| !paths::covers(kept, path) && !paths::covers(&task.outputs, path));
        let rules = OutputRules::new(project);
        let folded = foreign.iter().map(|(path, _)| paths::folded(path));
        let foreign_by_folded = folded.zip(0..).collect();
        Ok(Areas {
            project: project.clone(),
            task: task.detached(),
            rules,
            journal,
            foreign: table_of(&foreign),
            unexamined,
            foreign_by_folded,
            inputs: inputs.clone(),
            spared_inputs: RefCell::default(),
            named: BTreeSet::new(),
        })
    }

    pub fn is_foreign(&self, path: &[u8]) -> bool {
        self.foreign.paths.find(path).is_some() && !self.named.contains(path)
    }

    pub fn named(&self) -> ByteList {
        self.named.iter().collect()
    }

    /// Whether the work may have written a file that is not declared, named or `kept`.
    pub fn has_unnamed_writes(&self, kept: &ByteList) -> bool {
        let Areas { project, task, .. } = self;
        let named = self.named();
        let Ok(now) = stat_scanner(project).scan(&task.areas, None) else { return true };
        let before = |path| self.foreign.paths.find(path).map(|at| self.foreign.stamp(at).stat);
        FlatSnapshot::of(&now.snapshot).existing().any(|(path, stamp)| {
            stamp.stat.kind != FileKind::Dir
                && [kept, &named, &task.outputs].iter().all(|own| !paths::covers(own, path))
                && before(path) != Some(stamp.stat)
        })
    }

    /// Makes `path` an output, and moves the foreign files at or below it to the trash.
    pub fn name(&mut self, path: Vec<u8>) -> Result<()> {
        if paths::ancestors(&path).chain([&path[..]]).any(|it| self.named.contains(it)) {
            return Ok(());
        }
        self.rules.check_in_area(&self.task, &path, &ByteList::default())?;
        let unexamined = &self.unexamined;
        if paths::covers(unexamined, &path) || paths::below(unexamined, &path).next().is_some() {
            let why = "it may hold a file of the user's, and could not be examined";
            return Err(self.task.bad_output(&path, why));
        }
        self.clear_foreign(&path)?;
        // The journal is written before the work gets the path, so that a kill cannot orphan the
        // file.
        self.journal.add([&path[..]]);
        self.named.insert(path);
        Ok(())
    }

    /// The name under which the scan found the file at `output`. Where the file system ignores
    /// case, that may be another.
    fn as_scanned<'p>(&'p self, output: &'p [u8]) -> &'p [u8] {
        let identity = |path| Identity::of_entry(&self.project.absolute(path)).ok();
        let foreign = &self.foreign.paths;
        let alike = self.foreign_by_folded.get(&paths::folded(output)).map(|&at| foreign.get(at));
        let is_same = |alike: &&'p [u8]| {
            foreign.find(output).is_none()
                && identity(output).is_some_and(|it| identity(alike) == Some(it))
        };
        alike.filter(is_same).unwrap_or(output)
    }

    fn clear_foreign(&self, output: &[u8]) -> Result<()> {
        let output = self.as_scanned(output);
        let foreign = &self.foreign.paths;
        let found = foreign.find(output).into_iter().chain(paths::below(foreign, output));
        let found = found.map(|index| (foreign.get(index), self.foreign.stamp(index)));
        for (path, stamp) in found.clone() {
            rules::check_file(&self.task, path, &stamp)?;
        }
        let (dirs, files): (Vec<_>, Vec<_>) =
            found.partition(|(_, stamp)| stamp.stat.kind == FileKind::Dir);
        let mut remover = self.project.remover();
        if !files.is_empty() {
            let mut spared = self.spared_inputs.borrow_mut();
            let spared = spared.get_or_insert_with(|| {
                let mut spared = self.project.remover();
                let foreign = Vec::from_iter(self.foreign.iter());
                spared.spare_entries(spare::inputs_that_may_be(
                    &self.project,
                    &foreign,
                    &self.inputs,
                ));
                spared
            });
            if let Some((input, _)) = files.iter().find(|(path, _)| spared.is_spared(path)) {
                return Err(self.task.reads_own_output(input));
            }
            self.trash_unless_written(&files)?;
        }
        for (dir, _) in dirs.into_iter().rev().filter(|(dir, _)| !self.is_promised(dir)) {
            remover.remove_directory(dir)?;
        }
        Ok(())
    }

    /// The work may name an output after writing it, so a file with a new stat counts as its own.
    fn trash_unless_written(&self, files: &[(&[u8], Stamp)]) -> Result<()> {
        let Areas { project, task, .. } = self;
        let listed = table_of(files);
        let before = Snapshot { style: Style::LastModified, listed, below: Vec::new() };
        let now = stat_scanner(project).scan(&before.listed.paths, Some(&before))?;
        let is_written = |index: &usize| {
            let old = files[*index].1;
            let new = now.snapshot.listed.stamp(*index);
            // A file that cannot be read counts as touched, and then only its stat can tell.
            let is_unread = [old, new].iter().any(|stamp| stamp.young && stamp.hash.is_none());
            let has_new_stat = new.stat != old.stat && new.stat != Stamp::unreadable().stat;
            now.touched.binary_search(index).is_ok() && (has_new_stat || !is_unread)
        };
        let mut trash = Trash::new(project, task.id());
        (0..files.len())
            .filter(|index| !is_written(index))
            .try_for_each(|index| trash.move_in(files[index].0))
    }

    /// Whether the work counts on `dir` being there, as part of an output or as a parent of one.
    fn is_promised(&self, dir: &[u8]) -> bool {
        let prefix = [dir, b"/"].concat();
        paths::ancestors(&prefix).any(|path| self.named.contains(path))
            || self.named.range(prefix.clone()..).next().is_some_and(|it| it.starts_with(&prefix))
            || paths::below(&self.task.outputs, dir).next().is_some()
    }
}

/// The outputs that the task's last run named in its areas, even if that run failed or was killed.
pub fn last_named_outputs(project: &Project, task: &CheckedTask) -> ByteList {
    if task.areas.is_empty() {
        return ByteList::default();
    }
    let files = project.cache.task_files(task.id());
    let last = project.cache.states().last_run(task.id()).ok().flatten();
    let recorded = last.map(|last| last.state.outputs.listed.paths).unwrap_or_default();
    let journaled = files.journal().read();
    let all = recorded.iter().chain(journaled.iter());
    paths::sorted(all.filter(|path| task.area_of(path).is_some()))
}

fn table_of(files: &[(&[u8], Stamp)]) -> Table {
    Table::new(files.iter().map(|(path, _)| path).collect(), files.iter().map(|(_, it)| *it))
}

fn stat_scanner(project: &Project) -> Scanner<'_> {
    Scanner { style: Style::LastModified, on_progress: None, ..project.output_scanner() }
}
