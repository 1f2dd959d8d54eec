//! What the files that tasks read are like now, found out once for all the tasks of a run.
//!
//! Start at `table.rs`: a [`StampTable`] stats each file once, until some task writes. `inputs.rs`
//! gets a task's declared inputs from it, a glob or a directory as one `input_set.rs`, and
//! `discovery.rs` the answers to what a task discovered. `partial_scan.rs` is a short cut for a
//! watch, and `young_outputs.rs` one for the run after a build.

pub mod discovery;
mod input_set;
mod inputs;
pub mod partial_scan;
mod table;
pub mod young_outputs;

pub use inputs::StampedInputs;
pub use table::{InputSets, StampTable};
