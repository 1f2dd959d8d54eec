//! The per-file tracker, and `tracked`, which is built on it.
//!
//! `builder` has the settings, and `tracker` the public calls. Start at `run`, whose first function
//! is the course of one run: it reads the last `record`, finds the due files, has `workers` work on
//! them in parallel, and stores the next record. `results` is what the caller gets back.

mod builder;
mod record;
mod results;
mod run;
mod tracker;
mod workers;

pub use builder::PerFile;
pub use results::{FileResults, FileResultsIntoIter, FileResultsIter};
pub use tracker::tracked;
