//! A task's output files: where they may be, and how they are cleared, captured and restored.
//!
//! `rules.rs` says which paths a task may own, and every path is checked there before it is
//! touched. `on_disk.rs` scans what is at those paths now, and `compare.rs` matches that against a
//! recorded run or a stored entry. **`delete.rs` chooses what to delete**, by the one rule in
//! `crate::outputs`. `spare.rs` tells it what is in use, and what it cannot prove to be the task's
//! own it gives to `trash.rs`. Start there.
//!
//! The other files are steps of a run. `parents.rs` creates directories before the work, `areas.rs`
//! serves the work as it names outputs, and `capture.rs` lists what the work made, after
//! `symlinks.rs` has freed that of the checkout's path. `restore.rs` writes a stored result, when
//! the work need not run. Each step is given an [`Owner`].

mod areas;
mod capture;
mod compare;
mod delete;
mod on_disk;
mod owner;
mod parents;
mod restore;
mod rules;
mod spare;
mod symlinks;
pub mod trash;

pub use areas::{Areas, last_named_outputs};
pub use capture::{back_up_if_input_is_gone, capture, capture_after_failure};
pub use compare::is_in_place;
pub use delete::{clear, delete_recorded};
pub use on_disk::{EarlierOutputs, OutputsOnDisk};
pub use owner::{OtherTasks, Owner};
pub use parents::create_declared_dirs;
pub use restore::{RestoreError, restore};
pub use rules::{check_entry, check_task};
pub use spare::OthersOutputs;
