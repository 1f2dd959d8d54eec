//! What a tracker does for tracked work in one run, in the order in which it does it.

use std::collections::{BTreeMap, HashSet};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Mutex};
use std::thread;

use bytes::Bytes;

use super::cause::RerunCause;
use super::fs::TrackedFs;
use super::reads::{
    Answer, Observation, Observer, QueryKind, ReadLog, RelativeTo, View, WorkStart,
};
use super::stored::{self, StoredTracking};
use super::traces::{TraceId, Traces};
use super::writes::{Ownership, SourceWrites, Sweep};
use crate::changes::{PathNormalizer, indices_in, missing_in};
use crate::error::Result;
use crate::outputs::{Remover, aliases, has_plain_hashes};
use crate::parallel::threads::lock;
use crate::stamp::{ByteList, FileTime, Row, Snapshot, Stamp, Style};
use crate::store::{JournalPosition, LockedRecord, Need, disk};

pub struct Tracking {
    observer: Arc<Observer>,
    ownership: Arc<Ownership>,
    /// The sources that have a trace: the given ones, and in a run on a subset the others too.
    sources: ByteList,
    /// The files that the stored traces read.
    stored_inputs: ByteList,
    state: Mutex<TraceState>,
    /// How much of the journal the claims and traces account for.
    journal_position: JournalPosition,
    /// Whether this run found notes in the journal, from a run that never stored its record.
    follows_interruption: bool,
    start: Option<Arc<WorkStart>>,
}

struct TraceState {
    traces: Traces,
    /// The trace of each of `sources`.
    ids: Vec<TraceId>,
    /// Whether two sources may now write one output, so that `finish_work` must look for conflicts.
    has_new_outputs: bool,
    /// Each source whose trace `release` has emptied, with each output in that trace. An earlier
    /// run found no conflict in those, so writing them again needs no new search for one.
    unshared_outputs: HashSet<(Bytes, Bytes)>,
}

/// A source whose work is about to run.
pub struct Source {
    /// Its normal path. The one source of `tracked` has an empty path.
    pub path: Bytes,
    /// The stamp that the tracker took before the work.
    pub stamp: Stamp,
    pub style: Style,
    pub cause: RerunCause,
    /// Whether the work writes the source by other means than `TrackedFs`.
    pub is_rewritten: bool,
}

impl Tracking {
    /// Reads what `locked` holds for the `stored_sources`, even if its record is a miss: outputs
    /// belong to their sources across keys and versions.
    pub fn load(
        locked: &mut LockedRecord,
        normalizer: &PathNormalizer,
        stored_sources: ByteList,
        need: Need,
    ) -> Tracking {
        let StoredTracking { observer, inputs, traces, ids, mut claims, journal_position } =
            StoredTracking::load(locked, normalizer, stored_sources.len());
        let (journal, entries) = locked.open_journal(journal_position);
        for entry in &entries {
            claims.apply_packed(entry, || observer.root_identity());
        }
        let observer = Arc::new(observer);
        let follows_interruption = !entries.is_empty();
        Tracking {
            journal_position: journal.position(),
            ownership: Arc::new(Ownership::new(&observer, journal, need, claims)),
            observer,
            sources: stored_sources,
            stored_inputs: inputs,
            state: Mutex::new(TraceState {
                traces,
                ids,
                has_new_outputs: follows_interruption,
                unshared_outputs: HashSet::new(),
            }),
            follows_interruption,
            start: None,
        }
    }

    /// Makes `sources` the ones that have a trace, and removes the outputs of all others. That
    /// comes before the work, so that a path can pass to another source or become a directory.
    pub fn keep_only(&mut self, sources: ByteList) -> Result<()> {
        if sources != self.sources {
            missing_in(&self.sources, &sources).for_each(|gone| self.release(gone));
            let ids = self.ids_of(&sources);
            lock(&self.state).ids = ids;
            self.sources = sources;
        }
        let is_gone = |source: &[u8]| self.is_gone(source);
        if self.ownership.has_claim_by(is_gone) {
            self.sweep(Sweep::BeforeWork, is_gone)?;
        }
        Ok(())
    }

    /// The index of each of `given` whose trace no longer holds, with the reason. The files that
    /// are `skipped` are not checked, since they are due for another reason. `given` has this run's
    /// stamps, so that no source is statted twice.
    pub fn check(
        &self,
        given: &Snapshot,
        skipped: impl Iterator<Item = bool>,
    ) -> BTreeMap<usize, Arc<RerunCause>> {
        let mut ids = self.ids_of(&given.listed.paths);
        ids.iter_mut().zip(skipped).filter(|it| it.1).for_each(|(id, _)| *id = TraceId::EMPTY);
        let TraceState { traces, has_new_outputs, .. } = &mut *lock(&self.state);
        let observations = traces.observations();
        let used = traces.used_by(ids.iter().copied());
        let view =
            View { stamped: has_plain_hashes(given.style).then_some(given), is_hidden: None };
        let findings = self.observer.check(used.iter().map(|&index| &observations[index]), view);
        if findings.iter().all(|finding| finding.holds) {
            return BTreeMap::new();
        }

        let mut causes = vec![None; observations.len()];
        for (index, finding) in used.into_iter().zip(findings).filter(|(_, it)| !it.holds) {
            let seen = &observations[index];
            causes[index] = Some(Arc::new(RerunCause::of_difference(seen, finding.now)));
            // An output that changed may have been written by another source, under another name.
            *has_new_outputs |= seen.query.kind == QueryKind::Output;
        }
        let cause_of = |(index, id): (usize, TraceId)| {
            Some((index, traces.indices(id).find_map(|observation| causes[observation].clone())?))
        };
        ids.into_iter().enumerate().filter_map(cause_of).collect()
    }

    /// If this run is part of other tracked work, passes on to that work the `given` sources and
    /// what their traces hold.
    pub fn pass_outward(&self, given: &Snapshot) {
        let Some(outer) = ReadLog::enclosing() else { return };
        let normalizer = &self.observer.normalizer;
        let sources = given.listed.paths.iter().enumerate().filter(|(_, path)| !path.is_empty());
        for (index, path) in sources {
            if has_plain_hashes(given.style) {
                let read = observe(given.listed.paths.share(index), &given.row(index));
                outer.absorb(normalizer, [&read]);
            } else {
                outer.input(&normalizer.absolute(path));
            }
        }
        let ids = self.ids_of(&given.listed.paths);
        outer.absorb(normalizer, lock(&self.state).traces.held_by(ids.into_iter()));
    }

    /// Whether an earlier run left cleaning up to do for `given`, even if none of them is due.
    pub fn has_leftovers(&self, given: &ByteList) -> bool {
        let is_ours = |source: &[u8]| given.find(source).is_some() || self.is_gone(source);
        self.follows_interruption || self.ownership.has_claim_by(is_ours)
    }

    /// Whether this run has stamps that are worth storing.
    pub fn has_fresh_stamps(&self) -> bool {
        self.observer.files.has_new() || self.observer.outputs.has_new()
    }

    /// Turns the outputs of the `due` sources into claims, and reads the file system's clock.
    pub fn begin_work<'p>(&mut self, locked: &LockedRecord, due: impl Iterator<Item = &'p [u8]>) {
        let mut remover = Remover::new(&self.observer.normalizer);
        remover.spared.add_trees(self.sources.clone());
        remover.spared.add_trees(self.stored_inputs.clone());
        self.ownership.begin_work(remover);
        due.filter_map(|source| self.sources.find(source)).for_each(|index| self.release(index));
        let time = FileTime::now(locked.scratch_file().as_deref());
        self.start = Some(Arc::new(WorkStart::new(time, self.observer.normalizer.base())));
    }

    /// Runs `work` on a new `TrackedFs`, and makes what it read and wrote the trace of `source`. If
    /// it fails or panics, the source still claims what it wrote.
    ///
    /// After a success, `stamp_again` is told whether the work rewrote the source, and gives the
    /// row that the tracker will store for it.
    pub fn record<O, E>(
        &self,
        source: &Source,
        work: impl FnOnce(&TrackedFs) -> Result<O, E>,
        stamp_again: impl FnOnce(bool) -> Row,
    ) -> thread::Result<Result<(O, Row), E>> {
        let start = self.start.as_ref().expect("`begin_work` comes before any work");
        let stamp = if has_plain_hashes(source.style) { source.stamp } else { Stamp::default() };
        let mut reads = ReadLog::new(&self.observer, start, RelativeTo::WorkingDirectory);
        if !source.path.is_empty() {
            reads = reads.with_source(source.path.clone(), stamp);
        }
        let writes =
            Arc::new(SourceWrites::new(&source.path, &self.sources, &self.ownership, start));
        if source.is_rewritten {
            writes.rewrite_source();
        }
        let fs = TrackedFs::new(reads, writes.clone(), source.cause.clone());
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| fs.enclose(|| work(&fs))));

        let succeeded = matches!(outcome, Ok(Ok(_)));
        let mut trace = writes.finish(fs.reads(), succeeded);
        for output in trace.iter().filter(|seen| seen.query.kind == QueryKind::Output) {
            let pair = (source.path.clone(), output.query.name.clone());
            let state = &mut *lock(&self.state);
            state.has_new_outputs |= !state.unshared_outputs.contains(&pair);
            self.ownership.claim(&source.path, &output.query.name, output.answer);
        }
        let rewrote_source =
            trace.iter().any(|it| it.query.kind == QueryKind::File && it.query.name == source.path);
        trace.sort_by(|a, b| a.query.name.cmp(&b.query.name));
        let was_written =
            |path: &[u8]| trace.binary_search_by(|seen| seen.query.name[..].cmp(path)).is_ok();
        let mut read = fs.reads().finish(was_written, |_, _| false);
        if succeeded {
            trace.extend(read);
        } else {
            // A watch must follow what failed work read. The gap keeps the trace from ever holding.
            read.push(Observation::new(QueryKind::Exists, source.path.clone(), Answer::Unknown));
            self.set_trace(&source.path, read);
        }
        Ok(outcome?.map(|output| {
            let row = stamp_again(rewrote_source);
            // The tracker checks that row anyway. Leaving it out lets many sources share one trace.
            if has_plain_hashes(source.style) {
                let checked = observe(source.path.clone(), &row);
                trace.retain(|seen| *seen != checked || seen.answer == Answer::Unknown);
            }
            self.set_trace(&source.path, trace);
            (output, row)
        }))
    }

    fn set_trace(&self, source: &[u8], trace: Vec<Observation>) {
        let state = &mut *lock(&self.state);
        if let Some(index) = self.sources.find(source) {
            state.ids[index] = state.traces.add(&self.observer.to_trace(trace));
        }
    }

    /// Looks for an output that two sources write, and removes the outputs that the `succeeded`
    /// sources no longer make. The record must be stored afterwards, even if this fails.
    pub fn finish_work(&mut self, succeeded: impl Fn(&[u8]) -> bool) -> Result<()> {
        self.journal_position = self.ownership.journal.position();
        let conflicts = self.find_conflicts();
        // Each source in a conflict runs again next time, so the error stands until it is mended.
        let mut in_conflict = Vec::new();
        for (index, output) in conflicts.iter().flatten() {
            self.release(*index);
            let unknown = Observation::new(QueryKind::Output, output.clone(), Answer::Unknown);
            self.set_trace(self.sources.get(*index), vec![unknown]);
            in_conflict.push(self.sources.get(*index));
        }
        in_conflict.sort_unstable();
        let swept = self.sweep(Sweep::AfterWork, |source| {
            self.is_gone(source)
                || (succeeded(source) && in_conflict.binary_search(&source).is_err())
        });
        // It is no error if fewer than two of the sources still exist, as when a source was renamed
        // and a run on a subset was given only the new name.
        let exists = |source: &&[u8]| {
            succeeded(source) || disk::exists(&self.observer.normalizer.path_of(source))
        };
        let error = conflicts.iter().find_map(|writers| {
            let mut sources =
                Vec::from_iter(writers.iter().map(|(at, _)| self.sources.get(*at)).filter(exists));
            sources.dedup();
            Some(aliases::shared_error(&writers[0].1, *sources.first_chunk()?))
        });
        error.map_or(swept, Err)
    }

    /// For each output that is in the traces of two sources or more, the index of each such source
    /// with its path for the output.
    fn find_conflicts(&self) -> Vec<Vec<aliases::Owned>> {
        let state = lock(&self.state);
        let ids = if state.has_new_outputs { &state.ids[..] } else { &[] };
        let owned = ids.iter().enumerate().flat_map(|(source, &id)| {
            let outputs = state.traces.get(id).filter(|seen| seen.query.kind == QueryKind::Output);
            let made =
                outputs.filter(|seen| !matches!(seen.answer, Answer::Absent | Answer::Unknown));
            made.map(move |output| (source, output.query.name.clone()))
        });
        aliases::find_shared(self.observer.normalizer.base(), owned)
    }

    /// Adds the sections for a record whose sources are `sources`.
    pub fn write(&self, sources: &ByteList, sections: &mut Vec<Bytes>) {
        let ids = self.ids_of(sources);
        let claims = self.ownership.pack_claims();
        let traces = &lock(&self.state).traces;
        stored::write(&self.observer, traces, &ids, claims, self.journal_position, sections);
    }

    /// Removes the journal, if the record on disk accounts for all of it.
    pub fn tidy_journal(&self, locked: &LockedRecord) {
        let position = self.ownership.journal.position();
        let has_no_notes = position == JournalPosition::default();
        if has_no_notes || stored::journal_position(locked) == Some(position) {
            locked.discard_journal(&self.ownership.journal);
        }
    }

    fn is_gone(&self, source: &[u8]) -> bool {
        self.sources.find(source).is_none()
    }

    fn ids_of(&self, paths: &ByteList) -> Vec<TraceId> {
        let ids = &lock(&self.state).ids;
        let indices = indices_in(paths, &self.sources);
        indices.map(|known| known.map_or(TraceId::EMPTY, |known| ids[known])).collect()
    }

    /// Empties the trace of a source, and keeps its outputs as claims.
    fn release(&self, index: usize) {
        let state = &mut *lock(&self.state);
        let trace = state.traces.get(std::mem::replace(&mut state.ids[index], TraceId::EMPTY));
        let is_relocated = trace.clone().any(|seen| {
            seen.query.kind == QueryKind::RootIdentity
                && seen.answer != self.observer.root_identity()
        });
        for output in trace.filter(|seen| seen.query.kind == QueryKind::Output) {
            // An output outside the root belongs to the project that this one was copied from.
            if is_relocated && output.query.is_outside_root() {
                continue;
            }
            let source = self.sources.share(index);
            self.ownership.claim_former(&source, &output.query.name, output.answer);
            if output.answer != Answer::Unknown {
                state.unshared_outputs.insert((source, output.query.name.clone()));
            }
        }
    }

    /// Removes each claimed file that is in no trace, if `is_done` holds for all the sources that
    /// claim it.
    fn sweep(&self, when: Sweep, is_done: impl Fn(&[u8]) -> bool) -> Result<()> {
        if !self.ownership.has_anything_to_sweep() {
            return Ok(());
        }
        let state = lock(&self.state);
        let mut present = state.traces.held_by(state.ids.iter().copied());
        present.retain(|seen| seen.answer != Answer::Absent);
        let [inputs, outputs, directories] =
            [QueryKind::File, QueryKind::Output, QueryKind::OutputDirectory]
                .map(|kind| kind.paths_in(present.iter().copied()));
        let mut remover = Remover::new(&self.observer.normalizer);
        remover.spared.add_trees(self.sources.clone());
        remover.spared.add_trees(inputs);
        let unchecked = self.sources.iter().zip(&state.ids).filter(|(source, _)| !is_done(source));
        let unchecked = state.traces.held_by(unchecked.map(|(_, id)| *id));
        let unchecked = QueryKind::Output.paths_in(unchecked.into_iter());
        self.ownership.sweep(when, remover, [&outputs, &unchecked, &directories], is_done)
    }
}

/// A read of the source at `path`, which has this `row` in a style with plain hashes.
fn observe(path: Bytes, row: &Row) -> Observation {
    let answer = Answer::of_row(&path, row);
    Observation::new(QueryKind::File, path, answer)
}
