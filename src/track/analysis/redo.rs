//! One run from an analysis to the next, in the order in which a caller makes the calls.

use std::fmt;
use std::path::{Path, PathBuf};

use super::due::DueSources;
use super::states::{SourceState, Standing};
use super::{Analysis, Findings, RedoReason, finish, products, start};
use crate::changes::ChangeReport;
use crate::error::{Error, ErrorKind, Result};
use crate::stamp::{Clock, Snapshot};
use crate::track::restamped::FormerStamps;

/// One run from an [`Analysis`] to the next: ask for the due sources, work on them,
/// [`record`](Redo::record) each, and [`finish`](Redo::finish).
///
/// Each source is handed out at most once, so a cycle of references ends. Sources do not come in
/// order of dependency, so the work on one must read the **sources** that it refers to, not their
/// products. [`Analysis`] has an example.
#[must_use = "call `finish` to get the new analysis"]
pub struct Redo<'a> {
    due: DueSources<'a>,
    /// When the run began. A reference that was written after this may have been read either way.
    started: Clock,
    former_stamps: [Snapshot; 2],
}

impl Analysis {
    /// Starts a run on the sources that `report` makes due. The report's checked files must be all
    /// the sources.
    ///
    /// A source is due if it changed, is new to the analysis, failed or was left undone; if one of
    /// its products is missing or altered; if it looked for a file that now exists; or if it refers
    /// to a changed or removed file, directly or through other sources.
    ///
    /// # Errors
    /// If a product, or a reference that is no source, cannot be examined or read.
    #[doc(alias = "invalidate", alias = "dirty")]
    pub fn redo<'a>(&self, report: &'a ChangeReport) -> Result<Redo<'a>> {
        let started = Clock::now();
        let former_stamps = [self.products.clone(), self.others.clone()];
        Ok(Redo { due: start::find_due(self.clone(), report)?, started, former_stamps })
    }
}

impl Redo<'_> {
    /// The sources that are known to be due by now, sorted and each with its reason, or `None` at
    /// the end. You may work on them in parallel. Record them before you ask for more, since a
    /// change stops only at a source that is recorded with an equal
    /// [interface](Findings::interface).
    pub fn next_batch(&mut self) -> Option<Vec<(PathBuf, RedoReason)>> {
        self.due.spread_from_unrecorded();
        Some(self.due.hand_out()).filter(|batch| !batch.is_empty())
    }

    /// All the sources that a change can still reach, whatever their interfaces, for a compiler
    /// that works on them in one go.
    #[doc(alias = "transitive")]
    pub fn all(&mut self) -> Vec<(PathBuf, RedoReason)> {
        self.due.spread_from_unrecorded();
        self.due.spread_past_interfaces();
        self.due.hand_out()
    }

    /// Replaces what is known of a source that was handed out.
    ///
    /// A source that you do not record keeps its products and stays due, and its referrers become
    /// due.
    ///
    /// # Errors
    /// [`ErrorKind::Misuse`] if the source was not handed out or is already recorded, and
    /// [`ErrorKind::Value`] if its interface does not serialise.
    pub fn record(&mut self, source: impl AsRef<Path>, findings: Findings) -> Result<()> {
        let source = source.as_ref();
        let normalizer = &self.due.report.normalizer;
        let Some(position) = self.due.handed_out(&normalizer.normalize(source)?) else {
            let cause = "it was not given out as due, or is already recorded";
            return Err(Error::at(ErrorKind::Misuse, "record", source, cause));
        };
        let value_error =
            |cause| Error::at(ErrorKind::Value, "use the interface of", source, cause);
        let interface = findings.interface.transpose().map_err(value_error)?;
        let edges =
            findings.edges.iter().map(|(path, role)| Ok((normalizer.normalize(path)?, *role)));
        let edges = edges.collect::<Result<_>>()?;
        let standing = if findings.has_failed { Standing::Failed } else { Standing::Done };
        self.due.record(position, SourceState { standing, interface }, edges);
        Ok(())
    }

    /// Stamps the recorded products, and returns the new analysis and the stale products, for you
    /// to delete.
    ///
    /// A product is stale if no source makes it any more, and it is still as it was when it was
    /// last recorded. One that was edited or replaced since stays, with a warning, and so does a
    /// directory that has gained a file. A product is never stale if it is, holds or lies in a
    /// source or a current product, even through a symlink, or if it holds the root or the cache.
    ///
    /// You may finish early: the sources that were due and are not recorded are due next time.
    ///
    /// The products are stamped only now. If someone else edited one after the work wrote it,
    /// restamp mistakes that edit for the work's own.
    ///
    /// Only a product that an analysis recorded can be stale, so the products of a killed run or a
    /// lost analysis never are. If a source of the killed run has been deleted since, it is in the
    /// report's [`removed`](crate::ChangeReport::removed). A tool that can derive a product's name
    /// from its source's can delete the product itself.
    ///
    /// # Errors
    /// If a product, or a reference that is no source, cannot be examined or read.
    /// [`ErrorKind::Conflict`] if two sources have one product.
    pub fn finish(mut self) -> Result<(Analysis, Vec<PathBuf>)> {
        self.due.spread_from_unrecorded();
        let mut next = finish::next_analysis(&self.due, self.started)?;
        products::refuse_shared(&self.due, &next)?;
        let stale = products::find_stale(&self.due, &next);
        let is_idle = self.due.sources.is_empty() && self.due.removed.is_empty();
        next.former_stamps = FormerStamps(is_idle.then_some(self.former_stamps));
        Ok((next, stale))
    }
}

impl fmt::Debug for Redo<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redo")
            .field("given_out", &(self.due.sources.len() - self.due.waiting.len()))
            .field("waiting", &self.due.waiting.len())
            .finish_non_exhaustive()
    }
}
