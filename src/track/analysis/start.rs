//! Finding the sources that are due before any work is done.

use super::due::DueSources;
use super::graph::{EdgeTable, Role};
use super::model::STYLE;
use super::states::Standing;
use super::{Analysis, RedoReason};
use crate::changes::{Cause, ChangeReport};
use crate::error::Result;
use crate::platform;
use crate::stamp::{ByteList, Scan};

/// A source keeps the first reason that it is given, so the most telling steps come first.
pub fn find_due(mut old: Analysis, report: &ChangeReport) -> Result<DueSources<'_>> {
    let normalizer = &report.normalizer;
    let is_relocated =
        old.root_identity.as_ref().is_some_and(|then| *then != normalizer.root_identity());
    let relocated = if is_relocated { forget_outside_root(&mut old) } else { Vec::new() };
    let scanner = normalizer.scanner(STYLE);
    let products = scanner.scan(&old.products.listed.paths, Some(&old.products))?;
    let as_left = products.changes.iter().map(|&(index, _)| (index, old.products.row(index)));
    old.products = products.snapshot.with_rows(as_left.collect());
    let changed_products = changes_by_file(&products, &old.graph.files);
    let others = scanner.scan(&old.others.listed.paths, Some(&old.others))?;
    old.others = others.snapshot.clone();
    let mut changed_others = changes_by_file(&others, &old.graph.files);

    let mut due = DueSources::new(old, report);
    for path in others.touched.iter().map(|&index| others.snapshot.listed.paths.get(index)) {
        changed_others.extend(now_other_source(&mut due, path).map(|file| (file, Cause::Link)));
    }
    let came_or_went = add_changed(&mut due);
    for file in relocated {
        if let Some(source) = due.add_known(file, || RedoReason::Unknown) {
            source.has_new_input = true;
        }
    }
    // No interface can stop these changes, so they spread at once.
    let others = changed_others.into_iter().map(|(file, change)| (file, change == Cause::Gone));
    for (file, is_gone) in came_or_went.into_iter().chain(others) {
        let reason = if is_gone { RedoReason::ReferenceGone } else { RedoReason::ReferenceChanged };
        due.add_referrers(file, reason);
    }
    add_undone(&mut due);
    add_makers(&mut due, changed_products);
    Ok(due)
}

/// Drops every edge to a file outside the root, and returns the sources that had one. In a copied
/// project, such a file belongs to the original.
fn forget_outside_root(analysis: &mut Analysis) -> Vec<usize> {
    let graph = &analysis.graph;
    let (outside, inside): (Vec<_>, _) =
        graph.all_edges().partition(|(_, edge)| platform::is_absolute(graph.files.get(edge.file)));
    analysis.graph = EdgeTable::new(graph.files.clone(), &inside);
    for snapshot in [&mut analysis.products, &mut analysis.others] {
        let paths = &snapshot.listed.paths;
        let inside = (0..paths.len()).filter(|&index| !platform::is_absolute(paths.get(index)));
        *snapshot = snapshot.select(&inside.collect::<Vec<_>>());
    }
    outside.into_iter().map(|(source, _)| source).collect()
}

/// The changes of `scan`, by their index in `files`.
fn changes_by_file(scan: &Scan, files: &ByteList) -> Vec<(usize, Cause)> {
    let paths = &scan.snapshot.listed.paths;
    let in_graph =
        |&(index, change): &(usize, Cause)| Some((files.find(paths.get(index))?, change));
    scan.changes.iter().filter_map(in_graph).collect()
}

/// The index of the reference `path`, if a symlink now leads it to a source that one of its
/// referrers has no edge to. That source may have the same text as the last one, and still refer to
/// other files.
fn now_other_source(due: &mut DueSources, path: &[u8]) -> Option<usize> {
    let graph = &due.old.graph;
    let file = graph.files.find(path)?;
    let lacks_edge = |&position: &usize| {
        let source = graph.files.find(due.report.list.paths.get(position));
        let mut referrers = graph.back_edges(file).filter(|edge| edge.role == Role::Reference);
        referrers.any(|referrer| graph.edges(referrer.file).all(|edge| Some(edge.file) != source))
    };
    due.aliases.sources_at(due.report, path).iter().any(lacks_edge).then_some(file)
}

/// Adds the sources that the report has as changed, and notes those that it has as removed.
/// Returns the files that appeared or are gone, each with whether it is gone.
fn add_changed(due: &mut DueSources) -> Vec<(usize, bool)> {
    let report = due.report;
    let old = due.old.clone();
    let is_source = |file: &usize| old.states.is_source(*file);
    let mut came_or_went = Vec::new();
    let mut known_sources = old.states.sources;
    for (position, cause) in report.causes() {
        let file = old.graph.files.find(report.list.paths.get(position));
        if report.is_checked(position) {
            due.add(position, file, || RedoReason::Changed(cause)).has_new_input = true;
            known_sources += usize::from(file.filter(is_source).is_none());
            if matches!(cause, Cause::New | Cause::Gone) {
                came_or_went.extend(file.map(|file| (file, cause == Cause::Gone)));
            }
        } else {
            due.removed.extend(file.filter(is_source));
        }
    }
    // The changes alone are enough while the analysis and the report continue from the same run.
    // If the counts disagree the analysis was lost, and a first run means that the report's record
    // was.
    let is_first = |(_, cause)| matches!(cause, Cause::NoEarlierRun | Cause::UnusableRecord(_));
    let counts_agree = known_sources - due.removed.len() == report.checked().len();
    if !counts_agree || report.causes().any(is_first) {
        compare_all_sources(due, &old);
    }
    came_or_went.extend(due.removed.iter().map(|&file| (file, true)));
    came_or_went
}

/// Adds the sources that only the report has, and notes those that only `old` has as removed.
fn compare_all_sources(due: &mut DueSources, old: &Analysis) {
    let report = due.report;
    for (position, file) in report.list.paths.pair_with(&old.graph.files) {
        let checked = position.filter(|&position| report.is_checked(position));
        match (checked, file.filter(|&file| old.states.is_source(file))) {
            (Some(position), None) => {
                due.add(position, file, || RedoReason::Unknown).has_new_input = true
            }
            (None, Some(source)) => _ = due.removed.insert(source),
            _ => {}
        }
    }
}

/// Adds the sources that failed in the last run, or that it left unfinished.
fn add_undone(due: &mut DueSources) {
    for file in due.old.states.undone.clone() {
        let has_failed = due.old.states.get(file).standing == Standing::Failed;
        let reason = || if has_failed { RedoReason::Failed } else { RedoReason::Unfinished };
        if let Some(source) = due.add_known(file, reason) {
            // A failed source was recorded, so its change has spread already.
            source.has_new_input |= !has_failed;
        }
    }
}

/// Adds the sources that made a product which is now missing or altered.
fn add_makers(due: &mut DueSources, changed_products: Vec<(usize, Cause)>) {
    let graph = due.old.graph.clone();
    for (product, change) in changed_products {
        let path = || graph.path(product).to_owned();
        for maker in graph.back_edges(product).filter(|edge| edge.role == Role::Product) {
            due.add_known(maker.file, || match change {
                Cause::Gone => RedoReason::ProductMissing(path()),
                _ => RedoReason::ProductAltered(path()),
            });
        }
    }
}
