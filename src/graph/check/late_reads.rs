//! Checking the reads that no declaration shows: those that a task discovers, and those that go
//! through a symlink among its input files.
//!
//! They are known only when the task runs or hits, so they fail that task and not the plan.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::CheckedGraph;
use super::readers::undeclared_read;
use crate::error::Result;
use crate::parallel::threads::lock;
use crate::platform::{self, Routes};
use crate::stamp::ByteList;
use crate::task::{outputs, paths};
use crate::tracked_fs::reads::{self, Observation, Query, QueryKind};

/// What one run of a plan has found out. Many tasks make the same query, so each is examined once.
#[derive(Default)]
pub struct LateReads(Mutex<Examined>);

#[derive(Default)]
struct Examined {
    routes: Routes,
    /// For each query, the outputs that its answer depends on.
    by_query: HashMap<Query, Arc<[WrittenPath]>>,
    /// For each task with an area, the outputs that it last named there.
    named: HashMap<usize, ByteList>,
    /// For each directory, whether it has no symlink on its route.
    is_direct: HashMap<Vec<u8>, bool>,
}

/// A task, and a path that it writes.
type WrittenPath = (usize, Vec<u8>);

impl LateReads {
    /// Fails if `reader` reads the output of a task that it does not depend on. Looking for an
    /// output counts too, since the answer would depend on which of the two ran first.
    pub fn check(
        &self,
        graph: &CheckedGraph,
        reader: usize,
        symlinks: &[&[u8]],
        trace: &[Observation],
    ) -> Result<()> {
        if symlinks.is_empty() && trace.is_empty() {
            return Ok(());
        }
        let as_query = |path: &&[u8]| Query { kind: QueryKind::File, name: path.to_vec().into() };
        let symlinks = Vec::from_iter(symlinks.iter().map(as_query));
        let mut examined = lock(&self.0);
        for query in symlinks.iter().chain(trace.iter().map(|seen| &seen.query)) {
            for &(writer, ref path) in examined.outputs_behind(graph, query).iter() {
                if writer != reader && !graph.edges.depends_on(reader, writer) {
                    return Err(undeclared_read(&graph.edges, reader, writer, path));
                }
            }
        }
        Ok(())
    }

    /// Whether `query` may be about an output. If its path `is_plain`, that is, no symlink, this
    /// costs no stat of the file.
    pub fn may_be_written(&self, graph: &CheckedGraph, query: &Query, is_plain: bool) -> bool {
        let Some(path) = query.path() else { return false };
        if !is_plain || graph.writers.overlapping(path).next().is_some() {
            return true;
        }
        let Some(dir) = paths::parent(path).filter(|dir| !dir.is_empty()) else { return false };
        let mut examined = lock(&self.0);
        if let Some(is_direct) = examined.is_direct.get(dir) {
            return !is_direct;
        }
        let spelled = graph.project.absolute(dir);
        let real = Routes::below(&graph.project.root).follow_even_if_absent(&spelled, &mut |_| {});
        let is_direct = real.as_os_str() == spelled.as_os_str();
        examined.is_direct.insert(dir.to_vec(), is_direct);
        !is_direct
    }
}

impl Examined {
    fn outputs_behind(&mut self, graph: &CheckedGraph, query: &Query) -> Arc<[WrittenPath]> {
        if let Some(known) = self.by_query.get(query) {
            return known.clone();
        }
        let mut written = Vec::new();
        for path in query.path().map(|path| self.names_of(graph, path)).unwrap_or_default() {
            written.extend(self.writer_of(graph, &path));
            // Whether a directory exists does not depend on what is written below it.
            let below = graph.writers.below(&path).filter(|_| !query.kind.is_lookup());
            let mut read = Vec::from_iter(below.map(|(output, _)| output.to_vec()));
            if query.kind == QueryKind::Listing && !read.is_empty() {
                read = searched_among(graph, query, &path, read);
            }
            written.extend(read.iter().filter_map(|path| self.writer_of(graph, path)));
        }
        self.by_query.entry(query.clone()).or_insert(written.into()).clone()
    }

    /// The normal paths of `path` as it is spelled, of the symlinks on its route, and of its end.
    fn names_of(&mut self, graph: &CheckedGraph, path: &[u8]) -> Vec<Vec<u8>> {
        let mut names = vec![path.to_vec()];
        let end = self.routes.follow_even_if_absent(&graph.project.absolute(path), &mut |step| {
            if step.found.as_ref().is_ok_and(|found| found.is_symlink()) {
                names.extend(graph.project.normalize(step.path).ok());
            }
        });
        names.extend(graph.project.normalize(&end).ok());
        names.dedup();
        names
    }

    /// An area may also hold the user's files, so there a path counts only once its task has named
    /// it.
    fn writer_of(&mut self, graph: &CheckedGraph, path: &[u8]) -> Option<WrittenPath> {
        let mut has_named = |writer: usize| {
            let last_named = || outputs::last_named_outputs(&graph.project, &graph.tasks[writer]);
            paths::covers(self.named.entry(writer).or_insert_with(last_named), path)
        };
        let (_, output) =
            graph.writers.covering(path).find(|(_, it)| !it.is_area || has_named(it.writer))?;
        Some((output.writer, path.to_vec()))
    }
}

/// The files that the search `query` finds from `start` now, and those of the `outputs` below that
/// start that it would find once they exist.
fn searched_among(
    graph: &CheckedGraph,
    query: &Query,
    start: &[u8],
    mut outputs: Vec<Vec<u8>>,
) -> Vec<Vec<u8>> {
    let Some(files) = reads::search_of(&query.name) else { return Vec::new() };
    let files = files.starting_at(platform::as_path(start));
    let prefix = crate::stamp::walk::prefix_of(start);
    let globs = files.globs().ok();
    let is_dir = |output: &[u8]| {
        let writers = graph.writers.covering(output).map(|(_, it)| &graph.tasks[it.writer]);
        writers.flat_map(|task| &task.output_dirs).any(|dir| dir == output)
    };
    outputs.retain(|output| {
        let relative = output.strip_prefix(&prefix[..]).unwrap_or(output);
        !is_dir(output) && globs.as_ref().is_some_and(|globs| globs.matches(relative))
    });
    let found = files.find_from(&graph.project.root).unwrap_or_default();
    outputs.extend(found.iter().map(|path| platform::as_bytes(path).to_vec()));
    outputs
}
