//! The outputs that the work names while it runs, in directories that also hold foreign files.
//!
//! A foreign file is one that was in an area before the run and is not the task's output. It is
//! left alone unless the work names its path, and then it moves to the trash.

use std::collections::{BTreeSet, HashMap};

use super::owner::Owner;
use super::rules::{self, OutputRules};
use crate::error::Result;
use crate::outputs::{Fate, Remover, aliases};
use crate::platform::FileKind;
use crate::stamp::{ByteList, Scanner, Snapshot, Stamp, Style};
use crate::store::disk;
use crate::task::define::{CheckedTask, Project};
use crate::task::paths;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::TaskJournal;

/// A task's areas during one run of its work. It borrows nothing, since the work's `TrackedFs` has it.
pub struct Areas {
    project: Project,
    pub task: CheckedTask<'static>,
    rules: OutputRules,
    pub journal: TaskJournal,
    remover: Remover,
    /// The outputs that an incremental task resumes from.
    kept: ByteList,
    /// The foreign files and directories as they were before the work, by their paths in lower case.
    foreign: HashMap<Vec<u8>, Vec<(Vec<u8>, Stamp)>>,
    /// The inputs, until a named path has had a foreign file that may be one of them.
    inputs: Option<Snapshot>,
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
        let mut foreign = HashMap::<_, Vec<_>>::new();
        for (path, stamp) in FlatSnapshot::of(&all).existing() {
            if !paths::covers(kept, path) && !paths::covers(&task.outputs, path) {
                foreign.entry(aliases::folded(path)).or_default().push((path.to_vec(), *stamp));
            }
        }
        Ok(Areas {
            project: project.clone(),
            task: task.detached(),
            rules: OutputRules::new(project),
            journal,
            remover: owner.remover(),
            kept: kept.clone(),
            foreign,
            inputs: Some(inputs.clone()),
            named: BTreeSet::new(),
        })
    }

    pub fn is_foreign(&self, path: &[u8]) -> bool {
        self.as_before(path).is_some() && !self.named.contains(path)
    }

    /// The stamp of the foreign file that was at `path`. Where the file system ignores case, the
    /// scan may have found it under another spelling.
    fn as_before(&self, path: &[u8]) -> Option<Stamp> {
        let absolute = |path| self.project.absolute(path);
        let mut alike = self.foreign.get(&aliases::folded(path))?.iter();
        let same = alike
            .find(|(it, _)| it == path || aliases::is_one_entry(&absolute(it), &absolute(path)));
        same.map(|(_, stamp)| *stamp)
    }

    /// Whether a foreign file was at `path` when the work began.
    pub fn was_foreign(&self, path: &[u8]) -> bool {
        self.as_before(path).is_some()
    }

    pub fn named(&self) -> ByteList {
        self.named.iter().collect()
    }

    /// Whether the work may have written a file that is not declared, named or `kept`.
    pub fn has_unnamed_writes(&self) -> bool {
        let Areas { project, task, kept, .. } = self;
        let named = self.named();
        let Ok(now) = stat_scanner(project).scan(&task.areas, None) else { return true };
        FlatSnapshot::of(&now.snapshot).existing().any(|(path, stamp)| {
            stamp.stat.kind != FileKind::Dir
                && [kept, &named, &task.outputs].iter().all(|own| !paths::covers(own, path))
                && self.as_before(path).is_none_or(|before| before.stat != stamp.stat)
        })
    }

    /// Makes `path` an output, and moves the foreign files at or below it to the trash.
    pub fn name(&mut self, path: Vec<u8>) -> Result<()> {
        if paths::ancestors(&path).chain([&path[..]]).any(|it| self.named.contains(it)) {
            return Ok(());
        }
        self.rules.check_in_area(&self.task, &path, &ByteList::default())?;
        if !paths::covers(&self.kept, &path) && disk::exists(&self.project.absolute(&path)) {
            self.clear_foreign(&path)?;
        }
        // The journal is written before the work gets the path, so that a kill cannot orphan the
        // file.
        self.journal.add([&path[..]]);
        self.named.insert(path);
        Ok(())
    }

    fn clear_foreign(&mut self, output: &[u8]) -> Result<()> {
        let scanner = Scanner { has_history: false, ..stat_scanner(&self.project) };
        let now = scanner.scan(&ByteList::of(&[output]), None)?.snapshot;
        let now = FlatSnapshot::of(&now);
        if now.unexamined().next().is_some() {
            let why = "it may hold a file of the user's, and could not be examined";
            return Err(self.task.bad_output(output, why));
        }
        let mut fates = HashMap::new();
        for (path, stamp) in now.existing() {
            let Some(before) = self.as_before(path) else { continue };
            rules::check_file(&self.task, path, stamp)?;
            if stamp.stat.kind == FileKind::Dir {
                let stays = before.stat.kind != FileKind::Dir || self.is_promised(path);
                fates.insert(*path, if stays { Fate::Entered } else { Fate::InTheWay });
                continue;
            }
            if let Some(inputs) = self.inputs.take() {
                let inodes = self.foreign.values().flatten().map(|(_, stamp)| stamp.stat.inode);
                self.remover.spared.add_stamped(&inputs, inodes);
            }
            if self.remover.spared.covers(path) {
                return Err(self.task.reads_own_output(path));
            }
            // The work may name an output after writing it, so a file that has changed stays.
            if before.stat == stamp.stat && self.remover.is_as_left(path, &[before]) != Some(false)
            {
                fates.insert(*path, Fate::InTheWay);
            }
        }
        let known = |path: &[u8]| fates.get(path).unwrap_or(&Fate::Stays).with([]);
        self.remover.remove(output, &known)?;
        // The work may take long, so the warning does not wait for it.
        self.remover.trash.close_folder();
        Ok(())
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

fn stat_scanner(project: &Project) -> Scanner<'_> {
    Scanner { style: Style::LastModified, on_progress: None, ..project.output_scanner() }
}
