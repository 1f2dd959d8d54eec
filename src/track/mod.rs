//! The trackers.
//!
//! Each locks its store, compares the present with the record, marks its work as in flight, runs
//! the caller's closure and commits a new record. `input_changed` in `values` is the shortest
//! example. Start at `diffs` for the trackers of files, whose shared steps are in `in_flight`.
//! `per_file` has `PerFile` and `tracked`. `analysis` is no tracker: it is a value that works out,
//! from a tracker's report, which sources to redo.

mod analysis;
mod diffs;
mod file_function;
mod in_flight;
mod per_file;
mod restamped;
mod values;

pub use analysis::{Analysis, Findings, Redo, RedoReason};
pub use diffs::{diff_inputs, diff_outputs, peek_inputs};
pub use file_function::FileFunction;
pub use per_file::{FileResults, FileResultsIntoIter, FileResultsIter, PerFile, tracked};
pub use values::{cached, input_changed, last_output, output_changed, timestamp};
