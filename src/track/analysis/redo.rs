//! Giving out due sources, and spreading a change to those that refer to them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fmt;
use std::path::{Path, PathBuf};

use super::graph::Role;
use super::states::{Standing, State};
use super::{Analysis, Findings, RedoReason};
use crate::changes::ChangeReport;
use crate::error::{Error, ErrorKind, Result};
use crate::platform;
use crate::stamp::Clock;

/// One run's way from an [`Analysis`] to the next: take due sources, work on them,
/// [`record`](Redo::record) each, and [`finish`](Redo::finish).
///
/// Each source is given out at most once, so cycles end. They come in no order of dependency: the
/// work on one must read the **sources** that it refers to, not their products.
///
/// [`Analysis`] has an example.
#[must_use = "call `finish` to get the new analysis"]
pub struct Redo<'a> {
    /// With the stamps that were taken at the start.
    pub(super) old: Analysis,
    pub(super) report: &'a ChangeReport,
    pub(super) started: Clock,
    /// The due sources, by their position in the report.
    pub(super) jobs: BTreeMap<usize, Job>,
    /// The sources that are gone, by their index in the graph.
    pub(super) removed: BTreeSet<usize>,
    /// The products in whose place there is now another kind of file, which no work made.
    pub(super) replaced: BTreeSet<usize>,
    pub(super) waiting: Vec<(usize, RedoReason)>,
    pub(super) last_batch: Vec<usize>,
    /// The files whose referrers have been made due.
    pub(super) spread: HashSet<usize>,
}

pub(super) struct Job {
    /// Its index in the graph, if it has one.
    pub file: Option<usize>,
    /// Whether something that it reads has changed, as opposed to a product.
    pub has_new_input: bool,
    pub stage: Stage,
}

pub(super) enum Stage {
    Waiting,
    GivenOut,
    /// The links are sorted and distinct.
    Recorded {
        state: State,
        links: Vec<(Vec<u8>, Role)>,
    },
}

impl Redo<'_> {
    /// The sources that are known to be due by now, sorted and each with its reason, or `None` at
    /// the end. They may be worked on in parallel. Record them before you ask for more: that is
    /// what stops a change at an equal [interface](Findings::interface).
    pub fn next_batch(&mut self) -> Option<Vec<(PathBuf, RedoReason)>> {
        self.spread_from_unrecorded();
        Some(self.give_out()).filter(|batch| !batch.is_empty())
    }

    /// All the sources that a change can still reach, whatever their interfaces, for a compiler
    /// that takes them in one go.
    #[doc(alias = "transitive")]
    pub fn all(&mut self) -> Vec<(PathBuf, RedoReason)> {
        self.spread_from_unrecorded();
        let waiting = self.waiting.iter().map(|(position, _)| &self.jobs[position]);
        let changed = waiting.filter(|job| job.has_new_input).filter_map(|job| job.file).collect();
        self.spread_from(changed, RedoReason::ReferenceChanged, |_| true);
        self.give_out()
    }

    /// Replaces what is known of a source that was given out.
    ///
    /// One that you do not record keeps its products and stays due, and its change spreads.
    ///
    /// # Errors
    /// [`ErrorKind::Misuse`] if the source was not given out or is already recorded, and
    /// [`ErrorKind::Value`] if its interface does not serialise.
    pub fn record(&mut self, source: impl AsRef<Path>, findings: Findings) -> Result<()> {
        let (source, normalizer) = (source.as_ref(), self.report.normalizer());
        let position = self.report.position_of_checked(&normalizer.normalize(source)?);
        let job = position.and_then(|position| self.jobs.get_mut(&position));
        let Some(job) = job.filter(|job| matches!(job.stage, Stage::GivenOut)) else {
            let cause = "it was not given out as due, or is already recorded";
            return Err(Error::at(ErrorKind::Misuse, "record", source, cause));
        };
        let unfit = |cause| Error::at(ErrorKind::Value, "use the interface of", source, cause);
        let interface = findings.interface.transpose().map_err(unfit)?;
        let links =
            findings.links.iter().map(|(path, role)| Ok((normalizer.normalize(path)?, *role)));
        let mut links = links.collect::<Result<Vec<_>>>()?;
        links.sort_unstable();
        links.dedup();

        let standing = if findings.has_failed { Standing::Failed } else { Standing::Done };
        job.stage = Stage::Recorded { state: State { standing, interface }, links };
        if let Some(file) = job.file
            && (interface != self.old.states.get(file).interface
                || (interface.is_none() && job.has_new_input))
        {
            self.pass_on(file, RedoReason::ReferenceChanged);
        }
        Ok(())
    }

    fn give_out(&mut self) -> Vec<(PathBuf, RedoReason)> {
        self.waiting.sort_by_key(|(position, _)| *position);
        let batch = self.waiting.drain(..).map(|(position, reason)| {
            self.jobs.entry(position).and_modify(|job| job.stage = Stage::GivenOut);
            self.last_batch.push(position);
            (self.report.files().path(position).to_owned(), reason)
        });
        batch.collect()
    }

    pub(super) fn spread_from_unrecorded(&mut self) {
        for position in std::mem::take(&mut self.last_batch) {
            if let Job { file: Some(file), stage: Stage::GivenOut, .. } = self.jobs[&position] {
                self.pass_on(file, RedoReason::ReferenceChanged);
            }
        }
    }

    /// Makes a checked file due, unless it is already.
    pub(super) fn make_due(
        &mut self,
        position: usize,
        file: Option<usize>,
        reason: impl FnOnce() -> RedoReason,
    ) -> &mut Job {
        self.jobs.entry(position).or_insert_with(|| {
            self.waiting.push((position, reason()));
            Job { file, has_new_input: false, stage: Stage::Waiting }
        })
    }

    /// Makes the sources that refer to `file` due.
    pub(super) fn pass_on(&mut self, file: usize, reason: fn(PathBuf) -> RedoReason) {
        // One that is already recorded has had its turn to pass a change on.
        let is_past_stopping = |job: &Job| {
            matches!(job.stage, Stage::Recorded { state: State { interface: None, .. }, .. })
        };
        self.spread_from(vec![file], reason, is_past_stopping);
    }

    fn spread_from(
        &mut self,
        mut files: Vec<usize>,
        mut reason: fn(PathBuf) -> RedoReason,
        goes_on: impl Fn(&Job) -> bool,
    ) {
        let graph = self.old.graph.clone();
        while !files.is_empty() {
            for file in std::mem::take(&mut files) {
                if !self.spread.insert(file) {
                    continue;
                }
                let path = || platform::as_path(graph.files.get(file)).to_owned();
                for link in graph.backlinks(file).filter(|link| link.role != Role::Product) {
                    let key = graph.files.get(link.file);
                    let Some(position) = self.report.position_of_checked(key) else { continue };
                    let job = self.make_due(position, Some(link.file), || match link.role {
                        Role::Lookup => RedoReason::Appeared(path()),
                        _ => reason(path()),
                    });
                    job.has_new_input = true;
                    files.extend(goes_on(job).then_some(link.file));
                }
            }
            reason = RedoReason::ReferenceChanged;
        }
    }
}

impl fmt::Debug for Redo<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redo")
            .field("given_out", &(self.jobs.len() - self.waiting.len()))
            .field("waiting", &self.waiting.len())
            .finish_non_exhaustive()
    }
}
