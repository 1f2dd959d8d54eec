//! Making the next analysis from the old one and what was recorded.

use std::collections::BTreeSet;
use std::path::Path;

use super::due::{DueSource, DueSources, Stage};
use super::graph::{Edge, EdgeTable, Role};
use super::model::{Analysis, STYLE};
use super::states::{SourceState, SourceStates, Standing};
use crate::changes::indices_in;
use crate::error::Result;
use crate::platform::{self, FileKind, Routes};
use crate::stamp::{ByteList, ByteListBuilder, Clock, DirtyReason, Row, Scanner, Snapshot, Table};

/// The analysis that follows from the old one and what was recorded in a run that began at
/// `started`.
pub fn next_analysis(due: &DueSources, started: Clock) -> Result<Analysis> {
    let old = &due.old;
    let normalizer = &due.report.normalizer;
    let mut next = old.clone();
    // Most edits change no edge. The graph and its lists of files are then shared, not rebuilt.
    let has_new_edges =
        !due.removed.is_empty() || !due.sources.values().all(|source| keeps_its_edges(due, source));
    let mut products = old.products.listed.paths.clone();
    let mut others = old.others.listed.paths.clone();
    if has_new_edges {
        (next.graph, next.states) = rebuild_graph(due);
        products = targets_of(&next.graph, |_, role| role == Role::Product);
        others = targets_of(&next.graph, |file, role| {
            role != Role::Product && !next.states.is_source(file)
        });
    } else {
        let known =
            due.sources.values().filter_map(|source| Some((source.file?, next_state(due, source))));
        next.states.patch(known);
    }

    let scanner = normalizer.scanner(STYLE);
    let made = ByteList::from_iter(recorded_paths(due, |role| role == Role::Product));
    let made = scanner.scan(&made, Some(&old.products))?.snapshot;
    next.products = overlay(products, &old.products, &made);

    let read = recorded_paths(due, |role| role != Role::Product);
    let (mut read_sources, read_others): (BTreeSet<_>, _) =
        read.into_iter().partition(|path| due.report.position_of_checked(path).is_some());
    let read_others = ByteList::from_iter(read_others);
    let read_others = stamp_others(&scanner, read_others, &old.others, &next.graph, started)?;
    next.others = overlay(others, &old.others, &read_others);

    // If a source was written since the report was made, the work may have seen an interface of it
    // that is on no record. Comparing interfaces next time would then prove nothing.
    read_sources.extend(due.paths());
    let stamped = due.report.stamped.iter();
    let written = stamped.flat_map(|some| some.touched_among(normalizer, &read_sources));
    let written = written.filter_map(|path| next.graph.files.find(path));
    next.states.patch(written.map(|file| (file, SourceState::DIRTY)));

    if next.root_identity.is_some() || has_new_edges {
        next.root_identity = normalizer.root_identity_for(&next.graph.files);
    }
    Ok(next)
}

/// The state that a due source has in the next analysis.
fn next_state(due: &DueSources, source: &DueSource) -> SourceState {
    match (&source.stage, source.file) {
        (Stage::Recorded { state, .. }, _) => *state,
        (Stage::Waiting, Some(file)) => {
            SourceState { standing: Standing::Unfinished, ..due.old.states.get(file) }
        }
        _ => SourceState::DIRTY,
    }
}

/// Whether a source is in the old graph, with exactly the edges that it has now.
fn keeps_its_edges(due: &DueSources, source: &DueSource) -> bool {
    let Analysis { graph, states, .. } = &due.old;
    let Some(file) = source.file.filter(|&file| states.is_source(file)) else { return false };
    let Stage::Recorded { edges, .. } = &source.stage else { return true };
    let old_edges = graph.edges(file).map(|edge| (graph.files.get(edge.file), edge.role));
    old_edges.eq(edges.iter().map(|(path, role)| (&path[..], *role)))
}

/// The files that this run's findings name in a `chosen` role.
fn recorded_paths<'a>(due: &'a DueSources, chosen: impl Fn(Role) -> bool) -> BTreeSet<&'a [u8]> {
    let edges = due.sources.values().flat_map(DueSource::recorded_edges);
    edges.filter(|(_, role)| chosen(*role)).map(|(path, _)| path).collect()
}

/// The graph with the recorded edges in place of the old, less the files that no source needs.
fn rebuild_graph(due: &DueSources) -> (EdgeTable, SourceStates) {
    let Analysis { graph, states, .. } = &due.old;
    let mut keeps_edges: Vec<_> = (0..graph.files.len()).map(|at| states.is_source(at)).collect();
    let recorded =
        due.sources.values().filter(|source| matches!(source.stage, Stage::Recorded { .. }));
    let replaced = recorded.filter_map(|source| source.file).chain(due.removed.iter().copied());
    replaced.for_each(|file| keeps_edges[file] = false);
    let is_needed =
        |file| keeps_edges[file] || graph.back_edges(file).any(|edge| keeps_edges[edge.file]);

    let mut named = recorded_paths(due, |_| true);
    named.extend(due.paths());
    let named = ByteList::from_iter(named);
    // These say which index each old file, and each file named in this run, has in the new
    // graph.
    let mut old_indices = vec![0; graph.files.len()];
    let mut named_indices = Vec::new();
    let mut files = ByteListBuilder::default();
    let mut new_states = Vec::new();
    for (old, name) in graph.files.pair_with(&named) {
        let path = match (old, name) {
            (_, Some(name)) => named.get(name),
            (Some(old), None) if is_needed(old) => graph.files.get(old),
            _ => continue,
        };
        old.inspect(|&old| old_indices[old] = files.len());
        named_indices.extend(name.map(|_| files.len()));
        let kept = old.filter(|&old| keeps_edges[old]);
        new_states.push(kept.map_or_else(SourceState::default, |old| states.get(old)));
        files.push(path);
    }

    let mut edges = Vec::new();
    for source in (0..graph.files.len()).filter(|&file| keeps_edges[file]) {
        let renumbered =
            |edge: Edge| (old_indices[source], Edge { file: old_indices[edge.file], ..edge });
        edges.extend(graph.edges(source).map(renumbered));
    }
    let index_of = |path: &[u8]| named_indices[named.lower_bound(path)];
    for (&position, due_source) in &due.sources {
        let source = index_of(due.report.list.paths.get(position));
        new_states[source] = next_state(due, due_source);
        let recorded = due_source.recorded_edges();
        edges.extend(recorded.map(|(path, role)| (source, Edge { file: index_of(path), role })));
    }
    (EdgeTable::new(files.finish(), &edges), SourceStates::new(new_states.into_iter()))
}

/// Stamps the references that are not sources. A reference is marked dirty if the work may have
/// seen it in another state: it or the way to it changed around the run, or it exists although the
/// work looked for it in vain, or it is missing although the work read it.
fn stamp_others(
    scanner: &Scanner,
    paths: ByteList,
    old: &Snapshot,
    graph: &EdgeTable,
    started: Clock,
) -> Result<Snapshot> {
    let scan = scanner.scan(&paths, Some(old))?;
    let mut routes = Routes::default();
    let is_unsure = |&index: &usize| {
        let (path, Row { stamp, below }) = (paths.get(index), scan.snapshot.row(index));
        let contradicted = if stamp.exists() { Role::Lookup } else { Role::Reference };
        let mut edges = graph.files.find(path).into_iter().flat_map(|at| graph.back_edges(at));
        let absolute = platform::join(scanner.base, path);
        edges.any(|edge| edge.role == contradicted)
            || started.is_young(&stamp.stat)
            || (stamp.exists() && is_rerouted(&mut routes, &absolute, started))
            || below.iter().flat_map(Table::iter).any(|(_, stamp)| started.is_young(&stamp.stat))
    };
    let mut unsure: Vec<_> = scan.added.iter().copied().filter(is_unsure).collect();
    unsure.extend(&scan.touched);
    let mut snapshot = scan.snapshot;
    snapshot.mark_dirty(&unsure, DirtyReason::EditedDuringRun);
    Ok(snapshot)
}

/// Whether `path` may have led to another file when the run began.
fn is_rerouted(routes: &mut Routes, path: &Path, started: Clock) -> bool {
    let mut is_rerouted = false;
    routes.follow(path, &mut |step| {
        let Ok(stat) = step.found.as_ref().map(platform::stat_of) else { return };
        // A directory that gains a product has both times set, and one that is renamed only its
        // ctime.
        let is_renamed = stat.kind == FileKind::Dir && stat.has_ctime() && stat.ctime != stat.mtime;
        is_rerouted |= (stat.kind == FileKind::Symlink || is_renamed) && started.is_young(&stat);
    });
    if is_rerouted {
        // The next path may pass the same symlink, which must then be shown again.
        *routes = Routes::default();
    }
    is_rerouted
}

/// The files that a `chosen` edge leads to.
fn targets_of(graph: &EdgeTable, chosen: impl Fn(usize, Role) -> bool) -> ByteList {
    let is_chosen = |&file: &usize| graph.back_edges(file).any(|edge| chosen(file, edge.role));
    (0..graph.files.len()).filter(is_chosen).map(|file| graph.files.get(file)).collect()
}

/// A snapshot of `paths`, with each stamp from `fresh` if that has one, and otherwise from `old`.
fn overlay(paths: ByteList, old: &Snapshot, fresh: &Snapshot) -> Snapshot {
    if paths == old.listed.paths && old.below.is_empty() && fresh.below.is_empty() {
        let patches =
            fresh.listed.iter().filter_map(|(path, stamp)| Some((paths.find(path)?, stamp)));
        let patches = patches.filter(|(index, stamp)| old.listed.stamp(*index) != *stamp);
        return Snapshot { listed: old.listed.patched(patches), ..Snapshot::empty(STYLE) };
    }
    let [in_fresh, in_old] = [fresh, old].map(|snapshot| {
        indices_in(&paths, &snapshot.listed.paths).map(|found| found.map(|at| snapshot.row(at)))
    });
    let unknown = || Row::default().marked_dirty(DirtyReason::Unfinished);
    let rows = in_fresh.zip(in_old).map(|(fresh, old)| fresh.or(old).unwrap_or_else(unknown));
    Snapshot::from_rows(STYLE, paths.clone(), rows)
}
