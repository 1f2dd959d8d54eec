//! Asking long work to stop.

use std::cell::RefCell;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

thread_local!(static HEEDED: RefCell<Option<Cancel>> = const { RefCell::new(None) });

/// A switch that stops a graph's run, or a watch, from any thread. Clones are the same switch, and
/// it cannot be switched back.
///
/// ```
/// let cancel = restamp::Cancel::new();
/// let elsewhere = cancel.clone();
/// std::thread::spawn(move || elsewhere.cancel()).join().unwrap();
/// assert!(cancel.is_cancelled());
/// ```
#[derive(Clone, Default)]
pub struct Cancel(Arc<Switch>);

/// A wait that a cancel must end.
pub trait Waker: Send + Sync {
    fn wake(&self);
}

#[derive(Default)]
struct Switch {
    is_on: AtomicBool,
    was_seen: AtomicBool,
    wakers: Mutex<Vec<Weak<dyn Waker>>>,
}

impl Cancel {
    /// A switch that is off.
    pub fn new() -> Cancel {
        Cancel::default()
    }

    /// Asks every run and watch that has this switch to stop, and returns without waiting for them.
    pub fn cancel(&self) {
        self.0.is_on.store(true, SeqCst);
        self.wakers().iter().filter_map(Weak::upgrade).for_each(|waker| waker.wake());
    }

    /// Whether [`cancel`](Cancel::cancel) has been called.
    pub fn is_cancelled(&self) -> bool {
        let is_on = self.is_on();
        if is_on {
            self.0.was_seen.store(true, SeqCst);
        }
        is_on
    }

    /// As `is_cancelled`, for a caller that is not a task's work.
    pub(crate) fn is_on(&self) -> bool {
        self.0.is_on.load(SeqCst)
    }

    /// Has this switch end each wait for a lock on this thread, and on those that restamp starts
    /// from it, until the result is dropped. So it also reaches a `Store` and a tracker in the work.
    pub(crate) fn heed(&self) -> impl Drop + use<> {
        struct Restore(Option<Cancel>);
        impl Drop for Restore {
            fn drop(&mut self) {
                HEEDED.set(self.0.take());
            }
        }
        Restore(HEEDED.replace(Some(self.clone())))
    }

    /// The switch that this thread heeds.
    pub(crate) fn heeded() -> Option<Cancel> {
        HEEDED.with_borrow(Clone::clone)
    }

    fn wakers(&self) -> MutexGuard<'_, Vec<Weak<dyn Waker>>> {
        self.0.wakers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether `is_cancelled` has told anyone yes. That may have been work, which then stopped early.
    pub(crate) fn was_seen(&self) -> bool {
        self.0.was_seen.load(SeqCst)
    }

    /// Registers `waker` to be called by a later `cancel`, unless it has been dropped by then.
    /// Check `is_cancelled` after this call, or a cancel just before it would be missed.
    #[cfg(feature = "watch")]
    pub(crate) fn wake(&self, waker: Arc<dyn Waker>) {
        let mut wakers = self.wakers();
        wakers.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&Arc::downgrade(&waker)));
        wakers.push(Arc::downgrade(&waker));
    }
}

impl fmt::Debug for Cancel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cancel").field(&self.is_on()).finish()
    }
}
