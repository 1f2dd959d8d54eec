//! What each source made and what it read, and from that, what a change makes due.

mod findings;
mod finish;
mod graph;
mod reason;
mod redo;
mod start;
mod states;
mod stored;

use std::fmt;
use std::path::{Component, Path, PathBuf};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::changes::ChangeReport;
use crate::error::Result;
use crate::platform;
use crate::stamp::{Snapshot, Style};
pub use findings::Findings;
use graph::{Graph, Link, Role};
pub use reason::RedoReason;
pub use redo::Redo;
use states::States;

/// How products, and references that are no sources, are stamped.
const STYLE: Style = Style::Hash;

/// What each source of a compiler made and which files it refers to, after Zinc's.
///
/// It is a plain value that holds paths relative to the root. Keep it with
/// [`last_output`](crate::last_output), in one transaction with the
/// [`diff_inputs`](crate::diff_inputs) whose report you give to [`redo`](Analysis::redo). Start
/// from the default: a source that the analysis does not know is due, so a lost one means a full
/// build.
///
/// A file outside the root does not move with the project. Once the root or the cache is moved or
/// copied, the sources that made or read one are due, and no such product is given as stale.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// # let sources = ["index.txt", "logo.txt", "other.txt"].map(|name| temp.path().join(name));
/// use restamp::{Analysis, Findings, Style, diff_inputs, last_output};
/// use std::{fs, io, path::Path};
///
/// // A page may be the name of another, which it then includes.
/// fn render(source: &Path) -> io::Result<Findings> {
///     let (mut text, mut findings) = (fs::read_to_string(source)?, Findings::new());
///     if text.ends_with(".txt") {
///         let included = source.with_file_name(&text);
///         text = fs::read_to_string(&included)?;
///         findings.reference(included);
///     }
///     fs::write(source.with_extension("html"), text)?;
///     findings.product(source.with_extension("html"));
///     Ok(findings)
/// }
///
/// let build = || cache.transaction(|cache| -> io::Result<_> {
///     let mut rendered = 0;
///     last_output(&cache.store("analysis"), |last: Option<Analysis>| {
///         diff_inputs(&cache.store("sources"), Style::Hash, &sources, |report| -> io::Result<_> {
///             let mut redo = last.unwrap_or_default().redo(report)?;
///             while let Some(batch) = redo.next_batch() {
///                 for (source, _reason) in batch {
///                     redo.record(&source, render(&source)?)?;
///                     rendered += 1;
///                 }
///             }
///             let (analysis, stale) = redo.finish()?;
///             stale.iter().try_for_each(fs::remove_file)?;
///             Ok(analysis)
///         })
///     })?;
///     Ok(rendered)
/// });
/// let [index, logo, other] = &sources;
/// fs::write(index, "logo.txt")?;
/// fs::write(logo, "old")?;
/// fs::write(other, "text")?;
/// assert_eq!((build()?, build()?), (3, 0));
/// fs::write(logo, "new")?;
/// assert_eq!(build()?, 2);
/// # Ok::<(), io::Error>(())
/// ```
///
/// # Cost
/// Finding what is due takes time in proportion to the sources reached and their references, plus
/// one stat for each product and each reference that is no source. The analysis is a few flat
/// arrays: loading and storing copy them, and [`Redo::finish`] rebuilds them in one pass if a
/// source, reference or product came or went. A clone shares them. Before it gives a product as
/// stale, it looks at every source and product once more, for links that lead to that one.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "stored::Stored", into = "stored::Stored")]
#[doc(alias = "Relations", alias = "Zinc")]
pub struct Analysis {
    graph: Graph,
    states: States,
    products: Snapshot,
    /// The files that are referred to or looked for, and are no sources.
    others: Snapshot,
    /// Where the root and the cache were, if a file is outside the root.
    root_identity: Option<Bytes>,
}

impl Analysis {
    /// Starts on the sources that `report` makes due. Its checked files are all the sources.
    ///
    /// Due are the sources that changed, are new to the analysis, failed or were left undone; those
    /// with a product that is missing or altered; those that looked for a file that now exists; and
    /// those that refer to a changed or removed file, transitively.
    ///
    /// # Errors
    /// If a product, or a reference that is no source, cannot be examined or read.
    #[doc(alias = "invalidate")]
    pub fn redo<'a>(&self, report: &'a ChangeReport) -> Result<Redo<'a>> {
        Redo::start(self.clone(), report)
    }

    /// All the sources, sorted. Here and in the other queries, a path under the root is relative
    /// to it, with no `..`, and any other is absolute. An analysis has no root, so ask in that form.
    pub fn sources(&self) -> Vec<&Path> {
        let sources = (0..self.graph.files.len()).filter(|&file| self.states.is_source(file));
        sources.map(|file| platform::as_path(self.graph.files.get(file))).collect()
    }

    /// What `source` made. Paths are as for [`sources`](Analysis::sources).
    pub fn products(&self, source: impl AsRef<Path>) -> Vec<&Path> {
        self.paths(self.find(source).map(|file| self.graph.links(file)), Role::Product)
    }

    /// What `source` refers to directly. Paths are as for [`sources`](Analysis::sources).
    pub fn references(&self, source: impl AsRef<Path>) -> Vec<&Path> {
        self.paths(self.find(source).map(|file| self.graph.links(file)), Role::Reference)
    }

    /// The sources that refer to `file` directly. Paths are as for [`sources`](Analysis::sources).
    pub fn referrers(&self, file: impl AsRef<Path>) -> Vec<&Path> {
        self.paths(self.find(file).map(|file| self.graph.backlinks(file)), Role::Reference)
    }

    fn find(&self, path: impl AsRef<Path>) -> Option<usize> {
        let parts = path.as_ref().components().filter(|part| *part != Component::CurDir);
        self.graph.files.find(&platform::slash_bytes(&PathBuf::from_iter(parts)))
    }

    fn paths(&self, links: Option<impl Iterator<Item = Link>>, role: Role) -> Vec<&Path> {
        let links = links.into_iter().flatten().filter(move |link| link.role == role);
        links.map(|link| platform::as_path(self.graph.files.get(link.file))).collect()
    }
}

/// An analysis that knows no source.
impl Default for Analysis {
    fn default() -> Analysis {
        Analysis {
            graph: Graph::default(),
            states: States::default(),
            products: Snapshot::empty(STYLE),
            others: Snapshot::empty(STYLE),
            root_identity: None,
        }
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
