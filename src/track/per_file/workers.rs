//! Working on the due files in parallel, while the calling thread stores the progress.

use std::collections::HashMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use super::run::PerFileRun;
use crate::parallel::{Meter, threads};
use crate::platform::Identity;
use crate::store::LockedRecord;

/// The pause after a checkpoint is at least this many times its length.
const PAUSE_FACTOR: u32 = 20;
/// This keeps the thread that makes checkpoints from spinning.
const MIN_PAUSE: Duration = Duration::from_millis(1);

/// Calls `work_on` with the index of each due file, and gives the results in that order. After a
/// panic no new work starts.
pub fn work_on_due<T: Send>(
    run: &PerFileRun,
    locked: &mut LockedRecord,
    work_on: impl Fn(usize) -> thread::Result<T> + Sync,
) -> thread::Result<Vec<T>> {
    let PerFileRun { options, due, .. } = run;
    let size_of = |index: usize| run.diff.snapshot.listed.stamp(index).stat.size;
    let meter = Meter::start(options.on_progress.as_ref(), due.iter().map(|&index| size_of(index)));
    let may_write = options.rewrites || run.tracking.is_some();
    let alias_locks = if may_write { alias_locks(run) } else { HashMap::new() };
    let job = |(): &mut (), job: usize| {
        let index = due[job];
        let _alone = alias_locks.get(&index).map(|lock| threads::lock(lock));
        // Serialising a result and reporting progress run the caller's code too.
        panic::catch_unwind(AssertUnwindSafe(|| {
            work_on(index).inspect(|_| meter.advance(1, size_of(index)))
        }))?
    };
    let workers = if options.jobs == 0 { threads::cores() } else { options.jobs };
    let work_on_all = || threads::map(due.len(), workers, || (), job);
    let in_background = thread::scope(|scope| {
        if due.len() <= 1 || options.store.is_in_transaction() {
            return None;
        }
        let (working, ended) = mpsc::channel();
        let thread = threads::spawn(scope, || {
            let _working = working;
            work_on_all()
        })?;
        make_checkpoints(run, locked, ended);
        Some(threads::join(thread))
    });
    in_background.unwrap_or_else(work_on_all)
}

/// A lock for each due file that is due under another name too, as through a symlink. Without it,
/// one worker could read the file while another has emptied it, and then write back nothing.
fn alias_locks(run: &PerFileRun) -> HashMap<usize, Arc<Mutex<()>>> {
    let inode_of = |index: usize| run.diff.snapshot.listed.stamp(index).stat.inode;
    let mut by_inode = run.due.clone();
    by_inode.sort_by_key(|&index| inode_of(index));
    let suspects =
        by_inode.chunk_by(|&a, &b| inode_of(a) == inode_of(b)).filter(|same| same.len() > 1);
    let mut by_identity: HashMap<Identity, Arc<Mutex<()>>> = HashMap::new();
    let lock_of = |&index: &usize| {
        let identity = Identity::of_target(run.diff.list.path(index)).ok()?;
        Some((index, by_identity.entry(identity).or_default().clone()))
    };
    suspects.flatten().filter_map(lock_of).collect()
}

/// Stores the progress at intervals until the work has `ended`. The calling thread does this and no
/// worker, so that one very slow file cannot keep the others' results unsaved.
fn make_checkpoints(run: &PerFileRun, locked: &mut LockedRecord, ended: Receiver<()>) {
    let interval = run.options.checkpoint_every.max(MIN_PAUSE);
    let mut pause = interval;
    let mut stored = 0;
    while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let start = Instant::now();
        let finished = threads::lock(&run.finished).len();
        if finished > stored {
            run.checkpoint(locked);
            stored = finished;
        }
        pause = interval.max(start.elapsed() * PAUSE_FACTOR);
    }
}
