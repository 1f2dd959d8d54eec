//! The trackers, one to a file or folder.
//!
//! Each locks its store, compares the present with the record, marks its work as in flight, runs
//! the caller's closure and commits a new record. `input_changed` is the shortest example. Start at
//! `diff_inputs` for the trackers of files, whose shared steps are in `in_flight`. `per_file` has
//! `PerFile` and `tracked`. `analysis` is no tracker: it is a value that works out, from a
//! tracker's report, which sources to redo.

mod analysis;
mod cached;
mod diff_inputs;
mod diff_outputs;
mod file_function;
mod in_flight;
mod input_changed;
mod last_output;
mod output_changed;
mod per_file;
mod restamped;
mod timestamp;

pub use analysis::{Analysis, Findings, Redo, RedoReason};
pub use cached::cached;
pub use diff_inputs::{diff_inputs, peek_inputs};
pub use diff_outputs::diff_outputs;
pub use file_function::FileFunction;
pub use input_changed::input_changed;
pub use last_output::last_output;
pub use output_changed::output_changed;
pub use per_file::{FileResults, FileResultsIntoIter, FileResultsIter, PerFile, tracked};
pub use timestamp::timestamp;
