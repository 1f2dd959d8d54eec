//! The sources that are due in one run, and how a change spreads to those that refer to them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::PathBuf;

use super::aliases::Aliases;
use super::graph::Role;
use super::states::State;
use super::{Analysis, RedoReason};
use crate::changes::ChangeReport;
use crate::platform;

/// A file is known here by two numbers: its `position` in the report, and its index in the old
/// analysis's graph, which is called `file`. A new source has no `file`.
pub struct DueSources<'a> {
    /// The last analysis, with its stamps brought up to date at the start of this run. An altered
    /// product keeps its old stamp, which is the proof of what the work left.
    pub old: Analysis,
    pub report: &'a ChangeReport,
    /// The due sources, by position.
    pub sources: BTreeMap<usize, DueSource>,
    /// The sources that are gone.
    pub removed: BTreeSet<usize>,
    pub aliases: Aliases,
    /// The positions of the due sources that have not been handed out yet.
    pub waiting: Vec<(usize, RedoReason)>,
    last_batch: Vec<usize>,
    /// The files whose referrers have been made due. Each spreads only once, so cycles end.
    spread: HashSet<usize>,
}

pub struct DueSource {
    pub file: Option<usize>,
    /// Whether something that it reads has changed. A source that is due only because a product is
    /// missing will compile as before, so its referrers need not be redone.
    pub has_new_input: bool,
    pub stage: Stage,
}

pub enum Stage {
    Waiting,
    HandedOut,
    /// The edges are sorted and distinct, so that they can be compared with the graph's.
    Recorded {
        state: State,
        edges: Vec<(Vec<u8>, Role)>,
    },
}

impl<'a> DueSources<'a> {
    pub fn new(old: Analysis, report: &'a ChangeReport) -> DueSources<'a> {
        DueSources {
            old,
            report,
            sources: BTreeMap::new(),
            removed: BTreeSet::new(),
            aliases: Aliases::default(),
            waiting: Vec::new(),
            last_batch: Vec::new(),
            spread: HashSet::new(),
        }
    }

    /// Makes the checked file at `position` due. If it is due already, it keeps its first reason.
    pub fn add(
        &mut self,
        position: usize,
        file: Option<usize>,
        reason: impl FnOnce() -> RedoReason,
    ) -> &mut DueSource {
        self.sources.entry(position).or_insert_with(|| {
            self.waiting.push((position, reason()));
            DueSource { file, has_new_input: false, stage: Stage::Waiting }
        })
    }

    /// Makes a source of the old analysis due, unless the report no longer has it as a source.
    pub fn add_known(
        &mut self,
        file: usize,
        reason: impl FnOnce() -> RedoReason,
    ) -> Option<&mut DueSource> {
        let position = self.report.position_of_checked(self.old.graph.files.get(file))?;
        Some(self.add(position, Some(file), reason))
    }

    /// The waiting sources, sorted, which from now on count as handed out.
    pub fn hand_out(&mut self) -> Vec<(PathBuf, RedoReason)> {
        self.waiting.sort_by_key(|(position, _)| *position);
        let batch = self.waiting.drain(..).map(|(position, reason)| {
            self.sources.entry(position).and_modify(|source| source.stage = Stage::HandedOut);
            self.last_batch.push(position);
            (self.report.files().path(position).to_owned(), reason)
        });
        batch.collect()
    }

    /// The position of the source at this normal path, if it is handed out and not yet recorded.
    pub fn handed_out(&self, normal: &[u8]) -> Option<usize> {
        let position = self.report.position_of_checked(normal)?;
        matches!(self.sources.get(&position)?.stage, Stage::HandedOut).then_some(position)
    }

    /// Stores what the work on a source found. Its referrers become due unless its interface is
    /// the same as before: this is the early cutoff.
    pub fn record(&mut self, position: usize, state: State, mut edges: Vec<(Vec<u8>, Role)>) {
        let Some(source) = self.sources.get_mut(&position) else { return };
        let files = &self.report.files().paths;
        let mut to_aliased = Vec::new();
        for (path, _) in edges.iter().filter(|(_, role)| *role == Role::Reference) {
            if self.report.position_of_checked(path).is_none() {
                let sources = self.aliases.sources_at(self.report, path).iter();
                to_aliased.extend(sources.map(|&at| (files.get(at).to_vec(), Role::Reference)));
            }
        }
        edges.append(&mut to_aliased);
        edges.sort_unstable();
        edges.dedup();
        source.stage = Stage::Recorded { state, edges };
        if let Some(file) = source.file
            && (state.interface != self.old.states.get(file).interface
                || (state.interface.is_none() && source.has_new_input))
        {
            self.add_referrers(file, RedoReason::ReferenceChanged);
        }
    }

    /// Spreads the change of each source of the last batch that was not recorded, since nothing
    /// shows that its interface is the same.
    pub fn spread_from_unrecorded(&mut self) {
        for position in std::mem::take(&mut self.last_batch) {
            if let DueSource { file: Some(file), stage: Stage::HandedOut, .. } =
                self.sources[&position]
            {
                self.add_referrers(file, RedoReason::ReferenceChanged);
            }
        }
    }

    /// Makes every source due that a waiting source's change can reach, whatever the interfaces.
    pub fn spread_past_interfaces(&mut self) {
        let waiting = self.waiting.iter().map(|(position, _)| &self.sources[position]);
        let changed =
            waiting.filter(|source| source.has_new_input).filter_map(|source| source.file);
        self.spread_from(changed.collect(), RedoReason::ReferenceChanged, |_| true);
    }

    /// Makes the sources that refer to `file`, or looked for it, due.
    pub fn add_referrers(&mut self, file: usize, reason: fn(PathBuf) -> RedoReason) {
        // A referrer normally spreads the change when it is recorded. One that is recorded already
        // will not be again, so unless it has an interface the change must go through it now.
        let is_recorded_without_interface = |source: &DueSource| {
            matches!(source.stage, Stage::Recorded { state: State { interface: None, .. }, .. })
        };
        self.spread_from(vec![file], reason, is_recorded_without_interface);
    }

    /// Makes the referrers of `files` due, and in turn the referrers of those that `passes_on`.
    fn spread_from(
        &mut self,
        mut files: Vec<usize>,
        mut reason: fn(PathBuf) -> RedoReason,
        passes_on: impl Fn(&DueSource) -> bool,
    ) {
        let graph = self.old.graph.clone();
        while !files.is_empty() {
            for file in std::mem::take(&mut files) {
                if !self.spread.insert(file) {
                    continue;
                }
                let path = || platform::as_path(graph.files.get(file)).to_owned();
                for edge in graph.back_edges(file).filter(|edge| edge.role != Role::Product) {
                    let reason = || match edge.role {
                        Role::Lookup => RedoReason::Appeared(path()),
                        _ => reason(path()),
                    };
                    let Some(referrer) = self.add_known(edge.file, reason) else { continue };
                    referrer.has_new_input = true;
                    files.extend(passes_on(referrer).then_some(edge.file));
                }
            }
            reason = RedoReason::ReferenceChanged;
        }
    }
}
