//! Making the next analysis from the old one and what was recorded.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::graph::{Graph, Link, Role};
use super::redo::{Job, Stage};
use super::states::{Standing, State, States};
use super::{Analysis, Redo, STYLE};
use crate::error::Result;
use crate::stamp::{ByteList, ByteListBuilder, DirtyReason, Row, Scanner, Snapshot};
use crate::store::disk;
use crate::track::remove_outputs::Protected;
use crate::track::root_identity;

impl Redo<'_> {
    /// Stamps the recorded products, and gives the new analysis and the products to delete.
    ///
    /// Those are the ones that exist and that no source makes any more. Never among them is one
    /// that is, holds or lies in a source or a product, be it through a link; one that holds the
    /// root or the cache; or one that has become another kind of file. An edited one is.
    ///
    /// You may finish early: the sources that were due and are not recorded are due next time.
    ///
    /// # Errors
    /// If a product, or a reference that is no source, cannot be examined or read.
    pub fn finish(mut self) -> Result<(Analysis, Vec<PathBuf>)> {
        self.spread_from_unrecorded();
        let mut new = self.old.clone();
        let (mut products, mut others) = (None, None);
        let is_relinked =
            !self.removed.is_empty() || !self.jobs.values().all(|job| self.keeps_its_links(job));
        if !is_relinked {
            new.states
                .patch(self.jobs.values().filter_map(|job| Some((job.file?, self.state(job)))));
        } else {
            (new.graph, new.states) = self.relink();
            products = Some(linked_to(&new.graph, |_, role| role == Role::Product));
            others = Some(linked_to(&new.graph, |file, role| {
                role != Role::Product && !new.states.is_source(file)
            }));
        }

        let scanner = Scanner::new(self.report.normalizer().base(), STYLE);
        let made = self.recorded_keys(|role| role == Role::Product);
        let made = scanner.scan(&ByteList::from_iter(made), Some(&self.old.products))?.snapshot;
        new.products = overlay(products, &self.old.products, &made);

        let read = self.recorded_keys(|role| role != Role::Product);
        let (sources, read): (BTreeSet<_>, _) =
            read.into_iter().partition(|key| self.report.position_of_checked(key).is_some());
        let read = self.stamp_others(&scanner, ByteList::from_iter(read), &new.graph)?;
        new.others = overlay(others, &self.old.others, &read);
        let written = self.written_meanwhile(sources);
        let written = written.iter().filter_map(|key| new.graph.files.find(key));
        new.states.patch(written.map(|file| (file, State::IN_DOUBT)));

        if new.root_identity.is_some() || is_relinked {
            new.root_identity = root_identity::of(&new.graph.files, self.report.normalizer());
        }

        let stale = self.stale_products(&new);
        Ok((new, stale))
    }

    fn key(&self, position: usize) -> &[u8] {
        self.report.files().paths.get(position)
    }

    fn state(&self, job: &Job) -> State {
        match (&job.stage, job.file) {
            (Stage::Recorded { state, .. }, _) => *state,
            (Stage::Waiting, Some(file)) => {
                State { standing: Standing::Unfinished, ..self.old.states.get(file) }
            }
            _ => State::IN_DOUBT,
        }
    }

    fn keeps_its_links(&self, job: &Job) -> bool {
        let Analysis { graph, states, .. } = &self.old;
        let Some(file) = job.file.filter(|&file| states.is_source(file)) else { return false };
        let Stage::Recorded { links, .. } = &job.stage else { return true };
        let old_links = graph.links(file).map(|link| (graph.files.get(link.file), link.role));
        old_links.eq(links.iter().map(|(key, role)| (&key[..], *role)))
    }

    fn recorded_keys(&self, chosen: impl Fn(Role) -> bool) -> BTreeSet<&[u8]> {
        let links = self.jobs.values().flat_map(|job| match &job.stage {
            Stage::Recorded { links, .. } => &links[..],
            _ => &[],
        });
        links.filter(|(_, role)| chosen(*role)).map(|(key, _)| &key[..]).collect()
    }

    /// The graph with the recorded links in place of the old, less the files that nothing needs.
    fn relink(&self) -> (Graph, States) {
        let Analysis { graph, states, .. } = &self.old;
        let mut keeps_links: Vec<_> =
            (0..graph.files.len()).map(|at| states.is_source(at)).collect();
        let recorded = self.jobs.values().filter(|job| matches!(job.stage, Stage::Recorded { .. }));
        let replaced = recorded.filter_map(|job| job.file).chain(self.removed.iter().copied());
        replaced.for_each(|file| keeps_links[file] = false);
        let is_needed =
            |file| keeps_links[file] || graph.backlinks(file).any(|link| keeps_links[link.file]);

        let mut named = self.recorded_keys(|_| true);
        named.extend(self.jobs.keys().map(|&position| self.key(position)));
        let named = ByteList::from_iter(named);
        // Where each old file and each named one is in the new graph.
        let (mut old_places, mut named_places) = (vec![0; graph.files.len()], Vec::new());
        let (mut files, mut new_states) = (ByteListBuilder::default(), Vec::new());
        for (old, name) in graph.files.pair_with(&named) {
            let key = match (old, name) {
                (_, Some(name)) => named.get(name),
                (Some(old), None) if is_needed(old) => graph.files.get(old),
                _ => continue,
            };
            old.inspect(|&old| old_places[old] = files.len());
            named_places.extend(name.map(|_| files.len()));
            let kept = old.filter(|&old| keeps_links[old]);
            new_states.push(kept.map_or_else(State::default, |old| states.get(old)));
            files.push(key);
        }

        let mut links = Vec::new();
        for source in (0..graph.files.len()).filter(|&file| keeps_links[file]) {
            let moved =
                |link: Link| (old_places[source], Link { file: old_places[link.file], ..link });
            links.extend(graph.links(source).map(moved));
        }
        let place_of = |key: &[u8]| named_places[named.lower_bound(key)];
        for (&position, job) in &self.jobs {
            let source = place_of(self.key(position));
            new_states[source] = self.state(job);
            if let Stage::Recorded { links: recorded, .. } = &job.stage {
                let link =
                    |(key, role): &(Vec<u8>, Role)| Link { file: place_of(key), role: *role };
                links.extend(recorded.iter().map(|entry| (source, link(entry))));
            }
        }
        (Graph::new(files.finish(), &links), States::new(new_states.into_iter()))
    }

    /// Stamps files that are no sources, and doubts those that the work may have seen otherwise.
    fn stamp_others(&self, scanner: &Scanner, keys: ByteList, graph: &Graph) -> Result<Snapshot> {
        let scan = scanner.scan(&keys, Some(&self.old.others))?;
        let is_unsure = |&index: &usize| {
            let Row { stamp, below } = scan.snapshot.row(index);
            let belied = if stamp.exists() { Role::Lookup } else { Role::Reference };
            let mut links =
                graph.files.find(keys.get(index)).into_iter().flat_map(|at| graph.backlinks(at));
            links.any(|link| link.role == belied)
                || self.started.is_young(&stamp.stat)
                || below
                    .iter()
                    .flat_map(|below| below.iter())
                    .any(|(_, stamp)| self.started.is_young(&stamp.stat))
        };
        let mut unsure: Vec<_> = scan.added.iter().copied().filter(is_unsure).collect();
        unsure.extend(&scan.touched);
        let mut snapshot = scan.snapshot;
        snapshot.mark_dirty(&unsure, DirtyReason::EditedDuringRun);
        Ok(snapshot)
    }

    /// Those of the due sources and of `referred_to` that were written since the report was made.
    /// The work may have seen an interface that they no longer have, and never had on record.
    fn written_meanwhile<'k>(&'k self, mut referred_to: BTreeSet<&'k [u8]>) -> ByteList {
        let Some(stamps) = &self.report.snapshot else { return ByteList::default() };
        referred_to.extend(self.jobs.keys().map(|&position| self.key(position)));
        let indices = referred_to.into_iter().filter_map(|key| stamps.listed.paths.find(key));
        let read = stamps.select(&indices.collect::<Vec<_>>());
        let moved = Scanner::new(self.report.normalizer().base(), read.style).touched_since(&read);
        moved.into_iter().map(|index| read.listed.paths.get(index)).collect()
    }

    fn stale_products(&self, new: &Analysis) -> Vec<PathBuf> {
        let graph = &self.old.graph;
        let makers =
            self.jobs.values().filter_map(|job| job.file).chain(self.removed.iter().copied());
        let links = makers.flat_map(|source| graph.links(source));
        let products: BTreeSet<_> =
            links.filter(|link| link.role == Role::Product).map(|link| link.file).collect();
        let (made, normalizer) = (&new.products.listed.paths, self.report.normalizer());
        let mut stale: Vec<_> = (products.difference(&self.replaced))
            .map(|&file| graph.files.get(file))
            .filter(|key| made.find(key).is_none() && disk::exists(&normalizer.path_of(key)))
            .collect();
        if !stale.is_empty() {
            let checked = (0..self.report.files().len()).filter(|&at| self.report.is_checked(at));
            let mut protected = Protected::new(normalizer);
            protected.add_paths(checked.map(|position| self.key(position)).chain(made.iter()));
            stale.retain(|key| protected.may_remove(key));
        }
        stale.into_iter().map(|key| normalizer.path_of(key)).collect()
    }
}

/// The files with a link to them that is `chosen`.
fn linked_to(graph: &Graph, chosen: impl Fn(usize, Role) -> bool) -> ByteList {
    let is_chosen = |&file: &usize| graph.backlinks(file).any(|link| chosen(file, link.role));
    (0..graph.files.len()).filter(is_chosen).map(|file| graph.files.get(file)).collect()
}

/// Stamps for `keys`, by default those of `old`: from `fresh` where it has one, and else from `old`.
fn overlay(keys: Option<ByteList>, old: &Snapshot, fresh: &Snapshot) -> Snapshot {
    let keys = keys.unwrap_or_else(|| old.listed.paths.clone());
    if keys == old.listed.paths && old.below.is_empty() && fresh.below.is_empty() {
        let patches = fresh.listed.iter().filter_map(|(key, stamp)| Some((keys.find(key)?, stamp)));
        let patches = patches.filter(|(index, stamp)| old.listed.stamp(*index) != *stamp);
        return Snapshot { listed: old.listed.patched(patches), ..Snapshot::empty(STYLE) };
    }
    let [in_fresh, in_old] = [fresh, old].map(|snapshot| {
        let pairs = keys.pair_with(&snapshot.listed.paths);
        pairs.filter_map(move |(ours, theirs)| ours.map(|_| theirs.map(|at| snapshot.row(at))))
    });
    let unknown = || Row::default().marked_dirty(DirtyReason::Unfinished);
    let rows = in_fresh.zip(in_old).map(|(fresh, old)| fresh.or(old).unwrap_or_else(unknown));
    Snapshot::from_rows(STYLE, keys.clone(), rows)
}
