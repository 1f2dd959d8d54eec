//! Which task writes where. No two tasks may write the same path, or one inside the other's.

use super::symlinks::SymlinkResolver;
use crate::error::{Error, ErrorKind, Result};
use crate::platform;
use crate::stamp::ByteList;
use crate::task::define::{CheckedTask, Project};
use crate::task::paths;

/// Every output and area of a graph. One that lies behind a symlink is listed twice: as it was
/// declared, and as it resolves.
pub struct Writers {
    /// Sorted, and parallel to `outputs`.
    paths: ByteList,
    outputs: Vec<Output>,
    /// Whether any path has this length. That saves the search for most ancestors of a path.
    has_length: Vec<bool>,
    /// No path is below a directory that is longer than this. That saves the search for most files.
    longest_dir: usize,
    /// The same outputs in lower case, unless that is what they are.
    pub folded: Option<Box<Writers>>,
}

/// One output or area.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Output {
    pub writer: usize,
    /// An area may also hold files that are not the writer's.
    pub is_area: bool,
    /// The path that the writer declared, if this is where that path resolves to.
    pub declared: Option<Vec<u8>>,
}

impl Writers {
    pub fn new<'a>(
        project: &Project,
        tasks: &'a [CheckedTask],
        symlinks: &mut SymlinkResolver<'a>,
    ) -> Result<Writers> {
        let mut all = Vec::with_capacity(tasks.len());
        let mut resolved = Vec::new();
        for (writer, task) in tasks.iter().enumerate() {
            let outputs = task.outputs.iter().map(|path| (path, false));
            for (path, is_area) in outputs.chain(task.areas.iter().map(|path| (path, true))) {
                all.push((path, Output { writer, is_area, declared: None }));
                let real = symlinks.resolve_file(path);
                resolved.extend(real.map(|real| (real, path, writer, is_area)));
            }
        }
        for (real, path, writer, is_area) in &resolved {
            let declared = Some(path.to_vec());
            all.push((real, Output { writer: *writer, is_area: *is_area, declared }));
        }
        let mut writers = Writers::sorted(all);
        writers.refuse_overlaps(tasks)?;
        if !writers.paths.iter().all(paths::is_folded) {
            let all = writers.paths.iter().zip(&writers.outputs).map(|(path, output)| {
                let declared = Some(output.declared.as_deref().unwrap_or(path).to_vec());
                (paths::folded(path), Output { declared, ..*output })
            });
            let folded = Writers::sorted(all.collect());
            // The file system is asked only if the answer matters.
            if let Err(overlap) = folded.refuse_overlaps(tasks)
                && platform::ignores_case(&project.root)
            {
                return Err(overlap);
            }
            writers.folded = Some(folded.into());
        }
        Ok(writers)
    }

    pub fn sorted(mut all: Vec<(impl AsRef<[u8]> + Ord, Output)>) -> Writers {
        all.sort_unstable();
        all.dedup_by(|(a, first), (b, second)| a == b && first.writer == second.writer);
        let paths: ByteList = all.iter().map(|(path, _)| path.as_ref()).collect();
        let mut has_length = vec![false; paths.iter().map(|it| it.len() + 1).max().unwrap_or(0)];
        paths.iter().for_each(|path| has_length[path.len()] = true);
        let longest_dir = paths.iter().filter_map(paths::parent).map(<[u8]>::len).max();
        // The one byte more is for `.`, and for a root that ends in its slash.
        let longest_dir = longest_dir.unwrap_or(0) + 1;
        let outputs = all.into_iter().map(|(_, output)| output).collect();
        Writers { paths, outputs, has_length, longest_dir, folded: None }
    }

    fn refuse_overlaps(&self, tasks: &[CheckedTask]) -> Result<()> {
        for (inner, path) in self.paths.iter().enumerate() {
            // Equal paths are neighbours, and have different writers since duplicates were dropped.
            let same = inner.checked_sub(1).filter(|&before| self.paths.get(before) == path);
            let is_other =
                |outer: &usize| self.outputs[*outer].writer != self.outputs[inner].writer;
            let mut above = paths::ancestors(path).filter_map(|dir| self.find(dir));
            if let Some(outer) = same.or_else(|| above.find(is_other)) {
                let describe = |index| {
                    let (path, output) = self.get(index);
                    let declared = output.declared.as_deref().unwrap_or(path);
                    (tasks[output.writer].id(), platform::as_path(declared))
                };
                let [(first, theirs), (second, ours)] = [outer, inner].map(describe);
                let theirs = theirs.display();
                let cause =
                    format_args!("the task `{first}` writes {theirs}, and they would overlap");
                let action = format!("let the task `{second}` write");
                return Err(Error::at(ErrorKind::Graph, &action, ours, cause));
            }
        }
        Ok(())
    }

    fn find(&self, path: &[u8]) -> Option<usize> {
        // Sources mostly sort before or after all the outputs, as `src/` does after `out/`.
        let is_among = || self.paths.get(0) <= path && path <= self.paths.get(self.paths.len() - 1);
        (*self.has_length.get(path.len())? && is_among()).then(|| self.paths.find(path))?
    }

    fn get(&self, index: usize) -> (&[u8], &Output) {
        (self.paths.get(index), &self.outputs[index])
    }

    /// The task that declares this very path as an output or an area.
    pub fn declaring(&self, path: &[u8]) -> Option<usize> {
        let output = &self.outputs[self.find(path)?];
        output.declared.is_none().then_some(output.writer)
    }

    /// The outputs and areas at or above `path`. There can be two, if a task's area holds its
    /// output.
    pub fn covering(&self, path: &[u8]) -> impl Iterator<Item = (&[u8], &Output)> {
        let found = paths::ancestors(path).chain([path]).filter_map(|path| self.find(path));
        found.map(|index| self.get(index))
    }

    /// The outputs and areas at, above or below `path`.
    pub fn overlapping(&self, path: &[u8]) -> impl Iterator<Item = (&[u8], &Output)> {
        self.covering(path).chain(self.below(path))
    }

    pub fn below(&self, dir: &[u8]) -> impl Iterator<Item = (&[u8], &Output)> {
        let found = (dir.len() <= self.longest_dir).then(|| paths::below(&self.paths, dir));
        found.into_iter().flatten().map(|index| self.get(index))
    }
}
