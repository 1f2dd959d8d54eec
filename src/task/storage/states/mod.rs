//! What one checkout knows of its tasks' last runs.
//!
//! Start at `state.rs`: a [`TaskState`] is a task's last run, with the files that it read as an
//! `input_list.rs`. `last_runs.rs` reads and saves states. They are all in one keyed log,
//! and `stored_state.rs` is their form there. `task_files.rs` is what a task keeps beside the log,
//! `worker_lock.rs` spares a plan's tasks their lock files, and `older.rs` reads what earlier releases kept.

mod input_list;
mod last_runs;
mod older;
mod state;
mod stored_state;
mod task_files;
mod worker_lock;

pub use input_list::InputList;
pub use last_runs::{NOTE_USE_INTERVAL, States, encode_use, last_use_in};
pub use state::{Ending, Fingerprint, LastRun, StateHeader, TaskState};
pub use stored_state::{Fields, LazyState, ObservationId, StoredState, Topic};
pub use task_files::{TaskFiles, TaskJournal, UnsavedRun};
pub use worker_lock::WorkerLock;
