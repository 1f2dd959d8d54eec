//! What tasks keep on disk. There are two things, and `docs/format.md` gives the bytes of both.
//!
//! **Results** may be shared between checkouts and machines. Start at `entry.rs`: an [`Entry`] is
//! one result, and names its files' contents as blobs. `disk_store.rs` keeps entries and blobs in a
//! directory, `blobs.rs` copies the blobs in and out, and `store.rs` is the trait of a remote
//! store.
//!
//! **States** belong to one checkout. Start at `state.rs`: a [`TaskState`] is a task's last run,
//! with its `fingerprint.rs` and its `input_list.rs`. `states.rs` reads and saves them. They are all
//! in one file, `state_log.rs`, which holds the maps of `log_maps.rs` and is rewritten by
//! `compact.rs`. `stored_state.rs` is a state's form there. `task_files.rs` names what a task keeps
//! beside the log, such as the `journal.rs` that covers the time until its state is saved.

mod blob_check;
pub mod blobs;
mod compact;
mod discovered;
mod disk_store;
pub mod entry;
mod fingerprint;
mod input_list;
mod journal;
mod log_maps;
mod read_lists;
mod state;
mod state_log;
mod states;
mod store;
mod stored_state;
mod task_files;

pub use blob_check::BlobCheck;
pub use discovered::Discovered;
pub use disk_store::{DiskStore, ExistingBlobs, Folder, touch};
pub use entry::Entry;
pub use fingerprint::{Fingerprint, Hash, digest};
pub use input_list::InputList;
pub use journal::Journal;
pub use log_maps::{Changes, Entries, Maps, Topic};
pub use read_lists::ReadLists;
pub use state::{Ending, LastRun, StateHeader, TaskState};
pub use state_log::Compaction;
pub use states::{NOTE_USE_INTERVAL, States, decode_use, encode_use_now};
pub use store::Store;
pub use stored_state::{Fields, LazyState, ObservationId, StoredState, decode_row, encode_row};
pub use task_files::{TaskFiles, TransientLock};
