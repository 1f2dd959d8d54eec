//! The places that a running closure names in its areas, among files that are not the task's.

use std::collections::BTreeSet;

use super::bounds::Bounds;
use super::journal::Journal;
use super::trash::Trash;
use super::tree::{self, Flat};
use super::{Job, outputs};
use crate::error::Result;
use crate::platform::FileKind;
use crate::stamp::{ByteList, Scanner, Snapshot, Stamp, Style, Table};

pub struct Areas<'a> {
    job: &'a Job<'a>,
    bounds: Bounds<'a>,
    journal: Journal,
    /// What was there before the run, and is not the task's.
    strangers: Table,
    named: BTreeSet<Vec<u8>>,
}

impl<'a> Areas<'a> {
    /// `kept` are the outputs that an incremental task carries on from.
    pub fn survey(job: &'a Job, kept: &ByteList, journal: Journal) -> Result<Areas<'a>> {
        let all = stat_scanner(job).scan(&job.spec.areas, None)?.snapshot;
        let mut strangers = Flat::of(&all).0;
        strangers.retain(|(key, _)| {
            [kept, &job.spec.outputs].iter().all(|own| tree::holder(own, key).is_none())
        });
        let (bounds, strangers) = (Bounds::new(job.site), table_of(&strangers));
        Ok(Areas { job, bounds, journal, strangers, named: BTreeSet::new() })
    }

    pub fn named(&self) -> ByteList {
        self.named.iter().collect()
    }

    /// Whether a file may have been written that is no output, be it named or `kept`.
    pub fn has_unnamed_writes(&self, kept: &ByteList) -> bool {
        let (spec, named) = (self.job.spec, self.named());
        let Ok(now) = stat_scanner(self.job).scan(&spec.areas, None) else { return true };
        let before = |key| self.strangers.paths.find(key).map(|at| self.strangers.stamp(at).stat);
        Flat::of(&now.snapshot).existing().any(|(key, stamp)| {
            stamp.stat.kind != FileKind::Dir
                && [kept, &named, &spec.outputs].iter().all(|own| tree::holder(own, key).is_none())
                && before(key) != Some(stamp.stat)
        })
    }

    /// Makes `key` an output, and clears it of what was there before the run.
    pub fn name(&mut self, key: Vec<u8>) -> Result<()> {
        if tree::parents(&key).chain([&key[..]]).any(|place| self.named.contains(place)) {
            return Ok(());
        }
        self.bounds.check_in_area(self.job.spec, &key, &ByteList::default())?;
        self.remove_strangers(&key)?;
        self.journal.add([&key[..]]);
        self.named.insert(key);
        Ok(())
    }

    fn remove_strangers(&self, key: &[u8]) -> Result<()> {
        let Table { paths: keys, .. } = &self.strangers;
        let there = keys.find(key).into_iter().chain(tree::below(keys, key));
        let there = there.map(|index| (keys.get(index), self.strangers.stamp(index)));
        there.clone().try_for_each(|(key, stamp)| outputs::check_file(self.job, key, &stamp))?;
        let (dirs, files): (Vec<_>, Vec<_>) =
            there.partition(|(_, stamp)| stamp.stat.kind == FileKind::Dir);
        if !files.is_empty() {
            self.trash_unless_written(&files)?;
        }
        for (dir, _) in dirs.into_iter().rev().filter(|(dir, _)| !self.is_awaited(dir)) {
            // One that the run has written to stays.
            let _ = std::fs::remove_dir(self.job.site.path_of(dir));
        }
        Ok(())
    }

    fn trash_unless_written(&self, files: &[(&[u8], Stamp)]) -> Result<()> {
        let listed = table_of(files);
        let before = Snapshot { style: Style::LastModified, listed, below: Vec::new() };
        let written = stat_scanner(self.job).scan(&before.listed.paths, Some(&before))?.touched;
        let mut trash = Trash::new(self.job.site, self.job.spec.id());
        (0..files.len())
            .filter(|index| written.binary_search(index).is_err())
            .try_for_each(|index| trash.take(files[index].0))
    }

    /// Whether the closure was promised `dir`, as an output or as the parent of one.
    fn is_awaited(&self, dir: &[u8]) -> bool {
        let prefix = [dir, b"/"].concat();
        tree::parents(&prefix).any(|place| self.named.contains(place))
            || self.named.range(prefix.clone()..).next().is_some_and(|key| key.starts_with(&prefix))
            || tree::below(&self.job.spec.outputs, dir).next().is_some()
    }
}

fn table_of(entries: &[(&[u8], Stamp)]) -> Table {
    Table::new(entries.iter().map(|(key, _)| key).collect(), entries.iter().map(|(_, it)| *it))
}

fn stat_scanner<'a>(job: &'a Job) -> Scanner<'a> {
    Scanner { style: Style::LastModified, on_progress: None, ..job.site.output_scanner() }
}
