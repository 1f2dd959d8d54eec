//! What the files that tasks read are like now, found out once for all the tasks of a run.
//!
//! Start at `shared.rs`: [`SharedStamps`] joins the state log to one stamp table, and keeps what
//! each glob and directory holds. `inputs.rs` gets a task's declared inputs from it, and
//! `discovery.rs` checks what a task discovered.

pub mod discovery;
mod inputs;
mod shared;

pub use inputs::{Saves, StampedInputs};
pub use shared::{InputSets, SharedStamps};
