//! Checking that a task which reads another's output depends on that task, directly or not.
//!
//! The declarations do not always tell. Say one task writes the directory `out`, and another reads
//! `**/*.c` without depending on it. That is a mistake only if a C file appears in `out`. Such a
//! pair is checked against the files that are there now, and again after each run of the writer.

use std::collections::HashMap;

use super::edges::Edges;
use super::symlinks::{SymlinkResolver, rebase};
use super::writers::{Output, Writers};
use crate::error::{Error, ErrorKind, Result};
use crate::find::{Globs, WalkOptions, Walker};
use crate::platform::{self, FileKind};
use crate::stamp::ByteList;
use crate::stamp::walk::prefix_of;
use crate::task::define::{CheckedTask, Overlap, Project};
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::LazyState;
use crate::task::{outputs, paths};

pub struct Readers {
    /// Each reader, with a task that it depends on and whose outputs its inputs may include. Sorted.
    producers: Vec<(usize, usize)>,
    /// For each writer, the possible reads of its outputs by tasks that do not depend on it.
    undecided: HashMap<usize, Vec<Read>>,
    /// The outputs that are read through a symlink, by the paths that their readers use.
    #[cfg_attr(not(feature = "watch"), expect(dead_code))]
    symlinked_outputs: ByteList,
}

/// An overlap between one task's inputs and another task's output or area.
#[derive(Clone)]
struct Read {
    reader: usize,
    writer: usize,
    is_area: bool,
    /// The path of the overlap, as the writer declared it.
    written: Vec<u8>,
    /// The same path as the reader declared it. It differs if a symlink lies between the two.
    read: Vec<u8>,
}

impl Readers {
    pub fn new<'a>(
        project: &Project,
        tasks: &'a [CheckedTask],
        edges: &Edges,
        writers: &Writers,
        symlinks: &mut SymlinkResolver<'a>,
    ) -> Result<Readers> {
        let mut producers = Vec::new();
        // Most inputs that a task writes are simply the output of one of the reader's dependencies.
        let is_from_dependency = |reader: usize, input: &[u8]| {
            let is_dependency = |it: &usize| edges.dependencies[reader].binary_search(it).is_ok();
            let has_any = !edges.dependencies[reader].is_empty();
            let writer = has_any.then(|| writers.declaring(input)).flatten().filter(is_dependency);
            writer.inspect(|writer| producers.push((reader, *writer))).is_some()
        };
        let reads = find_reads(project, tasks, writers, symlinks, is_from_dependency);
        let unordered = edges.unordered(reads.iter().map(|it| (it.writer, it.reader)).collect());
        let symlinked = reads.iter().filter(|it| !it.is_area && it.read != it.written);
        let symlinked_outputs = paths::sorted(symlinked.map(|it| &it.read));
        let mut readers = Readers { producers, undecided: HashMap::new(), symlinked_outputs };
        for read in reads {
            if !unordered.contains(&(read.writer, read.reader)) {
                readers.producers.push((read.reader, read.writer));
            } else if read.is_certain(project, tasks, writers) {
                return Err(read.error(tasks, edges, &read.read));
            } else {
                readers.undecided.entry(read.writer).or_default().push(read);
            }
        }
        readers.producers.sort_unstable();
        // The writers are sorted, so that a graph with several mistakes always reports the same
        // one.
        let mut undecided = Vec::from_iter(readers.undecided.keys().copied());
        undecided.sort_unstable();
        for writer in undecided {
            let files = present_outputs(project, &tasks[writer])?;
            readers.check_files(tasks, edges, writer, files.iter())?;
        }
        Ok(readers)
    }

    /// The tasks whose outputs may be among the input files of `task`.
    pub fn producers_for(&self, task: usize) -> impl Iterator<Item = usize> {
        let from = &self.producers[self.producers.partition_point(|(reader, _)| *reader < task)..];
        from.iter().map_while(move |&(reader, producer)| (reader == task).then_some(producer))
    }

    #[cfg(feature = "watch")]
    pub fn is_symlinked_output(&self, path: &[u8]) -> bool {
        paths::covers(&self.symlinked_outputs, path)
    }

    pub(super) fn check_outputs(
        &self,
        tasks: &[CheckedTask],
        edges: &Edges,
        writer: usize,
        state: &LazyState,
    ) -> Result<()> {
        if !self.undecided.contains_key(&writer) {
            return Ok(());
        }
        let all = FlatSnapshot::of(&state.outputs).0;
        let files = all.iter().filter(|(_, stamp)| stamp.stat.kind != FileKind::Dir);
        self.check_files(tasks, edges, writer, files.map(|(path, _)| *path))
    }

    /// Fails if one of the `files` of `writer` is an input of a task that does not depend on it.
    fn check_files<'p>(
        &self,
        tasks: &[CheckedTask],
        edges: &Edges,
        writer: usize,
        files: impl Iterator<Item = &'p [u8]> + Clone,
    ) -> Result<()> {
        for read in self.undecided.get(&writer).into_iter().flatten() {
            let shared = files.clone().filter(|file| paths::is_within(file, &read.written));
            let mut as_read = shared.map(|file| rebase(file, &read.written, &read.read));
            if let Some(file) = as_read.find(|file| tasks[read.reader].inputs.includes(file)) {
                return Err(read.error(tasks, edges, &file));
            }
        }
        Ok(())
    }
}

/// Every overlap, certain or possible, between one task's inputs and another's outputs. A named
/// input is left out if it `is_known` already.
fn find_reads<'a>(
    project: &Project,
    tasks: &'a [CheckedTask],
    writers: &Writers,
    symlinks: &mut SymlinkResolver<'a>,
    mut is_known: impl FnMut(usize, &[u8]) -> bool,
) -> Vec<Read> {
    let mut reads = Vec::new();
    let mut in_another_case = Vec::new();
    let folded_writers = writers.folded();
    // Adds the overlaps of one input to the first list, and those in another case to the second.
    let add =
        |[reads, others]: [&mut Vec<Read>; 2], reader, input: &[u8], real: Option<Vec<u8>>| {
            for real in [input].into_iter().chain(real.as_deref()) {
                let before = reads.len();
                reads.extend(Read::all(writers, reader, input, real));
                if folded_writers.is_some() || !paths::is_folded(real) {
                    let writers = folded_writers.as_ref().unwrap_or(writers);
                    let folded = paths::folded(real);
                    let found = Vec::from_iter(Read::all(writers, reader, input, &folded));
                    if found.len() > reads.len() - before {
                        others.extend(found);
                    }
                }
            }
        };
    // A glob that starts at the root has every output below it, so equal globs are tried only once.
    let mut by_search = HashMap::new();
    for (reader, task) in tasks.iter().enumerate() {
        for input in task.inputs.named().filter(|input| !is_known(reader, input)) {
            add([&mut reads, &mut in_another_case], reader, input, symlinks.resolve_file(input));
        }
        for search in task.inputs.searches() {
            let overlaps = by_search.entry(search.name()).or_insert_with(|| {
                let mut both = [Vec::new(), Vec::new()];
                add(
                    both.each_mut(),
                    usize::MAX,
                    &search.start,
                    symlinks.resolve_dir(&search.start),
                );
                let overlaps = |it: &Read| {
                    search.matches(&it.read) || search.overlap(&it.read) != Overlap::None
                };
                both.map(|all| Vec::from_iter(all.into_iter().filter(overlaps)))
            });
            for (all, shared) in [&mut reads, &mut in_another_case].into_iter().zip(&*overlaps) {
                let of_others = shared.iter().filter(|read| read.writer != reader);
                all.extend(of_others.map(|read| Read { reader, ..read.clone() }));
            }
        }
    }
    // The file system is asked only if the answer matters.
    if !in_another_case.is_empty() && platform::ignores_case(&project.root) {
        reads.extend(in_another_case);
    }
    reads.retain(|it| tasks[it.reader].inputs.overlap(&it.read) != Overlap::None);
    reads
}

impl Read {
    /// The overlaps of the path `input`, which resolves to `real`, with outputs above or below it.
    fn all(
        writers: &Writers,
        reader: usize,
        input: &[u8],
        real: &[u8],
    ) -> impl Iterator<Item = Read> {
        let read = move |(path, output): (&[u8], &Output), shared: &[u8]| {
            (output.writer != reader).then(|| Read {
                reader,
                writer: output.writer,
                is_area: output.is_area,
                written: rebase(shared, path, output.declared.as_deref().unwrap_or(path)),
                read: rebase(shared, real, input),
            })
        };
        let above = writers.covering(real).filter_map(move |output| read(output, real));
        above.chain(writers.below(real).filter_map(move |output| read(output, output.0)))
    }

    /// Whether the reader is sure to read a file of the writer's, whatever files that writes.
    fn is_certain(&self, project: &Project, tasks: &[CheckedTask], writers: &Writers) -> bool {
        let inputs = &tasks[self.reader].inputs;
        if !self.is_area {
            return inputs.overlap(&self.read) == Overlap::Certain;
        }
        // An area may also hold the user's files, which any task may read. So the read is certain
        // only if the inputs include every file of the area, or name one that does not exist yet.
        let is_whole_area = writers.covering(&self.written).any(|(path, _)| path == self.written);
        let mut named = inputs.named().filter(|path| paths::is_within(path, &self.read));
        match is_whole_area {
            true if inputs.includes_any_name_in(&self.read) => true,
            true => named.any(|path| !project.absolute(path).exists()),
            false => !project.absolute(&self.read).exists(),
        }
    }

    fn error(&self, tasks: &[CheckedTask], edges: &Edges, path: &[u8]) -> Error {
        undeclared_read(tasks, edges, self.reader, self.writer, path)
    }
}

/// The error for a `reader` of `path` that does not depend on its `writer`.
pub fn undeclared_read(
    tasks: &[CheckedTask],
    edges: &Edges,
    reader: usize,
    writer: usize,
    path: &[u8],
) -> Error {
    let is_reversed = edges.depends_on(writer, reader);
    let reader = tasks[reader].id();
    let writer = tasks[writer].id();
    let why = match is_reversed {
        true => format!("runs after `{reader}`"),
        false => format!("`{reader}` does not depend on that task"),
    };
    let cause = format_args!("the task `{writer}` writes it, and {why}");
    let action = format!("let the task `{reader}` read");
    Error::at(ErrorKind::Graph, &action, platform::as_path(path), cause)
}

/// The files that are now in a task's outputs, and in those that it last named in its areas.
fn present_outputs(project: &Project, task: &CheckedTask) -> Result<ByteList> {
    let globs = &Globs::new(&[], &[])?;
    let walker =
        Walker { globs, base: &project.root, options: WalkOptions::default(), known: None };
    let mut files = Vec::new();
    for output in task.outputs.iter().chain(outputs::last_named_outputs(project, task).iter()) {
        match platform::lstat(&project.absolute(output)).map(|stat| stat.kind) {
            Ok(FileKind::Dir) => {
                files.extend(walker.walk(prefix_of(output))?.iter().map(Vec::from))
            }
            Ok(_) => files.push(output.to_vec()),
            Err(_) => {}
        }
    }
    Ok(paths::sorted(files))
}
