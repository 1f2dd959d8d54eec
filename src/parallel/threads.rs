//! Scoped worker threads, and the locks that each thread is known to be inside.
//!
//! There is no pool. A caller holds a lock while it waits for these threads, and a thread that
//! waits in a work-stealing pool could pick up a job that needs that very lock.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{
    LazyLock, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard, mpsc,
};
use std::thread::{self, Scope, ScopedJoinHandle};

use super::cancel::Cancel;
use crate::platform::{Identity, hooks};

thread_local! {
    /// The file locks that are held by this thread, or by a thread that waits for this one. Waiting
    /// for one of them would never end, so `Lock` reports it as misuse.
    pub static HELD_LOCKS: RefCell<Vec<Identity>> = const { RefCell::new(Vec::new()) };
}

/// A worker gets as much stack as a main thread usually has, since it runs callers' closures too.
const STACK_BYTES: usize = 8 << 20;

pub fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// How many threads to use for `amount` of work, if a thread pays off from `per_thread` on.
pub fn workers_for(amount: usize, per_thread: usize) -> usize {
    match amount / per_thread {
        0 | 1 => 1,
        wanted => wanted.min(cores()),
    }
}

/// Starts a thread that inherits this one's [`HELD_LOCKS`], heeded cancel and test hooks. Returns
/// `None` if the system cannot start another thread.
pub fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Option<ScopedJoinHandle<'scope, T>> {
    let held = HELD_LOCKS.with_borrow(Vec::clone);
    let cancel = Cancel::heeded();
    let work = hooks::inherit(move || {
        HELD_LOCKS.set(held);
        let _heeding = cancel.as_ref().map(Cancel::heed);
        work()
    });
    let builder = thread::Builder::new().name("restamp".into()).stack_size(STACK_BYTES);
    builder.spawn_scoped(scope, work).ok()
}

/// Starts up to `count` threads that each call `work`, for a caller that then works too.
///
/// It waits until one of them runs. Linux may queue a new thread behind its parent for some
/// milliseconds while another core is idle, but it moves a thread that wakes up to that core.
pub fn spawn_helpers<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    count: usize,
    work: &'scope (impl Fn() -> T + Sync),
) -> Vec<ScopedJoinHandle<'scope, T>> {
    let (started, has_started) = mpsc::channel();
    let helpers = std::iter::repeat_n(started, count).map_while(|started| {
        spawn(scope, move || {
            let _ = started.send(());
            work()
        })
    });
    let helpers = Vec::from_iter(helpers);
    let _ = has_started.recv();
    helpers
}

/// Waits for a thread, and passes its panic on.
pub fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Calls `first` and `second`, on two threads if that `is_worth_a_thread`.
pub fn both<A, B: Send>(
    is_worth_a_thread: bool,
    first: impl FnOnce() -> A,
    second: impl Fn() -> B + Sync,
) -> (A, B) {
    thread::scope(|scope| {
        let other =
            spawn_helpers(scope, usize::from(is_worth_a_thread && cores() > 1), &second).pop();
        (first(), other.map_or_else(&second, join))
    })
}

/// Runs jobs `0..jobs` on up to `workers` threads, this one included, each with its own `state`.
/// Results come in job order. After an error no new job starts, and the earliest error is returned.
pub fn map<S, T: Send, E: Send>(
    jobs: usize,
    workers: usize,
    state: impl Fn() -> S + Sync,
    job: impl Fn(&mut S, usize) -> Result<T, E> + Sync,
) -> Result<Vec<T>, E> {
    if jobs == 0 {
        return Ok(Vec::new());
    }
    if workers.min(jobs) <= 1 {
        let mut state = state();
        return (0..jobs).map(|index| job(&mut state, index)).collect();
    }
    let next = AtomicUsize::new(0);
    let work = || {
        let mut state = state();
        let mut done = Vec::new();
        loop {
            let index = next.fetch_add(1, Relaxed);
            if index >= jobs {
                return done;
            }
            let result = job(&mut state, index);
            if result.is_err() {
                next.store(jobs, Relaxed);
            }
            done.push((index, result));
        }
    };
    let mut done = thread::scope(|scope| {
        let others = spawn_helpers(scope, workers.min(jobs) - 1, &work);
        let mut done = work();
        done.extend(others.into_iter().flat_map(join));
        done
    });
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}

/// Locks a mutex and ignores poisoning. Use it only for data that a panic leaves consistent.
pub fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// As [`lock`], for reading.
pub fn read_lock<T>(lock: &RwLock<T>) -> RwLockReadGuard<'_, T> {
    lock.read().unwrap_or_else(PoisonError::into_inner)
}

/// As [`lock`], for writing.
pub fn write_lock<T>(lock: &RwLock<T>) -> RwLockWriteGuard<'_, T> {
    lock.write().unwrap_or_else(PoisonError::into_inner)
}
