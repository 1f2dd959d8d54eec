//! The sources that are due in one run, and how a change spreads to those that refer to them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;

use super::graph::Role;
use super::states::SourceState;
use super::{Analysis, RedoReason};
use crate::changes::ChangeReport;
use crate::platform::{self, Identity};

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

impl DueSource {
    /// The edges that the caller has recorded for it in this run.
    pub fn recorded_edges(&self) -> impl Iterator<Item = (&[u8], Role)> {
        let edges = if let Stage::Recorded { edges, .. } = &self.stage { &edges[..] } else { &[] };
        edges.iter().map(|(path, role)| (&path[..], *role))
    }
}

pub enum Stage {
    Waiting,
    HandedOut,
    /// The edges are sorted and distinct, so that they can be compared with the graph's.
    Recorded {
        state: SourceState,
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

    /// The normal paths of the due sources.
    pub fn paths(&self) -> impl Iterator<Item = &[u8]> {
        self.sources.keys().map(|&position| self.report.list.paths.get(position))
    }

    /// The waiting sources, sorted, which from now on count as handed out.
    pub fn hand_out(&mut self) -> Vec<(PathBuf, RedoReason)> {
        self.waiting.sort_by_key(|(position, _)| *position);
        let batch = self.waiting.drain(..).map(|(position, reason)| {
            self.sources.entry(position).and_modify(|source| source.stage = Stage::HandedOut);
            self.last_batch.push(position);
            (self.report.list.path(position).to_owned(), reason)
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
    pub fn record(&mut self, position: usize, state: SourceState, mut edges: Vec<(Vec<u8>, Role)>) {
        let Some(source) = self.sources.get_mut(&position) else { return };
        let files = &self.report.list.paths;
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
        let is_recorded_without_interface = |source: &DueSource| match source.stage {
            Stage::Recorded { state, .. } => state.interface.is_none(),
            _ => false,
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
                let path = || graph.path(file).to_owned();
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

/// Finds the source that a reference names under another spelling.
///
/// Say `app` imports `modules/lib/index.ts`, where `modules/lib` is a symlink to `lib`. A change
/// must spread from the source `lib/index.ts` to `app`, so the reference gets an edge to that
/// source too.
#[derive(Default)]
pub struct Aliases {
    /// The inode and the position of each source, sorted. It is made when it is first needed.
    by_inode: Option<Vec<(u64, usize)>>,
    known: HashMap<Vec<u8>, Vec<usize>>,
}

impl Aliases {
    /// The positions of the sources that are the file at `path`, which is itself no source.
    pub fn sources_at(&mut self, report: &ChangeReport, path: &[u8]) -> &[usize] {
        let absolute = |path| report.normalizer.absolute(path);
        self.known.entry(path.to_vec()).or_insert_with(|| {
            let Ok(stat) = platform::stat(&absolute(path)) else { return Vec::new() };
            let by_inode = self.by_inode.get_or_insert_with(|| inodes_of(report));
            let first = by_inode.partition_point(|(inode, _)| *inode < stat.inode);
            let alike = by_inode[first..].iter().take_while(|(inode, _)| *inode == stat.inode);
            // Two file systems can use one inode number.
            let identity = |path| Identity::of_target(&absolute(path)).ok();
            let is_same = |&position: &usize| {
                identity(path)
                    .is_some_and(|file| Some(file) == identity(report.list.paths.get(position)))
            };
            alike.map(|(_, position)| *position).filter(is_same).collect()
        })
    }
}

/// Most inodes are in the report's stamps, so few sources need a stat.
fn inodes_of(report: &ChangeReport) -> Vec<(u64, usize)> {
    let base = report.normalizer.base();
    let paths = &report.list.paths;
    let mut inodes: Vec<_> = (0..paths.len()).map(|position| (0, position)).collect();
    for stamped in report.stamped.iter().filter(|stamped| stamped.normalizer.base() == base) {
        let listed = &stamped.snapshot.listed;
        let pairs = paths.pair_with(&listed.paths).filter_map(|(ours, theirs)| ours.zip(theirs));
        pairs.for_each(|(position, index)| inodes[position].0 = listed.stamp(index).stat.inode);
    }
    inodes.retain(|(_, position)| report.is_checked(*position));
    for (inode, position) in inodes.iter_mut().filter(|(inode, _)| *inode == 0) {
        let stat = platform::stat(&platform::join(base, paths.get(*position)));
        *inode = stat.map_or(0, |stat| stat.inode);
    }
    inodes.sort_unstable();
    inodes
}
