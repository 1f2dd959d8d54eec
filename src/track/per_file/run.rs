//! One run of the per-file tracker, from the stored record to the next. `tracked` is such a run
//! too.

use std::collections::BTreeMap;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use super::builder::PerFile;
use super::record::{FinishedFile, Key, NextRecord, PreviousResults};
use super::results::{self, FileResults};
use crate::changes::{Cause, Diff, Differ, union};
use crate::error::Result;
use crate::parallel::threads::lock;
use crate::platform;
use crate::stamp::{DirtyReason, OnUnreadable, Row, Scanner};
use crate::store::{Access, Kind, LockedRecord, Miss, Need};
use crate::track::in_flight;
use crate::tracked_fs::{RerunCause, Source, TrackedFs, Tracking};
use crate::value::{self, ValueError};

/// Runs `work_on_due` if any file is due, and gives the results of all. `work_on_due` calls
/// [`PerFileRun::work_on`] or [`PerFileRun::track_work_on`] for each due file, and gives the
/// results in that order.
pub fn run<O: Serialize + DeserializeOwned, E>(
    options: &PerFile,
    kind: Kind,
    files: impl IntoIterator<Item: AsRef<Path>>,
    work_on_due: impl FnOnce(&PerFileRun, &mut LockedRecord) -> thread::Result<Vec<Result<O, E>>>,
) -> Result<FileResults<O, E>> {
    let mut locked = options.store.open(kind, Access::Write)?;
    let (mut run, mut results) = PerFileRun::plan(options, kind, &mut locked, files)?;
    let has_leftovers = |tracking: &Tracking| tracking.has_leftovers(&run.diff.list.paths);
    if !run.diff.report.has_changes() && !run.tracking.iter().any(has_leftovers) {
        run.pass_outward();
        let is_new = run.diff.is_new || run.tracking.iter().any(Tracking::has_fresh_stamps);
        in_flight::store_unchanged(&mut locked, is_new, || run.sections(options.is_subset))?;
        return Ok(run.into_results(results));
    }
    run.begin(&mut locked)?;
    let done = work_on_due(&run, &mut locked);
    run.pass_outward();
    let done = done.unwrap_or_else(|panic| {
        run.checkpoint(&mut locked);
        panic::resume_unwind(panic)
    });
    run.due.iter().zip(done).for_each(|(&index, result)| results[index] = Some(result));
    run.finish(&mut locked, |index| matches!(results[index], Some(Ok(_))))?;
    Ok(run.into_results(results))
}

pub struct PerFileRun<'a> {
    pub options: &'a PerFile,
    pub diff: Diff,
    /// The indices of the files to work on, ascending.
    pub due: Vec<usize>,
    /// Whether a failure to write the store is an error. For `tracked`, as for `cached`, it is only
    /// a warning.
    need: Need,
    key: Key,
    differ: Differ<'a>,
    previous: PreviousResults,
    /// This is `None` for work that has no `TrackedFs`.
    pub tracking: Option<Tracking>,
    /// The due files whose traces no longer hold, by index.
    rerun_causes: BTreeMap<usize, Arc<RerunCause>>,
    pub finished: Mutex<BTreeMap<usize, FinishedFile>>,
    /// The first file whose result does not serialise.
    unstorable: Mutex<Option<(usize, ValueError)>>,
}

type Remembered<O, E> = Vec<Option<Result<O, E>>>;

impl<'a> PerFileRun<'a> {
    /// Finds out which files are due. Also gives the remembered result of each of the others.
    fn plan<O: Serialize + DeserializeOwned, E>(
        options: &'a PerFile,
        kind: Kind,
        locked: &mut LockedRecord,
        files: impl IntoIterator<Item: AsRef<Path>>,
    ) -> Result<(PerFileRun<'a>, Remembered<O, E>)> {
        // A file that cannot be read is due, so that its own work meets the error.
        let mut differ = Differ::new(&options.store)?;
        differ.on_unreadable = OnUnreadable::CountAsChanged;
        let digest =
            options.key.clone().map_err(|cause| locked.value_error("use the key for", cause))?;
        let key = Key { digest, rewrites: options.rewrites };
        let need = if kind == Kind::Tracked { Need::Wanted } else { Need::Required };

        let mut previous = PreviousResults::load(locked, &differ.normalizer, options.style, key);
        let stored = previous.files.paths();
        let mut tracking = (kind != Kind::PerFile)
            .then(|| Tracking::load(locked, &differ.normalizer, stored.clone(), need));
        previous.follow_miss(locked);
        let list = differ.list(files, &previous.files)?;
        if let Some(tracking) = &mut tracking {
            tracking.tidy_journal(locked);
            let mut known = list.paths.clone();
            if options.is_subset {
                known = union(&union(&known, &previous.files.in_flight.paths), &stored);
            }
            // The outputs of removed sources are deleted before anything is stamped, so that work
            // that looked at one runs again.
            tracking.keep_only(known)?;
        }

        let results = previous.decode(locked, &list);
        let narrowed = options.is_subset.then(|| previous.narrowed_to(&list));
        let mut diff =
            differ.diff(list, options.style, narrowed.as_ref().unwrap_or(&previous.files))?;
        let unusable = Cause::UnusableRecord(Miss::OtherType);
        let why_no_result = if previous.has_other_key { Cause::Key } else { unusable };
        let without_result = results.iter().enumerate().filter(|(_, result)| result.is_none());
        diff.report.modify_checked(without_result.map(|(index, _)| (index, why_no_result)));
        let rerun_causes = tracking.as_ref().map_or_else(BTreeMap::new, |tracking| {
            tracking.check(&diff.snapshot, diff.report.checked_are_modified())
        });
        diff.report
            .modify_checked(rerun_causes.iter().map(|(index, cause)| (*index, cause.in_report())));

        let modified = diff.report.checked_are_modified().enumerate();
        let due = modified.filter_map(|(index, is_modified)| is_modified.then_some(index));
        let due = due.take(diff.report.changed().len()).collect();
        let run = PerFileRun {
            options,
            diff,
            due,
            need,
            key,
            differ,
            previous,
            tracking,
            rerun_causes,
            finished: Mutex::default(),
            unstorable: Mutex::default(),
        };
        Ok((run, results))
    }

    fn pass_outward(&self) {
        self.tracking.iter().for_each(|tracking| tracking.pass_outward(&self.diff.snapshot));
    }

    /// Marks the modified files as in flight, so that they stay due if this run does not finish.
    fn begin(&mut self, locked: &mut LockedRecord) -> Result<()> {
        let modified = self.diff.report.modified().to_list().union(&self.previous.files.in_flight);
        match in_flight::mark(locked, &[modified]) {
            Err(error) if self.need == Need::Wanted => locked.do_without_mark(&error),
            marked => marked?,
        }
        let due = self.due.iter().map(|&index| self.diff.list.paths.get(index));
        if let Some(tracking) = &mut self.tracking {
            tracking.begin_work(locked, due);
        }
        Ok(())
    }

    /// Runs `work` on one due file, and remembers a success.
    pub fn work_on<O: Serialize, E>(
        &self,
        index: usize,
        work: impl FnOnce(&Path) -> Result<O, E>,
    ) -> thread::Result<Result<O, E>> {
        let result = panic::catch_unwind(AssertUnwindSafe(|| work(self.diff.list.path(index))))?;
        Ok(result.inspect(|output| {
            self.remember(index, self.stamp_after_work(index, self.options.rewrites), output)
        }))
    }

    /// As [`PerFileRun::work_on`], for work that has a `TrackedFs`.
    pub fn track_work_on<O: Serialize, E>(
        &self,
        index: usize,
        work: impl FnOnce(&Path, &TrackedFs) -> Result<O, E>,
    ) -> thread::Result<Result<O, E>> {
        let tracking = self.tracking.as_ref().expect("a run of tracked work has its tracking");
        let path = self.diff.list.paths.share(index);
        let cause = results::cause_of(&self.diff.report, self.rerun_causes.get(&index), &path);
        let source = Source {
            cause: cause.unwrap_or(RerunCause::Tracker(Cause::Forced)),
            path,
            stamp: self.diff.snapshot.listed.stamp(index),
            style: self.options.style,
            is_rewritten: self.options.rewrites,
        };
        let work = |fs: &TrackedFs| work(self.diff.list.path(index), fs);
        let stamp = |is_rewritten| self.stamp_after_work(index, is_rewritten);
        // The trace comes first, so that no checkpoint stores the result without it.
        Ok(tracking.record(&source, work, stamp)?.map(|(output, row)| {
            self.remember(index, row, &output);
            output
        }))
    }

    /// The stamp for which the result of a file's work holds.
    fn stamp_after_work(&self, index: usize, is_rewritten: bool) -> Row {
        let before = self.diff.snapshot.select(&[index]);
        let scanner = Scanner { on_progress: None, ..self.differ.scanner(before.style) };
        let after = scanner.scan(&before.listed.paths, Some(&before)).ok();
        match after.filter(|_| !self.differ.normalizer.has_root_switched()) {
            Some(after) if is_rewritten || after.touched.is_empty() => after.snapshot.row(0),
            _ => before.row(0).marked_dirty(DirtyReason::EditedDuringRun),
        }
    }

    fn remember<O: Serialize>(&self, index: usize, row: Row, output: &O) {
        match value::encode(output) {
            Ok(encoded) => _ = lock(&self.finished).insert(index, FinishedFile { row, encoded }),
            Err(cause) => _ = lock(&self.unstorable).get_or_insert((index, cause)),
        }
    }

    /// Stores the progress so far. The files that are no longer given stay in the record, since the
    /// caller has not yet seen a report of their removal.
    pub fn checkpoint(&self, locked: &mut LockedRecord) {
        let keeps_unlisted = true;
        if let Err(error) = locked.put(self.sections(keeps_unlisted), self.need) {
            tracing::warn!(%error, "cannot store the progress of this run");
        }
    }

    /// Cleans up after the work, and stores the record. `succeeded` tells which files have a
    /// result.
    fn finish(
        &mut self,
        locked: &mut LockedRecord,
        succeeded: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let given = &self.diff.list.paths;
        let cleaned = self.tracking.as_mut().map_or(Ok(()), |tracking| {
            tracking.finish_work(|source| given.find(source).is_some_and(&succeeded))
        });
        // After an error the caller gets no report, so the removed files are kept for the next one.
        let keeps_unlisted = self.options.is_subset || cleaned.is_err();
        locked.put(self.sections(keeps_unlisted), self.need)?;
        self.tracking.iter().for_each(|tracking| tracking.tidy_journal(locked));
        match lock(&self.unstorable).take() {
            Some((_, cause)) if self.need == Need::Wanted => {
                Err(locked.value_error("store the value in", cause))
            }
            Some((index, cause)) => {
                let file = platform::as_path(given.get(index)).display();
                tracing::warn!(%file, "a result is not remembered: {cause}");
                cleaned
            }
            None => cleaned,
        }
    }

    /// `keeps_unlisted` is about the files that earlier runs were given and this one is not.
    fn sections(&self, keeps_unlisted: bool) -> Vec<Bytes> {
        let mut next =
            NextRecord::of_given(&self.diff, &self.previous, &self.due, &lock(&self.finished));
        if keeps_unlisted {
            // A removed source has lost its trace and its outputs, so its result no longer holds.
            let keeps_results = self.options.is_subset || self.tracking.is_none();
            next = next.with_unlisted(&self.previous, &self.differ.normalizer, keeps_results);
        }
        let mut sections = next.to_sections(self.key);
        self.tracking.iter().for_each(|tracking| tracking.write(&next.list.paths, &mut sections));
        sections
    }

    fn into_results<O, E>(self, results: Remembered<O, E>) -> FileResults<O, E> {
        // A file with no remembered result was due.
        let results = results.into_iter().map(|result| result.expect("each file has a result"));
        let PerFileRun { diff: Diff { report, list, .. }, due, rerun_causes, .. } = self;
        FileResults { report, list, results: results.collect(), ran: due.len(), rerun_causes }
    }
}
