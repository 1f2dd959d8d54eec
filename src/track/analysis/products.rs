//! The products at the end of a run: those that two sources make, and those that none does.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;

use super::due::DueSources;
use super::graph::Role;
use super::model::Analysis;
use super::states::Standing;
use crate::error::Result;
use crate::outputs::{Remover, Verdict, aliases};
use crate::stamp::Row;

/// Fails if a product that is new to a source is also another source's.
pub fn refuse_shared(due: &DueSources, next: &Analysis) -> Result<()> {
    let names: HashSet<_> = newly_claimed(due).map(aliases::folded_name).collect();
    if names.is_empty() {
        return Ok(());
    }
    let graph = &next.graph;
    // A source that is still due may be about to give its product up.
    let claims = graph.all_edges().filter(|(source, edge)| {
        edge.role == Role::Product
            && next.states.get(*source).standing != Standing::Unfinished
            && names.contains(&aliases::folded_name(graph.files.get(edge.file)))
    });
    let claims = claims.map(|(source, edge)| (source, graph.files.share(edge.file)));
    let shared = aliases::find_shared(due.report.normalizer.base(), claims);
    let Some(owners) = shared.first() else { return Ok(()) };
    let mut sources = Vec::from_iter(owners.iter().map(|(source, _)| graph.files.get(*source)));
    sources.dedup();
    Err(aliases::shared_error(&owners[0].1, [sources[0], sources[1]]))
}

/// The recorded products that have not been checked against the other sources' before.
fn newly_claimed<'a>(due: &'a DueSources) -> impl Iterator<Item = &'a [u8]> {
    let Analysis { graph, states, .. } = &due.old;
    due.sources.values().flat_map(move |source| {
        let checked = source.file.filter(|&file| states.get(file).standing != Standing::Unfinished);
        let old = checked.into_iter().flat_map(|file| graph.edges(file));
        let old: BTreeSet<_> = old.map(|edge| (graph.files.get(edge.file), edge.role)).collect();
        let edges = source.recorded_edges();
        edges.filter(move |edge| edge.1 == Role::Product && !old.contains(edge)).map(|edge| edge.0)
    })
}

/// The old products of the due and removed sources that no source makes any more, and that the rule
/// for deleting allows the caller to delete.
pub fn find_stale(due: &DueSources, next: &Analysis) -> Vec<PathBuf> {
    let Analysis { graph, products: left, .. } = &due.old;
    let makers =
        due.sources.values().filter_map(|source| source.file).chain(due.removed.iter().copied());
    let edges = makers.flat_map(|source| graph.edges(source));
    let made = &next.products.listed.paths;
    let former: BTreeSet<_> = (edges.filter(|edge| edge.role == Role::Product))
        .map(|edge| graph.files.get(edge.file))
        .filter(|path| made.find(path).is_none())
        .collect();
    if former.is_empty() {
        return Vec::new();
    }
    let normalizer = &due.report.normalizer;
    let mut remover = Remover::new(normalizer);
    remover.is_dry_run = true;
    remover.spared.add_trees(due.report.checked().to_list().paths);
    remover.spared.add_trees(made.clone());
    let is_stale = |path: &&[u8]| {
        let row = left.listed.paths.find(path).map_or_else(Row::default, |at| left.row(at));
        remover.remove_former(path, &row).is_ok_and(|verdict| verdict == Verdict::Removed)
    };
    former.into_iter().filter(is_stale).map(|path| normalizer.path_of(path)).collect()
}
