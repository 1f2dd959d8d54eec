//! Working on the due files in parallel, while the calling thread stores the progress.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::PerFile;
use super::ledger::{Finished, Ledger};
use crate::changes::{Diff, Differ, FileList};
use crate::error::Error;
use crate::parallel::{Meter, threads};
use crate::stamp::{DirtyReason, Row, Scanner};
use crate::store::LockedRecord;
use crate::value::{self, ValueError};

/// The pause after a checkpoint is at least this many times its length.
const PAUSE_FACTOR: u32 = 20;
/// Keeps the thread that makes checkpoints from spinning.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);

/// What ends a run before its last file.
pub enum Interruption {
    Panic(Box<dyn Any + Send>),
    Unfit { index: usize, cause: ValueError },
}

impl Interruption {
    /// Passes a panic on.
    pub fn into_error(self, locked: &LockedRecord, list: &FileList) -> Error {
        match self {
            Interruption::Panic(panic) => panic::resume_unwind(panic),
            Interruption::Unfit { index, cause } => locked.value_error(
                &format!("store the result of {} in", list.path(index).display()),
                cause,
            ),
        }
    }
}

pub struct Workers<'a> {
    pub options: &'a PerFile,
    pub differ: &'a Differ<'a>,
    pub diff: &'a Diff,
}

impl Workers<'_> {
    /// Gives a result for each of `due`, and enters the successes in `ledger`.
    pub fn run<O: Serialize + Send, E: Send>(
        &self,
        due: &[usize],
        locked: &mut LockedRecord,
        ledger: &mut Ledger,
        work: impl Fn(&Path) -> Result<O, E> + Sync,
    ) -> Result<Vec<Result<O, E>>, Interruption> {
        let size_of = |index: usize| self.diff.snapshot.listed.stamp(index).stat.size;
        let sizes = due.iter().map(|&index| size_of(index));
        let meter = Meter::start(self.options.on_progress.as_ref(), sizes);
        let inbox = Mutex::new(Vec::new());
        let work_on = |index: usize| {
            let result = work(self.diff.list.path(index));
            if let Ok(output) = &result {
                let row = self.stamp_after_work(index);
                let encoded =
                    value::encode(output).map_err(|cause| Interruption::Unfit { index, cause })?;
                threads::lock(&inbox).push(Finished { index, row, encoded });
            }
            meter.advance(1, size_of(index));
            Ok(result)
        };
        let job = |(): &mut (), job: usize| {
            panic::catch_unwind(AssertUnwindSafe(|| work_on(due[job])))
                .unwrap_or_else(|panic| Err(Interruption::Panic(panic)))
        };
        let workers = if self.options.jobs == 0 { threads::cores() } else { self.options.jobs };
        let work_on_all = || threads::map(due.len(), workers, || (), job);
        let in_background = thread::scope(|scope| {
            if due.len() <= 1 || self.options.store.is_in_transaction() {
                return None;
            }
            let (working, ended) = mpsc::channel();
            let thread = threads::spawn(scope, || {
                let _working = working;
                work_on_all()
            })?;
            self.make_checkpoints(ended, &inbox, locked, ledger);
            Some(threads::join(thread))
        });
        let results = in_background.unwrap_or_else(work_on_all);
        ledger.finished.append(&mut threads::lock(&inbox));
        results
    }

    /// The stamp that the result of a file's work holds for.
    fn stamp_after_work(&self, index: usize) -> Row {
        let before = self.diff.snapshot.select(&[index]);
        let scanner = Scanner::new(self.differ.normalizer.base(), before.style);
        match scanner.scan(&before.listed.paths, Some(&before)) {
            Ok(after) if self.options.rewrites || after.touched.is_empty() => after.snapshot.row(0),
            _ => before.row(0).marked_dirty(DirtyReason::EditedDuringRun),
        }
    }

    /// No worker does this, so that one file that takes for ever cannot keep the rest unsaved.
    fn make_checkpoints(
        &self,
        ended: Receiver<()>,
        inbox: &Mutex<Vec<Finished>>,
        locked: &mut LockedRecord,
        ledger: &mut Ledger,
    ) {
        let interval = self.options.checkpoint_every.max(SHORTEST_PAUSE);
        let mut pause = interval;
        while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let start = Instant::now();
            let news = std::mem::take(&mut *threads::lock(inbox));
            if !news.is_empty() {
                ledger.finished.extend(news);
                ledger.checkpoint(locked);
            }
            pause = interval.max(start.elapsed() * PAUSE_FACTOR);
        }
    }
}
