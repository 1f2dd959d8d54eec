//! A task's output files: where they may be, and how they are cleared, captured and restored.
//!
//! Nothing here removes a file. Each step tells `crate::outputs` what the task knows of its paths.
//! Start at `clear.rs`, which does so before the work or a restore. `rules.rs` says which paths a
//! task may own, and every path is checked there before it is touched. `areas.rs` serves the work as
//! it names outputs, `capture.rs` lists what the work made, and `restore.rs` writes a stored result.
//! Each step is given an [`Owner`], which also knows what other tasks need.

mod areas;
mod capture;
mod clear;
mod owner;
mod restore;
mod rules;

pub use areas::{Areas, last_named_outputs};
pub use capture::{back_up_if_input_is_gone, capture, capture_after_failure};
pub use clear::{EarlierOutputs, OutputsOnDisk, create_declared_dirs, is_in_place};
pub use owner::{OtherTasks, Owner, remover, spare_others_outputs, spare_running_tasks, trash};
pub use restore::{RestoreError, restore};
pub use rules::{OutputRules, check_entry, check_task};
