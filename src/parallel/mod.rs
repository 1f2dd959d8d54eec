//! Running work on several threads.
//!
//! Start at [`threads::map`], through which every parallel pass over files runs. A caller stops
//! long work with a [`Cancel`], and a [`Meter`] adds up the threads' [`Progress`] for its callback.

mod cancel;
mod progress;
pub mod threads;

pub use cancel::Cancel;
#[cfg(feature = "watch")]
pub use cancel::Waker;
pub use progress::{Meter, OnProgress, Progress};
