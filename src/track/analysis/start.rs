//! What is due before any work is done.

use super::graph::{Graph, Link, Role};
use super::states::Standing;
use super::{Analysis, Redo, RedoReason, STYLE};
use crate::changes::{Cause, ChangeReport};
use crate::error::Result;
use crate::platform;
use crate::stamp::{ByteList, Change, Clock, Scanner, Snapshot};
use crate::track::root_identity;

impl<'a> Redo<'a> {
    pub(super) fn start(mut old: Analysis, report: &'a ChangeReport) -> Result<Redo<'a>> {
        let (started, scanner) = (Clock::now(), Scanner::new(report.normalizer().base(), STYLE));
        let has_moved = old.root_identity.as_ref().is_some_and(|root_identity| {
            *root_identity != root_identity::here(report.normalizer())
        });
        let uprooted = if has_moved { old.forget_outside() } else { Vec::new() };
        let products = restamp(&scanner, &mut old.products, &old.graph.files)?;
        let others = restamp(&scanner, &mut old.others, &old.graph.files)?;
        let mut redo = Redo {
            old,
            report,
            started,
            jobs: Default::default(),
            removed: Default::default(),
            replaced: Default::default(),
            waiting: Vec::new(),
            last_batch: Vec::new(),
            spread: Default::default(),
        };
        let came_or_went = redo.take_in_report();
        redo.take_in_uprooted(uprooted);
        let others = others.into_iter().map(|(file, change)| (file, change == Change::Vanished));
        for (file, is_gone) in came_or_went.into_iter().chain(others) {
            let reason =
                if is_gone { RedoReason::ReferenceGone } else { RedoReason::ReferenceChanged };
            redo.pass_on(file, reason);
        }
        redo.take_in_undone();
        redo.take_in_products(products);
        Ok(redo)
    }

    /// Gives the files that appeared or are gone. No interface can stop such a change.
    fn take_in_report(&mut self) -> Vec<(usize, bool)> {
        let (report, old) = (self.report, self.old.clone());
        let keys = &report.files().paths;
        let is_source = |file: &usize| old.states.is_source(*file);
        let (mut came_or_went, mut sources) = (Vec::new(), old.states.sources);
        for (position, cause) in report.causes() {
            let file = old.graph.files.find(keys.get(position));
            if report.is_checked(position) {
                self.make_due(position, file, || RedoReason::Changed(cause)).has_new_input = true;
                sources += usize::from(file.filter(is_source).is_none());
                if matches!(cause, Cause::New | Cause::Gone) {
                    came_or_went.extend(file.map(|file| (file, cause == Cause::Gone)));
                }
            } else {
                self.removed.extend(file.filter(is_source));
            }
        }
        // The analysis was lost, or the report's record was. Only then is every file looked up.
        let is_first = |(_, cause)| matches!(cause, Cause::NoEarlierRun | Cause::UnusableRecord(_));
        if sources - self.removed.len() != report.checked().len() || report.causes().any(is_first) {
            for (position, file) in keys.pair_with(&old.graph.files) {
                let checked = position.filter(|&position| report.is_checked(position));
                match (checked, file.filter(is_source)) {
                    (Some(position), None) => {
                        self.make_due(position, file, || RedoReason::Unknown).has_new_input = true
                    }
                    (None, Some(source)) => _ = self.removed.insert(source),
                    _ => {}
                }
            }
        }
        came_or_went.extend(self.removed.iter().map(|&file| (file, true)));
        came_or_went
    }

    fn take_in_uprooted(&mut self, sources: Vec<usize>) {
        for file in sources {
            let key = self.old.graph.files.get(file);
            let Some(position) = self.report.position_of_checked(key) else { continue };
            self.make_due(position, Some(file), || RedoReason::Unknown).has_new_input = true;
        }
    }

    fn take_in_undone(&mut self) {
        for file in self.old.states.undone.clone() {
            let key = self.old.graph.files.get(file);
            let Some(position) = self.report.position_of_checked(key) else { continue };
            let has_failed = self.old.states.get(file).standing == Standing::Failed;
            let reason = || if has_failed { RedoReason::Failed } else { RedoReason::Unfinished };
            self.make_due(position, Some(file), reason).has_new_input |= !has_failed;
        }
    }

    fn take_in_products(&mut self, changes: Vec<(usize, Change)>) {
        let graph = self.old.graph.clone();
        for (product, change) in changes {
            self.replaced.extend((change == Change::Kind).then_some(product));
            let path = || platform::as_path(graph.files.get(product)).to_owned();
            for maker in graph.backlinks(product).filter(|link| link.role == Role::Product) {
                let key = graph.files.get(maker.file);
                let Some(position) = self.report.position_of_checked(key) else { continue };
                self.make_due(position, Some(maker.file), || match change {
                    Change::Vanished => RedoReason::ProductMissing(path()),
                    _ => RedoReason::ProductAltered(path()),
                });
            }
        }
    }
}

impl Analysis {
    /// Drops every link to a file outside the root, and gives the sources that had one.
    fn forget_outside(&mut self) -> Vec<usize> {
        let graph = &self.graph;
        let links = (0..graph.files.len())
            .flat_map(|source| graph.links(source).map(move |link| (source, link)));
        let (outside, inside): (Vec<(usize, Link)>, _) =
            links.partition(|(_, link)| platform::is_absolute(graph.files.get(link.file)));
        self.graph = Graph::new(graph.files.clone(), &inside);
        for snapshot in [&mut self.products, &mut self.others] {
            let keys = &snapshot.listed.paths;
            let inside = (0..keys.len()).filter(|&index| !platform::is_absolute(keys.get(index)));
            *snapshot = snapshot.select(&inside.collect::<Vec<_>>());
        }
        outside.into_iter().map(|(source, _)| source).collect()
    }
}

/// Brings `snapshot` up to date, and gives its changes by their index in `files`.
fn restamp(
    scanner: &Scanner,
    snapshot: &mut Snapshot,
    files: &ByteList,
) -> Result<Vec<(usize, Change)>> {
    let scan = scanner.scan(&snapshot.listed.paths, Some(snapshot))?;
    *snapshot = scan.snapshot;
    let changes = scan.changes.into_iter();
    let in_graph = |(index, change)| Some((files.find(snapshot.listed.paths.get(index))?, change));
    Ok(changes.filter_map(in_graph).collect())
}
