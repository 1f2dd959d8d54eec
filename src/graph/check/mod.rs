//! Checking that a graph's tasks cannot get in each other's way.
//!
//! Start at [`CheckedGraph::new`]. `edges.rs` resolves the dependencies and refuses a cycle.
//! `writers.rs` refuses two tasks that write one path, and `readers.rs` refuses a task that reads
//! another's output without depending on it. Both compare paths after `symlinks.rs` has resolved
//! them. `late_reads.rs` checks, during a run, the reads that no declaration shows.

mod edges;
mod late_reads;
mod readers;
mod symlinks;
mod writers;

pub use edges::Edges;
pub use late_reads::LateReads;
pub use readers::InputIndex;

use std::sync::OnceLock;

use crate::error::Result;
use crate::platform::FileKind;
use crate::task::define::{CheckedTask, Overlap, Project};
use crate::task::paths;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::LazyState;
use readers::Readers;
use symlinks::SymlinkResolver;
use writers::Writers;

/// Every task of a graph, planned or not, with who depends on whom and who reads and writes where.
pub struct CheckedGraph<'a> {
    pub project: Project,
    pub tasks: Vec<CheckedTask<'a>>,
    pub edges: Edges<'a>,
    pub writers: Writers,
    pub readers: Readers,
    /// Only a task that has former outputs needs it.
    inputs: OnceLock<InputIndex>,
}

impl<'a> CheckedGraph<'a> {
    pub fn new(
        project: Project,
        tasks: Vec<CheckedTask<'a>>,
        edges: Edges<'a>,
    ) -> Result<CheckedGraph<'a>> {
        let mut symlinks = SymlinkResolver::new(&project, &tasks);
        let writers = Writers::new(&project, &tasks, &mut symlinks)?;
        let readers = Readers::new(&project, &tasks, &edges, &writers, &mut symlinks)?;
        Ok(CheckedGraph { project, tasks, edges, writers, readers, inputs: OnceLock::new() })
    }

    /// Whether `task` must leave its former output `path` in place, because another task writes or
    /// reads it.
    ///
    /// A glob of a task that depends on `task` does not count. It matched the file as an output of
    /// `task`, and a clean build would no longer have that file.
    pub fn is_needed_by_others(&self, task: usize, path: &[u8]) -> bool {
        let inputs = self.inputs.get_or_init(|| InputIndex::new(&self.tasks, &self.edges.order));
        let is_dir = || self.project.absolute(path).is_dir();
        let needs = |reader: usize| {
            self.tasks[reader].inputs.top_paths().any(|named| named == path)
                || !self.edges.depends_on(reader, task)
        };
        // A directory is needed too by a task that may be about to write in it.
        let mut outputs =
            self.writers.covering(path).chain(self.writers.below(path).filter(|_| is_dir()));
        outputs.any(|(_, output)| output.writer != task)
            || inputs.readers_of(&self.tasks, path).any(needs)
    }

    /// Fails if one of the outputs that `writer` has just produced is an input of a task that
    /// does not depend on it. Before the run, the names of those files were not known.
    pub fn check_outputs(&self, writer: usize, state: &LazyState) -> Result<()> {
        if !self.readers.undecided.contains_key(&writer) {
            return Ok(());
        }
        let all = FlatSnapshot::of(&state.outputs).0.into_iter();
        let files = all.filter(|(_, stamp)| stamp.stat.kind != FileKind::Dir).map(|(path, _)| path);
        self.readers.check_files(&self.tasks, &self.edges, writer, &files.collect())
    }

    /// A task that `task` depends on, that `is_wanted`, and whose outputs may be among its input
    /// files.
    pub fn find_producer(&self, task: usize, is_wanted: impl Fn(usize) -> bool) -> Option<usize> {
        self.edges.dependencies[task].first()?;
        let inputs = &self.tasks[task].inputs;
        inputs.top_paths().find_map(|input| {
            let outputs = self.writers.overlapping(input);
            let mut outputs = outputs.chain(self.readers.aliases.overlapping(input));
            let found = outputs.find(|(path, output)| {
                is_wanted(output.writer)
                    && self.edges.depends_on(task, output.writer)
                    && (paths::is_within(input, path) || inputs.overlap(path) != Overlap::None)
            });
            found.map(|(_, output)| output.writer)
        })
    }
}
