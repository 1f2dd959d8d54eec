//! What a caller learnt from working on one source.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::graph::Role;
use crate::value::{self, ValueError};

/// What the work on one source made and read, for [`Redo::record`](crate::Redo::record).
///
/// Paths mean what they mean to `File::open`, and may be given more than once.
/// [`Analysis`](crate::Analysis) has an example.
#[doc(alias = "discovered_dependencies")]
#[derive(Clone, Debug, Default)]
pub struct Findings {
    pub(super) edges: Vec<(PathBuf, Role)>,
    pub(super) interface: Option<Result<[u8; 32], ValueError>>,
    pub(super) has_failed: bool,
}

impl Findings {
    /// The findings for a source that made nothing and refers to nothing.
    pub fn new() -> Findings {
        Findings::default()
    }

    /// A file or directory that the work made, and that no other source makes. If the product goes
    /// missing or is altered, the source is due. Once no source makes it, the product is stale.
    pub fn product(&mut self, path: impl AsRef<Path>) -> &mut Findings {
        self.edge(path, Role::Product)
    }

    /// A file that the work read. The source is due when that changes or is removed.
    ///
    /// The file need not be a source, and is then stamped by content. If such a file was written
    /// just before the run that first names it, the source is due once more, since the work may
    /// have read either content. If the path leads through a symlink to a source, the work refers
    /// to that source too.
    #[doc(alias = "dependency", alias = "import")]
    pub fn reference(&mut self, path: impl AsRef<Path>) -> &mut Findings {
        self.edge(path, Role::Reference)
    }

    /// A file that the work would have read, had it been there. The source is due when it appears.
    pub fn looked_for(&mut self, path: impl AsRef<Path>) -> &mut Findings {
        self.edge(path, Role::Lookup)
    }

    /// All that other sources can learn from this one, **including what it passes on** from its
    /// references. If the source changes and its interface stays equal, its referrers are not
    /// redone. A source without an interface passes every change on. Only a digest of the interface
    /// is stored.
    #[doc(alias = "api", alias = "abi", alias = "early_cutoff")]
    pub fn interface(&mut self, interface: impl Serialize) -> &mut Findings {
        self.interface = Some(value::key_digest(&interface));
        self
    }

    /// Keeps the source due, so that its errors come back in each run until they are mended. The
    /// rest of the findings count as usual.
    pub fn failed(&mut self) -> &mut Findings {
        self.has_failed = true;
        self
    }

    fn edge(&mut self, path: impl AsRef<Path>, role: Role) -> &mut Findings {
        self.edges.push((path.as_ref().to_owned(), role));
        self
    }
}
