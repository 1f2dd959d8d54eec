//! What one checkout knows of its tasks' last runs.
//!
//! Start at `state.rs`: a [`TaskState`] is a task's last run, with the files that it read as an
//! `input_list.rs`. `last_runs.rs` reads and saves states. They are all in one file,
//! `state_log.rs`, which holds the maps of `log_maps.rs` and is rewritten by `compact.rs`.
//! `stored_state.rs` is a state's form there. `task_files.rs` names what a task keeps beside the
//! log, such as the `journal.rs` that covers the time until its state is saved.

mod compact;
mod input_list;
mod journal;
mod last_runs;
mod log_maps;
mod state;
mod state_log;
mod stored_state;
mod task_files;

pub use input_list::InputList;
pub use journal::Journal;
pub use last_runs::{NOTE_USE_INTERVAL, States, decode_use, encode_use_now};
pub use log_maps::{Changes, Entries, Maps, Topic};
pub use state::{Ending, LastRun, StateHeader, TaskState};
pub use state_log::Compaction;
pub use stored_state::{Fields, LazyState, ObservationId, StoredState};
pub use task_files::{TaskFiles, TransientLock};
