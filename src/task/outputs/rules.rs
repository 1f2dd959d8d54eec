//! Where an output may be, judged by what is on disk now.
//!
//! Every path is checked here before restamp deletes or restores it. What can be told from a name
//! alone is in `paths::why_never_an_output`. This file adds what symlinks change: `out/a` is
//! outside the project if `out` is a symlink to `/etc`.

use crate::error::Result;
use crate::outputs::aliases::Spared;
use crate::platform::{self, FileKind, Routes, Stat};
use crate::stamp::{ByteList, Snapshot, Stamp};
use crate::task::define::{CheckedTask, Project};
use crate::task::paths::{self, why_never_an_output};
use crate::task::storage::Entry;
use crate::task::storage::entry::{self, Content};

/// Checks a task's declared outputs and areas, and that none of its `inputs` resolves to an output.
/// `recorded` is the outputs as the last run left them.
pub fn check_task(
    project: &Project,
    task: &CheckedTask,
    recorded: &Snapshot,
    inputs: &Snapshot,
) -> Result<()> {
    if task.outputs.is_empty() && task.areas.is_empty() {
        return Ok(());
    }
    let found = |path| Some((path, platform::lstat(&project.absolute(path)).ok()?));
    let existing = Vec::from_iter(task.outputs.iter().filter_map(found));
    OutputRules::new(project).check_declared(task, recorded, &existing)?;
    check_identities(project, task, inputs, &existing)
}

/// Refuses an output that is, or holds, an input or the cache under another name, since clearing it
/// would take them. The other name may come from a symlink, a bind mount or letter case.
fn check_identities(
    project: &Project,
    task: &CheckedTask,
    inputs: &Snapshot,
    existing: &[(&[u8], Stat)],
) -> Result<()> {
    if existing.is_empty() {
        return Ok(());
    }
    let first_in =
        |spared: &mut Spared| existing.iter().map(|it| it.0).find(|it| spared.covers(it));
    let mut spared = Spared::new(project.normalizer());
    spared.add_entries(paths::sorted(&project.cache_dirs));
    if let Some(path) = first_in(&mut spared) {
        return Err(task.bad_output(path, "it holds the cache"));
    }
    spared.add_stamped(inputs, existing.iter().map(|(_, stat)| stat.inode));
    first_in(&mut spared).map_or(Ok(()), |path| Err(task.reads_own_output(path)))
}

/// Checks that an entry has every declared output, and nothing that the task may not own. Gives the
/// entry's top-level outputs. An entry may come from anyone, so none is restored without this.
pub fn check_entry(
    project: &Project,
    task: &CheckedTask,
    entry: &Entry,
    recorded: &Snapshot,
) -> Result<ByteList> {
    let top_paths = entry.top_paths();
    let mut rules = OutputRules::new(project);
    let nodes = entry.nodes();
    if let Some(lacking) = task.outputs.iter().find(|path| entry::find(nodes, path).is_none()) {
        return Err(task.bad_output(lacking, "the cache entry lacks it"));
    }
    let replaced: ByteList =
        recorded.listed.paths.iter().filter(|path| task.area_of(path).is_some()).collect();
    for path in top_paths.iter().filter(|path| task.outputs.find(path).is_none()) {
        rules.check_in_area(task, path, &replaced)?;
    }
    let mut files = nodes.iter().filter(|node| node.content != Content::Dir);
    match files.find(|node| task.inputs.includes(&node.path)) {
        Some(node) => Err(task.reads_own_output(&node.path)),
        None => Ok(top_paths),
    }
}

/// Checks a file that was found inside an output, such as a `.git` or one of the task's inputs.
pub fn check_file(task: &CheckedTask, path: &[u8], stamp: &Stamp) -> Result<()> {
    if let Some(why) = why_never_an_output(path, &[]) {
        return Err(task.bad_output(path, why));
    }
    check_not_input(task, path, stamp)
}

pub fn check_not_input(task: &CheckedTask, path: &[u8], stamp: &Stamp) -> Result<()> {
    if stamp.stat.kind != FileKind::Dir && task.inputs.includes(path) {
        return Err(task.reads_own_output(path));
    }
    Ok(())
}

/// Checks paths against the rules. It remembers what it saw on disk, so each step makes a new one.
pub struct OutputRules {
    project: Project,
    routes: Routes,
}

impl OutputRules {
    pub fn new(project: &Project) -> OutputRules {
        OutputRules { project: project.clone(), routes: Routes::below(&project.root) }
    }

    fn check_declared(
        &mut self,
        task: &CheckedTask,
        recorded: &Snapshot,
        existing: &[(&[u8], Stat)],
    ) -> Result<()> {
        for path in task.outputs.iter() {
            let real = self.resolve(path).map_err(|why| task.bad_output(path, why))?;
            task.check_output(&real, self.project.all_names_of_cache())?;
        }
        for &(path, stat) in existing {
            let was_symlink = |index| recorded.listed.stamp(index).stat.kind == FileKind::Symlink;
            if stat.kind == FileKind::Symlink
                && !recorded.listed.paths.find(path).is_some_and(was_symlink)
            {
                self.check_foreign_symlink(task, path)?;
            }
        }
        for area in task.areas.iter() {
            let real = self.resolve(area).map_err(|why| task.bad_output(area, why))?;
            if let Some(why) = why_never_an_output(&real, &[]) {
                return Err(task.bad_output(area, why));
            }
            if !matches!(self.kind(area), FileKind::Dir | FileKind::Missing) {
                return Err(task.bad_output(area, "an area must be a directory, and not a symlink"));
            }
        }
        Ok(())
    }

    /// Checks an output that is a symlink which the work did not make. If the user meant the files
    /// to go where it leads, replacing it would leave that place stale.
    fn check_foreign_symlink(&self, task: &CheckedTask, path: &[u8]) -> Result<()> {
        let target = platform::canonical(&self.project.absolute(path));
        let why = if target.is_ok_and(|target| !target.starts_with(&self.project.root)) {
            "it is a symlink that leads outside the project's root"
        } else if task.output_dirs.iter().any(|dir| dir == path) {
            "it is a symlink that the task did not make: declare the directory that it leads to"
        } else {
            return Ok(());
        };
        Err(task.bad_output(path, why))
    }

    /// Checks an output in an area, which the work or a stored entry names. A symlink above it is
    /// no fault if the symlink is among `replaced`, the old outputs that are about to be cleared.
    pub fn check_in_area(
        &mut self,
        task: &CheckedTask,
        path: &[u8],
        replaced: &ByteList,
    ) -> Result<()> {
        task.check_output(path, self.project.all_names_of_cache())?;
        let area = task.area_of(path).ok_or_else(|| task.in_no_area(path))?;
        let path = paths::covering(replaced, path).unwrap_or(path);
        let real = self.resolve(path).map_err(|why| task.bad_output(path, why))?;
        if real == path {
            return Ok(());
        }
        let mut dirs_in_area = paths::ancestors(path).filter(|dir| dir.len() >= area.len());
        if dirs_in_area.any(|dir| self.kind(dir) == FileKind::Symlink) {
            return Err(task.bad_output(path, "the way to it goes through a symlink"));
        }
        task.check_output(&real, self.project.all_names_of_cache())
    }

    /// Whether any task may own `path`, both by its name and by where it resolves to.
    pub fn allows(&mut self, path: &[u8]) -> bool {
        why_never_an_output(path, self.project.all_names_of_cache()).is_none()
            && (self.resolve(path)).is_ok_and(|real| {
                why_never_an_output(&real, self.project.all_names_of_cache()).is_none()
            })
    }

    /// Resolves the symlinks among the directories above `path`, but not `path` itself.
    fn resolve(&mut self, path: &[u8]) -> Result<Vec<u8>, &'static str> {
        let Some(parent) = paths::parent(path) else { return Ok(path.to_vec()) };
        let name = &path[parent.len() + 1..];
        let spelled = self.project.absolute(parent);
        match self.routes.follow_directory(&spelled) {
            Some(real) if real == spelled => Ok(path.to_vec()),
            Some(real) => {
                // On Windows a symlink's target may have a prefix that the root lacks.
                let real = platform::canonical(&real).unwrap_or(real);
                let inside = (real.strip_prefix(&self.project.root))
                    .map_err(|_| "a symlink on the way leads outside the project's root")?;
                Ok(platform::slash_bytes(&inside.join(platform::as_path(name))).into_owned())
            }
            None if self.kind(parent) == FileKind::Symlink => {
                Err("a symlink on the way leads nowhere")
            }
            None => Ok([&self.resolve(parent)?[..], b"/", name].concat()),
        }
    }

    fn kind(&self, path: &[u8]) -> FileKind {
        platform::lstat(&self.project.absolute(path)).map_or(FileKind::Missing, |stat| stat.kind)
    }
}
