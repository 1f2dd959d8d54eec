//! Stamping a set of files against their last stamps: one pass of stats, then one of hashes.

use super::below;
use super::hash::hash_all;
use super::part::{Part, Scan};
use super::stat::Scanner;
use crate::error::{Error, Result};
use crate::parallel::threads;
use crate::platform::{Cursor, FileKind};
use crate::stamp::{ByteList, Cause, Clock, Epoch, Snapshot};

const STATS_PER_JOB: usize = 256;
/// Starting a thread costs about as much as fifty stats.
const STATS_PER_THREAD: usize = 256;
const MIN_FILES_TO_HASH_AT_ONCE: usize = 16 * STATS_PER_JOB;
/// Larger files wait for the pass of hashes, which shares them out by size.
const MAX_BYTES_AT_ONCE: u64 = 128 << 10;

impl<'a> Scanner<'a> {
    /// Stamps `paths`, which must be sorted and distinct. An `old` of another style is ignored.
    pub fn scan(&self, paths: &ByteList, old: Option<&Snapshot>) -> Result<Scan> {
        let old = old.filter(|old| old.style == self.style);
        // The clock is read before any stat or listing, so whatever changes from here on is young.
        let clock = Clock::now();
        let epoch = match self.has_history && self.style.sees_content() {
            true => self.epoch.unwrap_or_else(|| Epoch::of(self.base)),
            false => Epoch::NONE,
        };
        let mut listed = [Part::new(paths.clone(), old.map(|old| &old.listed), epoch)];
        self.stat(&mut listed, clock)?;
        if let Some(old) = old.filter(|old| old.below.is_empty() && listed[0].is_as_before()) {
            return Ok(Scan { snapshot: old.clone(), ..Scan::default() });
        }

        let mut parts = Vec::from(listed);
        let directories = directories_of(&parts[0], old);
        if !directories.is_empty() {
            let old_table = |index| old?.below(parts[0].old_index(index)?);
            let wanted: Vec<_> =
                directories.iter().map(|&index| (paths.get(index), old_table(index))).collect();
            for (tree, (_, old)) in below::find(self, &wanted)?.into_iter().zip(wanted) {
                let mut part = Part::new(tree.paths, old, epoch);
                part.is_found = true;
                part.keeps_directory_stats = !tree.holds_ours && self.leaves_out.is_none();
                parts.push(part);
            }
            self.stat(&mut parts[1..], clock)?;
        }
        let fresh = parts.iter_mut().flat_map(|Part { paths, fresh, .. }| {
            let paths = &*paths;
            fresh.iter_mut().map(move |fresh| (paths, fresh))
        });
        hash_all(self, fresh, usize::MAX)?;

        let listed = parts.remove(0).finish(self.style, clock);
        let below = parts.into_iter().map(|part| part.finish(self.style, clock));
        Ok(combine(listed, directories.into_iter().zip(below)))
    }

    fn cursor(&self) -> Cursor<'a> {
        Cursor::with(self.base, self.opened_base)
    }

    fn stat(&self, parts: &mut [Part], clock: Clock) -> Result<()> {
        if let [part] = parts
            && part.paths.len() <= STATS_PER_JOB
        {
            part.fresh = part.stat(0..part.paths.len(), &mut self.cursor(), self, clock)?;
            return Ok(());
        }
        let mut jobs = Vec::new();
        for (part, Part { paths, .. }) in parts.iter().enumerate() {
            let starts = (0..paths.len()).step_by(STATS_PER_JOB);
            jobs.extend(starts.map(|start| (part, start..paths.len().min(start + STATS_PER_JOB))));
        }
        let files = parts.iter().map(|part| part.paths.len()).sum();
        // A file is quicker to open just after its stat, while the kernel's entry for it is in the
        // core's cache. But progress needs the total first, and few jobs would leave cores idle.
        let hashes_at_once = self.on_progress.is_none() && files >= MIN_FILES_TO_HASH_AT_ONCE;
        let run_job = |cursor: &mut Cursor, job: usize| {
            let (part, range) = jobs[job].clone();
            let mut fresh = parts[part].stat(range, cursor, self, clock)?;
            if hashes_at_once {
                let small = fresh.iter_mut().filter(|it| it.stamp.stat.size <= MAX_BYTES_AT_ONCE);
                hash_all(self, small.map(|fresh| (&parts[part].paths, fresh)), 1)?;
            }
            Ok::<_, Error>(fresh)
        };
        let workers = threads::workers_for(files, STATS_PER_THREAD);
        let done = threads::map(jobs.len(), workers, || self.cursor(), run_job)?;
        jobs.iter().zip(done).for_each(|((part, _), fresh)| parts[*part].fresh.extend(fresh));
        Ok(())
    }
}

/// Adds to the `scan` of the listed paths what happened below each directory, as a change of that
/// directory.
fn combine(mut scan: Scan, inside: impl Iterator<Item = (usize, Scan)>) -> Scan {
    let Scan { snapshot, is_new, added, changes, touched, .. } = &mut scan;
    for (index, inside) in inside {
        *is_new |= inside.is_new;
        if added.binary_search(&index).is_err() {
            let other_names = !inside.added.is_empty() || !inside.removed.is_empty();
            let change = inside.changes.first().map(|(_, change)| match change {
                Cause::New | Cause::Gone | Cause::Kind => Cause::Content,
                change => *change,
            });
            let change = other_names.then_some(Cause::Content).or(change);
            changes.extend(change.map(|change| (index, change)));
            touched.extend((!inside.touched.is_empty()).then_some(index));
        }
        snapshot.below.push((index, inside.snapshot.listed));
    }
    // The sort is stable, so a directory's own change wins over a change below it.
    changes.sort_by_key(|(index, _)| *index);
    changes.dedup_by_key(|(index, _)| *index);
    touched.extend(changes.iter().map(|(index, _)| *index));
    touched.sort_unstable();
    touched.dedup();
    scan
}

/// The indices of the listed paths that are directories now, ascending.
fn directories_of(listed: &Part, old: Option<&Snapshot>) -> Vec<usize> {
    let fresh = listed.fresh.iter().filter(|fresh| fresh.stamp.stat.kind == FileKind::Dir);
    let mut directories: Vec<usize> = fresh.map(|fresh| fresh.index).collect();
    if let Some(old) = old {
        let old_paths = old.below.iter().map(|(index, _)| old.listed.paths.get(*index));
        let still_listed = old_paths.filter_map(|path| listed.paths.find(path));
        directories.extend(still_listed.filter(|index| {
            listed.fresh.binary_search_by_key(index, |fresh| fresh.index).is_err()
        }));
        directories.sort_unstable();
        directories.dedup();
    }
    directories
}
