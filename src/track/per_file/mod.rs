//! The per-file tracker, and `tracked`, which is built on it.
//!
//! `tracker` is the public builder. Start at `run`, whose first function
//! is the course of one run: it reads the record through `previous`, finds the due files, has
//! `workers` work on them in parallel, and stores what `next` builds. `results` is what the caller
//! gets back.

mod next;
mod previous;
mod results;
mod run;
mod tracked;
mod tracker;
mod workers;

pub use results::{FileResults, FileResultsIntoIter, FileResultsIter};
pub use tracked::tracked;
pub use tracker::PerFile;
