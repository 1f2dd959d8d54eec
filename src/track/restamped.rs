//! Telling a value that differs from the stored one only in the stats of unchanged files.
//!
//! An `Analysis` holds stamps, and is stored as a user's value, or somewhere inside one. A run with
//! no change may give it newer stats, and a durable cache must not flush for those. Only the value
//! knows where its stamps are, so it is asked to serialise itself once more, with its former ones.

use std::cell::Cell;

thread_local!(static WANTS_FORMER_STAMPS: Cell<bool> = const { Cell::new(false) });

/// Runs `encode` so that each value which was merely stamped again gives its former stamps.
pub fn with_former_stamps<T>(encode: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            WANTS_FORMER_STAMPS.set(self.0);
        }
    }
    let _restore = Restore(WANTS_FORMER_STAMPS.replace(true));
    encode()
}

/// The stamps that a value had before a run with no change. They are no part of the value, so any
/// two of these are equal.
#[derive(Clone, Default)]
pub struct FormerStamps<T>(pub Option<T>);

impl<T> FormerStamps<T> {
    pub fn if_wanted(self) -> Option<T> {
        self.0.filter(|_| WANTS_FORMER_STAMPS.get())
    }
}

impl<T> PartialEq for FormerStamps<T> {
    fn eq(&self, _other: &Self) -> bool {
        true
    }
}

impl<T> Eq for FormerStamps<T> {}
