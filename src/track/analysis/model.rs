//! The analysis as a value: what it holds, the questions that it answers, and its stored form.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::graph::{Edge, EdgeTable, Role};
use super::states::SourceStates;
use crate::platform;
use crate::stamp::{Snapshot, Style};
use crate::track::restamped::FormerStamps;

/// The style in which products are stamped, and references that are not sources.
pub const STYLE: Style = Style::Hash;

/// What each source of a compiler made and which files it refers to, like the analysis of Zinc,
/// sbt's incremental compiler.
///
/// It is a plain value that holds paths relative to the root. Keep it with
/// [`last_output`](crate::last_output), in one transaction with the
/// [`diff_inputs`](crate::diff_inputs) whose report you give to [`redo`](Analysis::redo). Start
/// from the default, which knows no source. A source that the analysis does not know is due, so a
/// lost one means a full build.
///
/// A file outside the root does not move with the project. After the root or the cache is moved or
/// copied, the sources that made or read such a file are due, and no product outside the root is
/// returned as stale.
///
/// ```no_run
/// use restamp::{Analysis, CacheDir, Findings, Style, diff_inputs, last_output};
/// use std::{fs, io};
///
/// # let sources = ["main.ts", "util.ts"];
/// CacheDir::new(".", ".cache")?.transaction(|cache| {
///     last_output(&cache.store("analysis"), |last: Option<Analysis>| {
///         diff_inputs(&cache.store("sources"), Style::Hash, &sources, |report| -> io::Result<_> {
///             let mut redo = last.unwrap_or_default().redo(report)?;
///             while let Some(batch) = redo.next_batch() {
///                 for (source, _reason) in batch {
///                     // Compile the source here, and then say what that made and read.
///                     let mut findings = Findings::new();
///                     findings.product(source.with_extension("js")).reference("util.ts");
///                     redo.record(&source, findings)?;
///                 }
///             }
///             let (analysis, stale) = redo.finish()?;
///             stale.iter().try_for_each(fs::remove_file)?;
///             Ok(analysis)
///         })
///     })
/// })?;
/// # Ok::<(), io::Error>(())
/// ```
///
/// # Cost
/// Finding what is due takes time in proportion to the sources reached and their references, plus
/// one stat for each product and each reference that is no source. The analysis is a few flat
/// arrays: loading and storing copy them, and [`Redo::finish`](crate::Redo::finish) rebuilds them
/// in one pass if a source, reference or product came or went. A clone shares them. Before it gives
/// a product as stale, it looks at every source and product once more, for symlinks that lead to
/// that one.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "StoredAnalysis", into = "StoredAnalysis")]
#[doc(alias = "Relations", alias = "Zinc")]
pub struct Analysis {
    pub(super) graph: EdgeTable,
    pub(super) states: SourceStates,
    pub(super) products: Snapshot,
    /// The files that are referred to or looked for, and are not sources.
    pub(super) others: Snapshot,
    /// Where the root and the cache were, if a file is outside the root.
    pub(super) root_identity: Option<Bytes>,
    /// The last analysis's `products` and `others`, if no source was due since.
    pub(super) former_stamps: FormerStamps<[Snapshot; 2]>,
}

impl Analysis {
    /// All the sources, sorted. Here and in the other queries, a path under the root is relative to
    /// the root and has no `..`, and any other path is absolute. An analysis does not know its
    /// root, so pass paths in that same form.
    pub fn sources(&self) -> Vec<&Path> {
        let sources = (0..self.graph.files.len()).filter(|&file| self.states.is_source(file));
        sources.map(|file| self.graph.path(file)).collect()
    }

    /// What `source` made. Paths are as for [`sources`](Analysis::sources).
    pub fn products(&self, source: impl AsRef<Path>) -> Vec<&Path> {
        self.paths(self.find(source).map(|file| self.graph.edges(file)), Role::Product)
    }

    /// What `source` refers to directly. Paths are as for [`sources`](Analysis::sources).
    pub fn references(&self, source: impl AsRef<Path>) -> Vec<&Path> {
        self.paths(self.find(source).map(|file| self.graph.edges(file)), Role::Reference)
    }

    /// The sources that refer to `file` directly. Paths are as for [`sources`](Analysis::sources).
    #[doc(alias = "reverse_dependencies", alias = "dependents")]
    pub fn referrers(&self, file: impl AsRef<Path>) -> Vec<&Path> {
        self.paths(self.find(file).map(|file| self.graph.back_edges(file)), Role::Reference)
    }

    fn find(&self, path: impl AsRef<Path>) -> Option<usize> {
        let parts = path.as_ref().components().filter(|part| *part != Component::CurDir);
        self.graph.files.find(&platform::slash_bytes(&PathBuf::from_iter(parts)))
    }

    fn paths(&self, edges: Option<impl Iterator<Item = Edge>>, role: Role) -> Vec<&Path> {
        let edges = edges.into_iter().flatten().filter(move |edge| edge.role == role);
        edges.map(|edge| self.graph.path(edge.file)).collect()
    }
}

impl fmt::Debug for Analysis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Analysis")
            .field("sources", &self.states.sources)
            .field("products", &self.products.listed.len())
            .finish_non_exhaustive()
    }
}

const FORMAT: u32 = 1;

/// The serialised form of an analysis. `docs/internals/format.md` gives the layout.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename = "Analysis")]
struct StoredAnalysis {
    format: u32,
    sections: Vec<Bytes>,
}

impl From<Analysis> for StoredAnalysis {
    fn from(analysis: Analysis) -> StoredAnalysis {
        let mut sections = Vec::new();
        analysis.graph.write(&mut sections);
        sections.push(analysis.states.bytes);
        let stamps =
            analysis.former_stamps.if_wanted().unwrap_or([analysis.products, analysis.others]);
        stamps.iter().for_each(|snapshot| snapshot.write(&mut sections));
        sections.extend(analysis.root_identity);
        StoredAnalysis { format: FORMAT, sections }
    }
}

impl TryFrom<StoredAnalysis> for Analysis {
    type Error = &'static str;

    fn try_from(stored: StoredAnalysis) -> Result<Analysis, &'static str> {
        if stored.format != FORMAT {
            return Err("the analysis has another format");
        }
        read(&stored.sections).ok_or("the analysis is damaged")
    }
}

fn read(mut sections: &[Bytes]) -> Option<Analysis> {
    let graph = EdgeTable::read(&mut sections)?;
    let states = SourceStates::read(sections.split_off_first()?.clone());
    let mut snapshot = || Snapshot::read(&mut sections).filter(|snapshot| snapshot.style == STYLE);
    let products = snapshot()?;
    let others = snapshot()?;
    let root_identity = sections.split_off_first().cloned();
    let is_sound = sections.is_empty() && states.is_for(graph.files.len());
    let former_stamps = FormerStamps(None);
    is_sound.then_some(Analysis { graph, states, products, others, root_identity, former_stamps })
}
