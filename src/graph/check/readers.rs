//! Checking that a task which reads another's output depends on that task, directly or not.
//!
//! The declarations do not always tell. Say one task writes the directory `out`, and another reads
//! `**/*.c` without depending on it. That is a mistake only if a C file appears in `out`. Such a
//! pair is checked against the files that are there now, and again after each run of the writer.

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap};

use super::edges::Edges;
use super::symlinks::{SymlinkResolver, rebase};
use super::writers::{Output, Writers};
use crate::error::{Error, ErrorKind, Result};
use crate::find::{Globs, Walker};
use crate::platform::{self, FileKind};
use crate::stamp::ByteList;
use crate::stamp::walk::prefix_of;
use crate::task::define::{CheckedTask, InputPlace, Overlap, Project};
use crate::task::{outputs, paths};

pub struct Readers {
    /// For each writer, the possible reads of its outputs, each with a reader that does not depend
    /// on it.
    pub undecided: BTreeMap<usize, Vec<(usize, Read)>>,
    /// The outputs that are read through a symlink or in another case, by their readers' paths.
    pub aliases: Writers,
}

/// An overlap between an input and an output or area.
pub struct Read {
    writer: usize,
    is_area: bool,
    /// The path of the overlap, as the writer declared it.
    written: Vec<u8>,
    /// The same path as the reader declared it. It differs if a symlink lies between the two.
    read: Vec<u8>,
}

/// The tasks that have one input, with its overlaps. A glob that starts at the root has every
/// output below it, so it is examined once, and not once for each task.
struct SharedInput {
    readers: Vec<usize>,
    reads: Vec<Read>,
}

impl Readers {
    pub fn new<'a>(
        project: &Project,
        tasks: &'a [CheckedTask],
        edges: &Edges,
        writers: &Writers,
        symlinks: &mut SymlinkResolver<'a>,
    ) -> Result<Readers> {
        let mut undecided = BTreeMap::<_, Vec<_>>::new();
        let mut aliases = Vec::new();
        for input in shared_inputs(project, tasks, edges, writers, symlinks) {
            let readers = earliest(edges, &input.readers);
            for read in input.reads {
                let Read { writer, is_area, .. } = read;
                if read.read != read.written {
                    aliases.push((read.read.clone(), Output { writer, is_area, declared: None }));
                }
                let is_unordered = |&&it: &&usize| it != writer && !edges.depends_on(it, writer);
                let Some(&reader) = readers.iter().find(is_unordered) else { continue };
                if read.is_certain(project, &tasks[reader], writers) {
                    return Err(undeclared_read(edges, reader, writer, &read.read));
                }
                undecided.entry(writer).or_default().push((reader, read));
            }
        }
        let readers = Readers { undecided, aliases: Writers::sorted(aliases) };
        for &writer in readers.undecided.keys() {
            let files = present_outputs(project, &tasks[writer])?;
            readers.check_files(tasks, edges, writer, &files)?;
        }
        Ok(readers)
    }

    /// Fails if one of the `files` of `writer` is an input of a task that does not depend on it.
    pub(super) fn check_files(
        &self,
        tasks: &[CheckedTask],
        edges: &Edges,
        writer: usize,
        files: &ByteList,
    ) -> Result<()> {
        for (reader, Read { written, read, .. }) in &self.undecided[&writer] {
            let shared = files.find(written).into_iter().chain(paths::below(files, written));
            let mut as_read = shared.map(|index| rebase(files.get(index), written, read));
            if let Some(file) = as_read.find(|file| tasks[*reader].inputs.includes(file)) {
                return Err(undeclared_read(edges, *reader, writer, &file));
            }
        }
        Ok(())
    }
}

/// Every input that overlaps an output, certainly or possibly.
fn shared_inputs<'a>(
    project: &Project,
    tasks: &'a [CheckedTask],
    edges: &Edges,
    writers: &Writers,
    symlinks: &mut SymlinkResolver<'a>,
) -> Vec<SharedInput> {
    let ignores_case = LazyCell::new(|| platform::ignores_case(&project.root));
    let reads_at = |input: &[u8], real: &[u8]| {
        let exact = Read::all(writers, input, real);
        if writers.folded.is_none() && paths::is_folded(real) {
            return exact;
        }
        let folded_writers = writers.folded.as_deref().unwrap_or(writers);
        let folded = Read::all(folded_writers, input, &paths::folded(real));
        // The file system is asked only if the answer matters.
        let in_any_case = folded.len() > exact.len() && *ignores_case;
        exact.into_iter().chain(folded.into_iter().filter(|_| in_any_case)).collect()
    };
    let mut all = Vec::<SharedInput>::new();
    let mut indices = HashMap::<_, usize>::new();
    for (reader, task) in tasks.iter().enumerate() {
        let dependencies = &edges.dependencies[reader];
        // Most inputs that a task writes are simply the output of one of the reader's dependencies.
        let is_from_dependency = |place: &InputPlace| {
            let writer = (!dependencies.is_empty()).then(|| writers.declaring(place.path));
            writer.flatten().is_some_and(|it| dependencies.binary_search(&it).is_ok())
        };
        for place in task.inputs.places().filter(|it| it.is_search || !is_from_dependency(it)) {
            if let Some(&index) = indices.get(&place) {
                all[index].readers.push(reader);
                continue;
            }
            let InputPlace { path, is_search, .. } = place;
            let real =
                if is_search { symlinks.resolve_dir(path) } else { symlinks.resolve_file(path) };
            let mut reads = reads_at(path, path);
            reads.extend(real.into_iter().flat_map(|real| reads_at(path, &real)));
            if is_search || !reads.is_empty() {
                reads.retain(|read| task.inputs.overlap(&read.read) != Overlap::None);
                indices.insert(place, all.len());
                all.push(SharedInput { readers: vec![reader], reads });
            }
        }
    }
    all.retain(|input| !input.reads.is_empty());
    all
}

/// Few enough of the sorted `readers` that if these run after a writer, then all do. One that
/// depends on another is left out. Of those with equal dependencies two stay, since one may be the
/// writer itself.
fn earliest(edges: &Edges, readers: &[usize]) -> Vec<usize> {
    let mut alike = HashMap::<_, usize>::new();
    let is_needed = |&reader: &usize| {
        let dependencies = &edges.dependencies[reader];
        let count = alike.entry(dependencies).or_default();
        *count += 1;
        *count <= 2 && dependencies.iter().all(|other| readers.binary_search(other).is_err())
    };
    readers.iter().copied().filter(is_needed).collect()
}

impl Read {
    /// The overlaps of the path `input`, which resolves to `real`, with outputs above or below it.
    fn all(writers: &Writers, input: &[u8], real: &[u8]) -> Vec<Read> {
        let read = |(path, output): (&[u8], &Output), shared: &[u8]| Read {
            writer: output.writer,
            is_area: output.is_area,
            written: rebase(shared, path, output.declared.as_deref().unwrap_or(path)),
            read: rebase(shared, real, input),
        };
        let above = writers.covering(real).map(|output| read(output, real));
        above.chain(writers.below(real).map(|output| read(output, output.0))).collect()
    }

    /// Whether `reader` is sure to read a file of the writer's, whatever files that writes.
    fn is_certain(&self, project: &Project, reader: &CheckedTask, writers: &Writers) -> bool {
        let inputs = &reader.inputs;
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
}

/// The error for a `reader` of `path` that does not depend on its `writer`.
pub fn undeclared_read(edges: &Edges, reader: usize, writer: usize, path: &[u8]) -> Error {
    let is_reversed = edges.depends_on(writer, reader);
    let (reader, writer) = (edges.names.id(reader), edges.names.id(writer));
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
    let walker = Walker { globs, base: &project.root, options: Default::default(), known: None };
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

/// Tells which tasks read a path, without asking every task. It has the tasks by the paths that
/// they name and the starts of their globs.
pub struct InputIndex(HashMap<Vec<u8>, Vec<AlikeReaders>>);

/// The tasks that have one search, or one task that names the path.
struct AlikeReaders {
    /// The search's index in the first task.
    search: Option<usize>,
    tasks: Vec<usize>,
}

impl InputIndex {
    pub fn new(tasks: &[CheckedTask], chosen: &[usize]) -> InputIndex {
        let mut by_path = HashMap::<_, Vec<_>>::new();
        let mut by_search = HashMap::new();
        for &task in chosen {
            for path in tasks[task].inputs.named() {
                let group = AlikeReaders { search: None, tasks: vec![task] };
                by_path.entry(path.to_vec()).or_default().push(group);
            }
            for (index, search) in tasks[task].inputs.searches().iter().enumerate() {
                let new =
                    || (&search.start, AlikeReaders { search: Some(index), tasks: Vec::new() });
                by_search.entry(search.name()).or_insert_with(new).1.tasks.push(task);
            }
        }
        for (start, group) in by_search.into_values() {
            by_path.entry(start.clone()).or_default().push(group);
        }
        InputIndex(by_path)
    }

    /// The tasks for which a file at `path` would be an input. One may come more than once.
    pub fn readers_of(&self, tasks: &[CheckedTask], path: &[u8]) -> impl Iterator<Item = usize> {
        let above = paths::ancestors(path).chain([path, b".", b"/"]);
        let reads = move |group: &&AlikeReaders| {
            let inputs = &tasks[group.tasks[0]].inputs;
            let search = group.search.map(|index| &inputs.searches()[index]);
            search.map_or_else(|| inputs.is_named(path, false), |search| search.matches(path))
        };
        let groups = above.filter_map(|path| self.0.get(path)).flatten();
        groups.filter(reads).flat_map(|group| &group.tasks).copied()
    }
}
